"""The table, the figures and `results.csv` of a sweep."""

import re
from pathlib import Path

import pytest
from scipy import stats
from support import QUICK, rows, suggested, summary, write

import popctrl
from popctrl.core.intervals import estimate
from popctrl.reporting.sweep import figures as sweep_figures


def test_intervals_are_students():
    values = [1.0, 2.5, 2.0, 4.0]
    found = estimate({(seed, 0): value for seed, value in enumerate(values)})
    assert (found.low, found.high) == pytest.approx(tuple(stats.ttest_1samp(values, 0).confidence_interval()))


def test_a_report_is_rebuilt_from_a_partial_sweep(cli):
    cli(f"-m {QUICK} cost.c3=1,5 seed=0,1 disturbance=uniform baselines=[] hydra.sweep.dir=sweep")
    jobs = sorted(Path("sweep").glob("*/summary.json"))
    write(jobs[0], jobs[0].read_text().replace('"finished"', '"running"'))
    write(jobs[1], "{")
    said = cli("report sweep").out
    mean = sum(summary(job.parent)["policies"]["gpc_simplex"]["total_cost"] for job in jobs[2:]) / 2
    assert "2 of 3 jobs finished" in said and "damaged" in said
    assert f"{mean:.4f} ±" in Path("sweep/report.html").read_text(encoding="utf-8")
    found = [(row["cost.c3"], row["seed"], row["status"]) for row in rows("sweep/results.csv")]
    assert found == [("1", "0", "running"), ("5", "0", "finished"), ("5", "1", "finished")]


def table(said):
    """The rows of the table of means, without their numbers and the marks of footnotes."""
    lines = [re.sub(r"\[\d+]", "", line).split() for line in said.splitlines() if " gpc_simplex " in line]
    return [words[: words.index("gpc_simplex") + 2] for words in lines]


@pytest.mark.parametrize("second_seeds", ["0", "2,3"])
def test_an_edited_preset_is_no_further_seed(second_seeds, cli, blank_figures):
    line = f"-m --config-dir mine experiment=study {QUICK} baselines=[] cost.c3=1,5 hydra.sweep.dir=sweep"
    write("mine/experiment/study.yaml", "# @package _global_\ndynamics: {beta: 0.3}\n")
    cli(f"{line} seed=0")
    write("mine/experiment/study.yaml", "# @package _global_\ndynamics: {beta: 0.6}\n")
    said, seeds = cli(f"{line} seed={second_seeds}").out, str(len(second_seeds.split(",")))
    expected = [[c3, beta, "gpc_simplex", n] for c3 in "15" for beta, n in (("0.3", "1"), ("0.6", seeds))]
    assert sorted(table(said)) == expected
    for row in rows("sweep/results.csv"):
        assert popctrl.load_run(Path("sweep", row["job"])).config["dynamics"]["beta"] == float(row["dynamics.beta"])


def test_an_edited_input_file_is_no_further_seed(cli, blank_figures):
    line = f"-m {QUICK} baselines=[] disturbance=file disturbance.path=shocks.csv hydra.sweep.dir=sweep"
    for seed, gamma in enumerate((0.1, 0.2)):
        write("shocks.csv", "gamma,S,I,R\n" + f"{gamma},1,0,0\n" * 12)
        said = cli(f"{line} seed={seed}").out
    assert "disturbance.path.contents" in said and [row[-1] for row in table(said)] == ["1", "1"]


def test_what_follows_from_a_swept_key_is_no_column_and_a_repeat_is_no_seed(cli, blank_figures):
    line = f"-m {QUICK} baselines=[] dynamics=simplex_lds dynamics.A=random dynamics.seed=${{seed}} policy.memory=1,2"
    said = cli(f"{line} seed=0,1,1 hydra.sweep.subdir=${{hydra.job.num}}").out
    assert table(said) == [["1", "gpc_simplex", "2"], ["2", "gpc_simplex", "2"]]


