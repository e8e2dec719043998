"""Observables in what a run leaves behind: its tables, its figures, and the identity of its folder."""

from pathlib import Path

import numpy as np
import pytest
from support import close, rows, summary
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import popctrl
from popctrl.reporting.figures.run import shown_states

FIXTURE = Path(__file__).parent.parent / "format_1_observables"
QUIET = "horizon=6 baselines=[] tensorboard=false hydra.run.dir=run"


def experiment(formula, **options):
    model = popctrl.with_observables(popctrl.SIR(), {"y": formula})
    scenario = popctrl.Scenario(model, popctrl.FormulaCost(model, "I"), 8)
    policies = {"idle": popctrl.ConstantPolicy(model, "idle")}
    return popctrl.Experiment(scenario, policies, [], figures=False, tensorboard=False, **options)


def test_the_tables_have_a_column_for_each(cli):
    noisy = "replicates=2 disturbance=uniform comparators=[constant] figures=false"
    cli(f"observables.odds=I/S limits.final.odds=[0,9] {noisy} {QUIET}")
    run = popctrl.load_run("run")
    for table in ("trajectories", "comparators"):
        frame = run.to_frame(table)
        close(frame["y_odds"].tolist(), (frame["x_I"] / frame["x_S"]).tolist(), 0, 1e-15)
    assert list(rows("run/trajectories/gpc_simplex.csv")[0])[-2:] == ["cost", "y_odds"]
    assert list(summary("run")["policies"]["gpc_simplex"]["final_state"]) == ["S", "I", "R", "odds"]
    assert shown_states(run) == ["S", "I", "R", "odds"]


def test_tensorboard_has_the_mean_of_each_and_its_estimate(cli):
    seen = "observables.odds=I/S observation=reports observation.levels=[odds] observation.error=0.01"
    cli(f"{seen} population=200 replicates=3 horizon=6 baselines=[] comparators=[] figures=false hydra.run.dir=run")
    states = popctrl.load_run("run").trajectories["gpc_simplex"].states
    truth = (states[..., 1] / states[..., 0]).mean(0)

    def logged(name, tag):
        return [event.value for event in EventAccumulator(f"run/tb/{name}").Reload().Scalars(tag)]

    close(logged("gpc_simplex", "observable/odds"), truth, 1e-7)
    close(logged("gpc_simplex_estimate", "observable/odds"), truth[1:], 0.02)
    assert np.all(np.less(*(logged("gpc_simplex_estimate", f"observable/odds/{end}") for end in ("low", "high"))))


def test_a_stored_folder_keeps_opening():
    run = popctrl.load_run(FIXTURE).trajectories["idle"]
    close(run.observables["ever"], 1 - run.states[..., 0], 1e-15)
    assert run[:1].observables["log_R"].tolist() == [[-np.inf]]


def test_a_value_that_is_not_finite_is_named_and_kept(tmp_path):
    for play in (
        lambda e: popctrl.simulate(e.scenario, e.policies["idle"]),
        lambda e: e.run(tmp_path / "run").trajectories["idle"],
    ):
        with pytest.warns(popctrl.PopctrlWarning, match="y is not finite at 1 step. It is first -inf at step 1"):
            assert play(experiment("log(R)")).observables["y"][0, 0] == -np.inf


def test_a_folder_from_python_is_refused_for_another_formula(tmp_path):
    first = experiment("I + R").run(tmp_path / "run")
    again = experiment("I + R").run(tmp_path / "run")
    assert first.trajectories["idle"].observables["y"].equal(again.trajectories["idle"].observables["y"])
    with pytest.raises(popctrl.PopctrlError, match="another"):
        experiment("I + S").run(tmp_path / "run")


@pytest.mark.slow
def test_a_wrong_model_has_them_too_and_the_figures_bear_gaps(cli):
    limited = "observables={y:'sqrt(0.12-I)',z:I/S} cost=formula cost.running=z+prevention^2 limits.ceiling.z=0.2"
    said = cli(f"{limited} policy=mpc model.beta=0.4 replicates=3 disturbance=uniform comparators=[] {QUIET}")
    assert "the observable y is not finite" in said.out + said.err
    assert Path("run/figures/population.png").exists()
    cli("report run")
