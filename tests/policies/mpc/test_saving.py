"""A planner's state_dict only reads, and holds all that the next decision needs."""

import copy

import pytest
import torch
from support import close, tensor

import popctrl

SIR, T = popctrl.SIR(), 8
COST = popctrl.InfectionCost(SIR)
X, U = tensor([0.9, 0.1, 0]), tensor([0.5, 0.5])
PLANNERS = {
    "forecast": lambda: popctrl.Planner(SIR, T),
    "known": lambda: popctrl.Planner(SIR, T, nominal_cost=COST, limits=popctrl.Limits(SIR, hold=2)),
    "estimated": lambda: popctrl.Estimated(popctrl.Planner(SIR, T), popctrl.KalmanFilter(SIR)),
    "guarded": lambda: popctrl.Guarded(SIR, T),
}


@pytest.mark.parametrize("acts", [True, False], ids=["acting", "watching"])
@pytest.mark.parametrize("make", PLANNERS.values(), ids=PLANNERS)
def test_saving_runs_no_solver_and_the_copy_decides_alike(make, acts, monkeypatch):
    policy, x = make(), X
    policy.reset(x)
    for _ in range(4):
        with monkeypatch.context() as patch:
            patch.delattr("popctrl.policies.mpc.shooting.minimize")
            saved = copy.deepcopy(policy.state_dict())
        loaded = make()
        loaded.load_state_dict(saved)
        close(loaded.act(x), copy.deepcopy(policy).act(x), 1e-12)
        u = policy.act(x) if acts else U
        policy.observe(popctrl.Step(x, u, COST, x := SIR(x, u)))


def test_a_replayed_record_needs_no_solver(monkeypatch):
    monkeypatch.delattr("popctrl.policies.mpc.shooting.minimize")
    replay = popctrl.ReplayPolicy(U.expand(T - 1, 2), popctrl.Planner(SIR, T))
    close(popctrl.simulate(popctrl.Scenario(SIR, COST, T - 1), replay).controls[0], U.expand(T - 1, 2), 0)


def test_a_loaded_planner_says_when_it_lacks_its_cost():
    first, second = popctrl.Planner(SIR, T), popctrl.Planner(SIR, T)
    first.observe(popctrl.Step(X, first.act(X), COST, SIR(X, U)))
    second.load_state_dict(first.state_dict())
    with pytest.warns(popctrl.PopctrlWarning, match="cannot hold its cost function"):
        second.act([0.5, 0.5, 0])


def test_an_estimate_that_comes_after_the_step_is_planned_with():
    def next_control(*factors):
        cost = popctrl.WeightedCost(SIR, linear={"I": 0.3}, quadratic={"prevention": 1})
        policy = popctrl.Planner(SIR, T, nominal_cost=cost)
        policy.observe(popctrl.Step(X, U, cost, x := SIR(X, U)))
        for factor in factors:
            policy.inform(popctrl.Estimate(SIR, 2, x[None], {"beta": tensor([factor])}))
        return policy.act(x)[0]

    assert next_control(0.1) < next_control() / 2
    close(next_control(0.1, 1.0), next_control(), 1e-3)


def test_the_keys_are_those_that_checkpoints_have():
    guard = popctrl.Guarded(SIR, T)
    guard.reset(X)
    keys = {key for key in guard.state_dict() if not key.startswith(("policies.1.", "policies.0.forecast."))}
    planner = "first_state plan planned_from settled curvature pressure stiffness cost_scale planned_cost spent"
    planner += " last_control peaks_so_far steps_seen steps_to_hold plans_made"
    own = "first_state weights control proposals steps_seen steps_to_hold standings.scores standings.scale"
    own += " worlds.states worlds.real limiter.before limiter.spent members_limiter.before members_limiter.spent"
    assert keys == {*own.split(), *(f"policies.0.{key}" for key in planner.split())}
    assert all(isinstance(guard.state_dict()[key], torch.Tensor) for key in keys)
