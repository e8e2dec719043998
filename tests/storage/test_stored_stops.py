"""A stop in what a run leaves behind: its summary, tables, figures and sweeps, and the identity of its folder."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from support import summary

import popctrl
from popctrl.reporting.figures.run import control_panel, state_panel

FIXTURE = Path(__file__).parent.parent / "format_1_stops"
RUN = (
    "policy=idle cost=formula cost.running=-1 cost.until=I>0.4 population=50 replicates=3 horizon=4 baselines=[] "
    "figures=false tensorboard=false"
)


def first_steps_above(run):
    """Return each replicate's stopping step from its costs alone."""
    return [1 - int(total) for total in run.costs.sum(1)]


def test_a_run_stores_and_shows_its_stops(cli):
    said = cli(f"{RUN} comparators=[constant] limits.ceiling.I=0.4 hydra.run.dir=run").out
    stored, fresh = popctrl.load_run(FIXTURE), popctrl.load_run("run")
    for run in (stored, fresh):
        steps = run.trajectories["idle"].stopping_step.tolist()
        assert [min(step, 5) for step in steps] == first_steps_above(run.trajectories["idle"])
        assert math.inf in steps
        totals = run.to_frame("totals").iloc[0]
        assert totals["share_stopped"] == np.isfinite(steps).mean() > 0
        assert totals["stopping_step"] == np.mean([step for step in steps if step < math.inf])
        frame = run.to_frame()
        assert (frame["stopped"] == (frame["cost"] == 0)).all()
    assert f"{np.isfinite(steps).sum()} of 3" in said
    assert summary("run")["policies"]["idle"]["violations"] == []
    assert summary("run")["policies"]["idle"]["passing"] == {"I": 0}
    assert summary("run")["comparators"]["constant"]["stopping"] == {"share": 0, "step": None, "steps": [None] * 3}


def test_figures_end_at_the_stop():
    run = popctrl.compose([*RUN.split()[:4], "horizon=30", "baselines=[]", "comparators=[]"]).play()
    step, axes = int(run.trajectories["idle"].stopping_step), Figure().subplots(2)
    state_panel(run, axes[0], "I")
    control_panel(run, axes[1], "prevention")
    for ax in axes:
        drawn = [line for line in ax.lines if len(line.get_xdata())]
        assert step < 30
        assert [(line.get_marker(), max(line.get_xdata())) for line in drawn] == [("x", step), ("", step)]


def test_a_sweep_averages_the_stops_of_all_draws(cli):
    cli(f"-m {RUN} comparators=[] seed=0,1 hydra.sweep.dir=sweep")
    steps = [s for job in Path("sweep").glob("seed*") for s in summary(job)["policies"]["idle"]["stopping"]["steps"]]
    means, reached = popctrl.load_sweep("sweep").to_frame("means").iloc[0], [step for step in steps if step]
    assert means["share_stopped"] == len(reached) / 6
    assert means["stopping_step"] == np.mean(reached)


def test_a_cost_without_a_condition_keeps_its_fingerprint(cli):
    cli(
        "cost=formula cost.running=I policy=mpc "
        "baselines=[{mpc:{lookahead:1}}] comparators=[] horizon=2 figures=false hydra.run.dir=run"
    )
    assert "FormulaCost" in (text := Path("run/config.yaml").read_text())
    assert "until" not in text
