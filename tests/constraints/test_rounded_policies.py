"""Every policy keeps limits.levels, one_of and dwell, by sum-up rounding unless it chooses among them itself."""

import copy
import shutil
import warnings

import numpy as np
import pytest
import torch
from support import ROOT, close, summary

import popctrl
from popctrl import ConstantPolicy, Limits, PopctrlWarning, Scenario, simulate
from popctrl.experiments.chattering import note_chattering
from popctrl.policies.replay import ReplayPolicy

pytestmark = pytest.mark.filterwarnings("ignore:The controls of")
TIERS = {"levels": {"prevention": [0, 0.3, 0.6]}}


def scenario_with(horizon=24, replicates=1, **limits):
    model = popctrl.SIR()
    cost, shocks = popctrl.FormulaCost(model, "30 * I^2 + prevention^2"), popctrl.UniformDisturbance(model, 0.05)
    return Scenario(model, cost, horizon, disturbance=shocks, replicates=replicates, limits=Limits(model, **limits))


class Watching(popctrl.Policy):
    """Asks for a control that depends on the state, and remembers what was applied."""

    def reset(self, x):
        super().reset(x)
        self.applied = []

    def forward(self, x):
        return torch.stack([x[:, 1], 1 - x[:, 1]], -1)

    def observe(self, step):
        self.applied.append(step.control)


POLICIES = {
    "gpc": lambda s: popctrl.GPCSimplex(s.dynamics, s.horizon),
    "constant": lambda s: ConstantPolicy(s.dynamics, [0.4, 0.6]),
    "best response": lambda s: popctrl.BestResponse(s.dynamics, s.limits),
    "plugin": lambda s: Watching(),
    "planner": lambda s: popctrl.Planner(s.dynamics, s.horizon, limits=s.limits),
    "planner without the limits": lambda s: popctrl.Planner(s.dynamics, s.horizon, nominal_cost=s.cost),
    "guard": lambda s: popctrl.Guarded(s.dynamics, s.horizon, limits=s.limits),
    "agent": lambda s: popctrl.Agent.for_scenario(s, lambda seen: np.tile([0.4, 0.6], (len(seen), 1))),
}
COMBINED = TIERS | {"dwell": 2, "hold": 2, "budget": 5.0, "change": {"prevention": 0.3}}