def drawn_lines(monkeypatch):
    """Each figure's axes, by its x label."""
    axes, render = {}, sweep_figures.render
    keep = lambda draw: render(lambda each: (draw(each), axes.update({each[0].get_xlabel(): each[0]})))  # noqa: E731
    monkeypatch.setattr(sweep_figures, "render", keep)
    return axes


def test_the_cost_is_plotted_against_each_swept_key(cli, monkeypatch):
    axes = drawn_lines(monkeypatch)
    line = "-m horizon=12 comparators=[] cost.c3=100,1 dynamics=sir,sir_slow baselines=[idle] tensorboard=false"
    said = cli(line, "hydra.sweep.dir=sweep").out
    idle = [row for row in rows("sweep/results.csv") if row["policy"] == "idle"]
    for key, values in {"cost.c3": ["1", "100"], "dynamics": ["sir", "sir_slow"]}.items():
        (line,) = (line for line in axes[key].lines if line.get_label() == "idle")
        means = [sum(float(row["total_cost"]) for row in idle if row[key] == value) / 2 for value in values]
        assert list(line.get_ydata()) == pytest.approx(means)
        assert [label.get_text() for label in axes[key].get_xticklabels()] == values
        assert f'alt="total cost against {key}"' in Path("sweep/report.html").read_text(encoding="utf-8")
        assert Path(f"sweep/figures/{key}.png").exists()
    assert axes["cost.c3"].get_xscale() == "log"
    assert [text.get_text() for text in axes["dynamics"].figure.legends[0].texts] == ["gpc_simplex", "idle"]
    assert "gpc_simplex ran for 12 steps" in cli("", *suggested(said)[1]).out


def test_warnings_and_missed_limits_are_marked_and_spelt_out(cli):
    write("a.csv", "t,I,R\n0,0.1,0\n1,0.142,0.003\n2,0.199,0.007\n")
    line = "advise -m data.path=a.csv data.columns={I:I,R:R} horizon=2 policy=idle limits.risk=0.1 figures=false"
    said = cli(f"{line} limits.ceiling.I=0.15,0.16,0.9 hydra.sweep.dir=sweep").out
    marks = {line.split()[0]: line for line in said.splitlines() if " advised " in line}
    (footnote,) = (line for line in said.splitlines() if "the advice misses limits.risk=0.1" in line)
    mark = footnote.split()[1]
    assert [mark in row and "(breaks limits)" in row for row in marks.values()] == [True, True, False]
    assert footnote in Path("sweep/report.html").read_text("utf-8")
    stored = {row["limits.ceiling.I"]: row for row in rows("sweep/results.csv") if row["policy"] == "advised"}
    assert "misses limits.risk" in stored["0.15"]["warnings"] and "limits.risk" not in stored["0.9"]["warnings"]
    assert [float(row["chance_over_ceiling_I"]) for row in stored.values()] == [1, 1, 0]


def test_a_search_that_did_not_converge_is_marked(cli):
    cli("-m cost.c3=1,2 horizon=3 baselines=[] comparators=[constant] figures=false hydra.sweep.dir=sweep")
    first = min(Path("sweep").glob("*/summary.json"))
    write(first, first.read_text().replace('"converged"', '"stalled"'))
    said = cli("report sweep").out
    assert "[1] The best constant policy: the search stalled" in said
    assert ["[1]" in line for line in said.splitlines() if " gpc_simplex " in line] == [True, False]


def test_a_sweep_has_its_figure_even_if_its_jobs_have_none(cli, blank_figures):
    said = cli("-m cost.c3=1,2 horizon=3 policy=idle comparators=[] figures=false hydra.sweep.dir=sweep").out
    assert list(Path("sweep").rglob("*.png")) == [Path("sweep/figures/cost.c3.png")]
    assert "<img" in Path("sweep/report.html").read_text("utf-8") and "warnings" not in said
