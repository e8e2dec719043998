"""Results in a notebook: as HTML, as text, and as DataFrames."""

import base64
import io
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas
import pytest
from IPython.core.formatters import DisplayFormatter
from nbclient import NotebookClient
from pandas.testing import assert_frame_equal
from PIL import Image
from support import QUICK, ROOT, close, played

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
TOWN = {"columns": {"I": "ill", "R": "recovered"}, "population": 50_000, "controls": {"prevention": "measures"}}
TABLE = f"data.path={ROOT}/examples/outbreak.csv data.columns={{I:ill,R:recovered}} data.population=50000"
TABLE += " data.controls={prevention:measures} dynamics.beta=0.3 dynamics.theta=0.1 figures=false hydra.run.dir=out"
SIR = popctrl.SIR(beta=0.3, theta=0.1)


def town():
    return popctrl.read_records(SIR, ROOT / "examples" / "outbreak.csv", **TOWN)


def shown(result, *cells):
    """As IPython would. Both forms hold these cells, and the HTML holds a picture."""
    forms, _ = DisplayFormatter().format(result)
    html, text = forms["text/html"], forms["text/plain"]
    assert all(f">{cell}</td>" in html and cell in text for cell in cells) and "tensor(" not in text
    assert Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]+)', html)[1]))).width > 500


def stored(name):
    return pandas.read_csv(Path("out", name))


def test_a_run_with_and_without_a_folder(cli):
    line = "horizon=12 replicates=2 disturbance=uniform comparators=[constant] figures=false"
    cli(f"{line} hydra.run.dir=out")
    for run in (popctrl.load_run("out"), played(line)):
        frame, totals = run.to_frame(), run.to_frame("totals").set_index("policy")
        mine = frame[frame.policy == "no_prevention"].drop(columns="policy").reset_index(drop=True)
        assert_frame_equal(mine, stored("trajectories/no_prevention.csv"))
        close(frame.groupby("policy").cost.sum()[totals.index].to_list(), (2 * totals.total_cost).to_list(), 1e-12)
        best = run.to_frame("comparators").cost.sum() / 2
        close(totals.regret_constant.to_list(), (totals.total_cost - best).to_list(), 1e-12)
    mean, high = totals.total_cost.gpc_simplex, totals.total_cost_high.gpc_simplex
    shown(run, f"{mean:.4f} ± {high - mean:.3g}")
    with pytest.raises(popctrl.PopctrlError, match="Did you mean 'totals'"):
        run.to_frame("total")


def test_a_fit(cli):
    cli(f"fit {TABLE} fit.parameters=[beta]")
    fit = popctrl.fit(SIR, town(), ["beta"])
    shown(fit, "beta", f"{fit.parameters['beta']:.4f}")
    assert_frame_equal(fit.to_frame("curves"), stored("fit.csv"))
    (row,) = fit.to_frame().itertuples()
    assert (row.parameter, row.estimate, row.standard_error) == (
        "beta",
        fit.parameters["beta"],
        fit.standard_errors["beta"],
    )
    assert [row.low, row.high] == fit.intervals["beta"].tolist() if fit.intervals else pandas.isna(row.low)
    assert f"{row.estimate:.4f}" in popctrl.load_run("out")._repr_html_()


def test_advice(cli):
    cli(f"advise {TABLE} horizon=6 limits.hold=3")
    advice = popctrl.advise(SIR, town(), popctrl.InfectionCost(SIR), 6, limits=popctrl.Limits(SIR, hold=3))
    shown(advice, "2025-03-26", f"{advice.projection.total_cost:.4f}")
    assert_frame_equal(advice.to_frame(), stored("plan.csv"))
    courses = advice.to_frame("courses").query("course == 'doing_nothing'")
    assert list(courses.time) == [f"2025-03-{day}" for day in range(26, 32)]
    close(courses.x_I.to_list(), advice.doing_nothing.states[0, :, 1], 0)


def test_a_backtest():
    found = popctrl.backtest(SIR, town().head(9), period=1, first=5, ahead=1)
    shown(found, f"{found.scores[1]['relative_wis']:.4f}")
    assert found.to_frame().forecasts.to_list() == [len(found.to_frame("forecasts"))]


def test_a_users_text_stays_text():
    scenario = popctrl.compose(QUICK.split()).scenario
    html = popctrl.Experiment(scenario, {"<b>$x$": popctrl.ConstantPolicy(SIR)}, []).play()._repr_html_()
    assert "&lt;b&gt;$x$" in html and "<b>" not in html


@pytest.mark.slow
def test_the_example_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "equation_to_sweep.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    forms = [output.data for cell in notebook.cells for output in cell.get("outputs", []) if "data" in output]
    assert "gpc_simplex" in forms[0]["text/html"] and "<img" in forms[0]["text/html"] and "image/png" in forms[-1]
    results = pandas.read_csv(tmp_path / "outputs" / "lockdown" / "results.csv")
    costs = results.pivot(index="job", columns="policy", values="total_cost")
    assert len(costs) == 6 and (costs.mpc < costs.gpc_simplex).all() and (costs.mpc < costs.idle).all()


def test_a_result_shows_itself_where_only_its_own_module_was_imported():
    folder = ROOT / "tests" / "format_1" / "finished"
    code = f"from popctrl.storage.run import load_run; print(load_run({str(folder)!r})._repr_mimebundle_())"
    assert "gpc_simplex" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
