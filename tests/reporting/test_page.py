"""The HTML report of a job."""

import shlex
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from support import QUICK, played, rows, summary

from popctrl.reporting.figures.run import ternary_panel


def test_the_reports_command_repeats_the_run(cli):
    cli(f"{QUICK} cost=weighted cost.quadratic={{I:3,prevention:1}} disturbance=bernoulli seed=4 hydra.run.dir=a")
    cli("hydra.run.dir=b", *shlex.split(summary("a")["command"])[1:])
    assert rows("a/trajectories/gpc_simplex.csv") == rows("b/trajectories/gpc_simplex.csv")


def test_users_text_stays_text(cli):
    names = ["dynamics=simplex_lds", "dynamics.names=['<script>','=1+1','$^$']", "horizon=5", "comparators=[]"]
    cli("hydra.run.dir=run", *names)
    assert list(rows("run/trajectories/uniform.csv")[0])[2:4] == ["x_<script>", "x_=1+1"]
    cli("-m hydra.sweep.dir=sweep figures=false", *names, "dynamics.names.0='=2+2','../../<script>'")
    assert {row["dynamics.names.0"].strip("'") for row in rows("sweep/results.csv")} == {"=2+2", "../../<script>"}
    assert not any(cell.startswith("=") for row in rows("sweep/results.csv") for cell in row.values())
    assert len(list(Path("sweep").glob("*/summary.json"))) == 2
    for page in ("run/report.html", "sweep/report.html"):
        assert "<script" not in Path(page).read_text() and "&lt;script&gt;" in Path(page).read_text()


def test_report_draws_the_figures_that_were_turned_off(cli):
    cli(f"experiment=rps baselines=[] {QUICK} hydra.run.dir=run")
    assert not Path("run/figures").exists()
    cli("report run")
    assert Path("run/figures/ternary.png").exists()


@pytest.mark.parametrize(("dynamics", "is_drawn"), [("sir", True), ("simplex_lds", True), ("seir", False)])
def test_any_model_of_three_shares_gets_the_ternary_plot(cli, dynamics, is_drawn):
    run = "cost=formula cost.running=0 policy=uniform horizon=2 baselines=[] comparators=[] figures=false"
    cli(f"dynamics={dynamics} {run} hydra.run.dir=run")
    assert summary("run")["figures"]["ternary"] is is_drawn


def test_the_dots_of_the_ternary_plot_lie_above_every_path():
    ax = Figure().subplots()
    ternary_panel(played(f"{QUICK} experiment=simplex_lds baselines=[uniform]"), ax)
    dots = [line.get_zorder() for line in ax.lines if line.get_marker() == "o"]
    assert len(dots) == 2 and min(dots) > max(line.get_zorder() for line in ax.lines if line.get_marker() != "o")


def test_three_states_that_are_no_shares_get_none(cli):
    model = "dynamics.states={a:1,b:2,c:3} dynamics.controls={u:[0,1]} dynamics.next={a:b,b:c,c:a}"
    cli(f"{QUICK} dynamics=equations {model} dynamics.on_simplex=false cost=formula cost.running=u hydra.run.dir=run")
    assert summary("run")["figures"]["ternary"] is False