@pytest.mark.parametrize("limits", [COMBINED, pytest.param({"one_of": True, "dwell": 3}, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", POLICIES)
def test_each_policy_keeps_them(name, limits):
    scenario = scenario_with(13, 2, **limits)
    run = simulate(scenario, POLICIES[name](scenario))
    assert scenario.limits.violations(run.states, run.controls) == []
    assert run.controls.equal(run.requested) == (name in ("planner", "guard", "agent"))


def test_a_constant_becomes_a_cycle_with_its_mean_and_a_note():
    scenario = scenario_with(9, **TIERS)
    with pytest.warns(
        PopctrlWarning, match="ConstantPolicy are rounded with the remainder .* limits.levels.prevention"
    ):
        run = simulate(scenario, POLICIES["constant"](scenario))
    assert run.controls[0, :, 0].tolist() == [0.3, 0.6, 0.3] * 3


@pytest.mark.parametrize("stored", [False, True])
def test_an_experiment_has_a_note_for_each_rounded_policy_under_its_name(stored, tmp_path):
    scenario = scenario_with(3, **TIERS)
    policies = {name: POLICIES["constant"](scenario) for name in ("first", "second")}
    experiment = popctrl.Experiment(scenario, policies, [], figures=False, tensorboard=False)
    with pytest.warns(PopctrlWarning) as raised:
        experiment.run(tmp_path / "run") if stored else experiment.play()
    subjects = [str(each.message).split(" are rounded")[0] for each in raised if " are rounded" in str(each.message)]
    assert sorted(subjects) == ["The controls of first", "The controls of second"]


def test_an_allowed_control_passes_without_a_note():
    scenario = scenario_with(**TIERS, dwell=4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (simulate(scenario, ConstantPolicy(scenario.dynamics, [0.3, 0.7])).controls[..., 0] == 0.3).all()


def test_the_policy_observes_what_was_applied():
    scenario, policy = scenario_with(one_of=True), Watching()
    run = simulate(scenario, policy)
    assert torch.stack(policy.applied, 1).equal(run.controls)
    close(run.requested[..., 0], run.states[..., 1], 0)
    assert (run.requested - run.controls).cumsum(1).abs().max() <= 0.5


def test_rounding_does_not_hide_a_control_that_is_no_number():
    scenario, policy = scenario_with(one_of=True), Watching()
    policy.forward = lambda x: torch.full_like(x[:, :2], torch.nan)
    with pytest.raises(popctrl.PopctrlError, match="Watching gave a control outside"):
        simulate(scenario, policy)


@pytest.mark.parametrize("name", ["gpc", "agent", pytest.param("guard", marks=pytest.mark.slow)])
def test_the_remainder_survives_a_resume(name):
    scenario, stops = scenario_with(20, **TIERS, hold=2, dwell=2), {}
    policy = POLICIES[name](scenario)
    whole = simulate(
        scenario, policy, [lambda run: stops.update({run.steps: (run, copy.deepcopy(policy.state_dict()))})]
    )
    for steps in (3, 8, 13):
        again = POLICIES[name](scenario)
        again.load_state_dict(stops[steps][1])
        assert simulate(scenario, again, resume=stops[steps][0]).controls.equal(whole.controls)


def test_the_guards_experts_keep_them_too():
    scenario, expert = scenario_with(**TIERS, dwell=2), Watching()
    experts = [ConstantPolicy(scenario.dynamics, [0.4, 0.6]), expert]
    run = simulate(scenario, popctrl.Guarded(scenario.dynamics, 24, experts, scenario.limits))
    own = torch.stack(expert.applied, 1)
    assert scenario.limits.violations(run.states, own) == [] and not own.equal(run.controls)


def test_a_replay_is_left_as_it_is_and_reported():
    scenario = scenario_with(4, **TIERS, dwell=3)
    recorded = torch.tensor([[u, 1 - u] for u in (0.1, 0.3, 0.6, 0.6)], dtype=torch.float64)
    with pytest.warns(PopctrlWarning) as said:
        assert simulate(scenario, ReplayPolicy(recorded)).controls[0].equal(recorded)
    assert "limits.levels.prevention is broken first at step 1" in str(said[0].message)
    assert "limits.dwell = 3 is broken first at step 3" in str(said[1].message)


def test_only_changes_that_are_undone_at_once_are_chattering():
    scenario = scenario_with(48, one_of=True, hold=2)

    def note_for(length):
        on = (torch.arange(48) // length % 2).double()
        run = simulate(scenario, policy := ReplayPolicy(torch.stack([on, 1 - on], -1)))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            note_chattering("It", policy, run, scenario.limits, scenario.dynamics)
        return " ".join(str(each.message) for each in said)

    assert note_for(4) == ""
    assert "limits.dwell=3" in note_for(2)


@pytest.mark.slow
def test_the_command_line_rounds_the_default_policy_and_its_baselines(cli):
    cli("limits.levels.prevention=[0,0.3,0.6] limits.dwell=2 limits.budget=5 horizon=30 hydra.run.dir=run")
    stored = summary("run")
    assert not any(each["violations"] for each in [*stored["policies"].values(), *stored["comparators"].values()])
    assert "gpc_simplex are rounded" in str(stored["notes"]) and "cannot honour" not in str(stored["notes"])


@pytest.mark.parametrize("folder", ["stopped", "stopped_guarded"])
def test_a_stored_checkpoint_goes_on_with_its_remainder(folder, cli):
    shutil.copytree(ROOT / "tests/format_1_levels" / folder, "run")
    cli("resume run")
    (run,) = popctrl.load_run("run").trajectories.values()
    unbroken = scenario_with(**TIERS, dwell=2, hold=2)
    if folder == "stopped":
        assert run.controls.equal(simulate(unbroken, ConstantPolicy(unbroken.dynamics)).controls)
    assert run.steps == 24 and unbroken.limits.violations(run.states, run.controls) == []
