"""The main job, from Python."""

import collections
import random
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK, rows, summary
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import popctrl

T = 12
TROUBLE = {}


class Restless(popctrl.Policy):
    """It draws from every global generator, keeps NumPy state, and meets the trouble that a test has laid."""

    def __init__(self, pull=0.5, keep=np.asarray):
        super().__init__()
        self.pull, self.keep, self.t = pull, keep, 0

    def reset(self, x):
        super().reset(x)
        self.t, self.level = 0, np.zeros(2)

    def forward(self, x):
        self.level += self.pull * (np.random.rand(2) * random.random() * torch.rand(1).item() - self.level)
        return torch.tensor([self.level[0], 1 - self.level[0]]).expand(len(x), -1)

    def observe(self, step):
        self.t += 1
        TROUBLE["steps"] = TROUBLE.get("steps", 0) + 1
        TROUBLE.pop(self.t, lambda: None)()

    def get_extra_state(self):
        return {"level": self.keep(self.level), "t": np.int64(self.t), "labels": np.array(["a", "b"])}

    def set_extra_state(self, state):
        self.level, self.t = np.array(state["level"]), int(state["t"])


@pytest.fixture(autouse=True)
def in_an_empty_folder(cli):
    TROUBLE.clear()


def experiment(main=None, beta=0.5, **options):
    sir = popctrl.SIR(beta)
    shocks = popctrl.UniformDisturbance(sir)
    scenario = popctrl.Scenario(sir, popctrl.InfectionCost(sir), T, disturbance=shocks, replicates=2)
    policies = {"mine": main or popctrl.GPCSimplex(sir, T), "idle": popctrl.ConstantPolicy(sir, "idle")}
    return popctrl.Experiment(scenario, policies, ["constant"], **{"figures": False} | options)


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def test_tensorboard_load_run_and_report_read_its_folder(cli):
    made = experiment(figures=True)
    run = made.run()
    expected = popctrl.simulate(made.scenario, popctrl.GPCSimplex(made.scenario.dynamics, T))
    assert run.folder.parent == Path("outputs") and run.summary["policy"] == "mine"
    assert popctrl.load_run(run.folder).trajectories["mine"].costs.equal(expected.costs)
    assert run.config["dynamics"]["beta"] == 0.5 and run.config["policy"]["memory"] == 5
    curve = EventAccumulator(str(run.folder / "tb" / "mine")).Reload().Scalars("cost/cumulative")
    assert curve[-1].value == pytest.approx(expected.total_cost)
    (run.folder / "report.html").unlink()
    assert f"{expected.total_cost:.4f}" in cli("report", run.folder).out
    assert (run.folder / "report.html").read_text().count("data:image/png") == 5


def test_compose_fills_the_same_folder_as_the_command(cli):
    line = f"dynamics=seir disturbance=bernoulli {QUICK} comparators=[constant]"
    cli(f"{line} hydra.run.dir=a")
    composed = popctrl.compose(line.split())
    assert list(composed.policies) == ["gpc_simplex", "full_prevention", "no_prevention"]
    composed.run("b")

    def files(folder):
        return {path.relative_to(folder).as_posix().partition("events")[0] for path in Path(folder).rglob("*")}

    assert files("a") == files("b") and summary("a")["command"] == summary("b")["command"]
    for name in ("config.yaml", "trajectories/gpc_simplex.csv", "comparators/constant.csv"):
        assert Path("a", name).read_bytes() == Path("b", name).read_bytes()


def test_a_composed_experiment_that_was_changed_does_not_claim_the_command():
    composed = popctrl.compose(QUICK.split())
    composed.scenario.dynamics.beta = 0.3
    composed.policies["extra"] = popctrl.ConstantPolicy(composed.scenario.dynamics)
    run = composed.run("run")
    assert run.summary["command"] is None and run.config["dynamics"]["beta"] == 0.3 and "extra" in run.trajectories


@pytest.mark.parametrize("same_objects", [True, False])
def test_a_stopped_run_goes_on(same_objects, cli):
    whole, made = experiment(Restless()).run("whole"), experiment(Restless())
    TROUBLE.update({5: ctrl_c, "steps": 0})
    with pytest.raises(KeyboardInterrupt):
        made.run("run")
    assert summary("run")["status"] == "interrupted" and "begun from Python" in cli("resume run", fails=True).err
    run = (made if same_objects else experiment(Restless())).run("run")
    assert TROUBLE["steps"] == T and run.trajectories["mine"].controls.equal(whole.trajectories["mine"].controls)


def test_a_policy_that_has_run_is_still_the_same_policy():
    policy = popctrl.GPCSimplex(popctrl.SIR(), T)
    first = experiment(policy).run("run")
    with pytest.warns(popctrl.PopctrlWarning, match="nothing was run"):
        assert experiment(policy).run("run").summary == first.summary


def test_a_crash_is_raised_recorded_and_can_be_gone_on_from():
    made = experiment(Restless(), checkpoint_seconds=0)
    TROUBLE[5] = lambda: {}["missing"]
    with pytest.raises(KeyError):
        made.run("run")
    assert summary("run")["status"] == "failed" and "KeyError" in Path("run/error.log").read_text()
    assert made.run("run").trajectories["mine"].costs.equal(experiment(Restless()).play().trajectories["mine"].costs)


@pytest.mark.parametrize("keep", [collections.deque, lambda level: np.array(list(level), object)])
@pytest.mark.filterwarnings("ignore:.*will begin again")
def test_a_state_that_cannot_be_loaded_is_named(keep):
    TROUBLE[5] = ctrl_c
    with pytest.raises(KeyboardInterrupt):
        experiment(Restless(keep=keep)).run("run")
    assert "mine will begin again" in summary("run")["notes"][0]
    run = experiment(Restless(keep=keep)).run("run")
    assert run.trajectories["mine"].costs.equal(experiment(Restless()).play().trajectories["mine"].costs)


class Edited(Restless):
    def forward(self, x):
        return super().forward(x).flip(-1)


Edited.__qualname__ = "Restless"


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda: experiment(Restless(), beta=0.6), "dynamics.beta was 0.5, and is now 0.6"),
        (lambda: experiment(Restless(pull=0.2)), "policy.pull was 0.5, and is now 0.2"),
        (lambda: experiment(Edited()), "policy.code was"),
    ],
)
def test_another_experiment_never_takes_over_a_folder(other, difference):
    experiment(Restless()).run("run")
    before = rows("run/trajectories/mine.csv")
    with pytest.raises(popctrl.PopctrlError, match=difference):
        other().run("run")
    assert rows("run/trajectories/mine.csv") == before


def test_it_leaves_global_state_as_it_was():
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            random.getstate(),
            torch.get_num_threads(),
        )

    before, handler = state(), signal.getsignal(signal.SIGINT)
    experiment(Restless(), threads=2).run()
    assert state() == before and signal.getsignal(signal.SIGINT) is handler


def test_notes_are_warnings_and_reach_the_report():
    line = f"dynamics=rps initial_state=[0,0.5,0.5] {QUICK}"
    with pytest.warns(popctrl.PopctrlWarning, match="zero share of rock"):
        popctrl.compose(line.split()).run("run")
    assert "zero share of rock" in Path("run/report.html").read_text()


def test_mistakes_are_named_when_it_is_made():
    sir = popctrl.SIR()
    limited = popctrl.Scenario(sir, popctrl.InfectionCost(sir), T, limits=popctrl.Limits(sir, budget=1))
    idle, other = popctrl.ConstantPolicy(sir, "idle"), experiment().scenario
    for arguments, message in [
        ((sir, {"a": idle}), "scenario: got a SIR"),
        ((limited, [idle]), "policies: .* give a mapping"),
        ((limited, {}), "policies: .* at least 1"),
        ((limited, {"a": popctrl.GPCSimplex}), "policies.a: .* give an instance"),
        ((limited, {"a/b": idle, "A_b": idle}), "would share the file"),
        ((limited, {"a": popctrl.Planner(sir, T)}), "limits=scenario.limits"),
        ((limited, {"a": idle}, ["linaer"]), "Did you mean 'linear'"),
        ((limited, {"a": idle}, [popctrl.BestLinear(other)]), "made for another scenario"),
    ]:
        with pytest.raises(popctrl.PopctrlError, match=message):
            popctrl.Experiment(*arguments)
    with pytest.raises(popctrl.PopctrlError, match="overrides: .* give a list"):
        popctrl.compose("dynamics=seir")
    with pytest.raises(popctrl.PopctrlError, match="seed: got several values"):
        popctrl.compose(["seed=0,1"])
