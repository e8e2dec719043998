"""The comparator that may switch k times, against brute force and against its neighbours among the classes."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from support import close

import popctrl
from popctrl import BestSwitching, Limits, Scenario, TrackingCost, best_in_hindsight
from popctrl.hindsight.switching_times import cheapest_plan

A, STRENGTH, TARGETS = np.array([[0.9, 0.2], [0.1, 0.8]]), 0.4, (0.15, 0.5, 0.9)


def changing(horizon, seed=0, replicates=1, **limits):
    """Return a system of two states under shocks, whose target is drawn anew at each step."""
    model = popctrl.SimplexLDS(A, np.eye(2), STRENGTH, STRENGTH)
    cost = popctrl.RandomCost([TrackingCost(model, [y, 1 - y], control_weight=0) for y in TARGETS])
    options = {"disturbance": popctrl.DirichletDisturbance(model, 0.1), "limits": Limits(model, **limits)}
    return Scenario(model, cost, horizon, seed=seed, replicates=replicates, **options)


def by_brute_force(scenario, replicate, switches, upper=STRENGTH):
    """Return the least cost over all switching times. The first state is affine in u1, so each is least squares."""
    horizon, hold = scenario.horizon, scenario.limits.hold
    paths = [np.append(0.5, np.zeros(horizon))]  # a constant, and then the slope in each step's u1
    for t in range(horizon - 1):
        after = (1 - STRENGTH) * (A[0, 0] - A[0, 1]) * paths[-1]
        after[[0, t + 1]] += (1 - STRENGTH) * A[0, 1], 1
        paths.append(0.9 * after + np.eye(horizon + 1)[0] * float(scenario.inflow[replicate, t, 0]))
    paths, targets = np.array(paths), scenario.cost_weights[replicate].numpy() @ TARGETS
    totals = []
    for times in itertools.combinations(range(hold, horizon, hold), switches):
        phases = np.eye(switches + 1)[np.searchsorted(times, np.arange(horizon), "right")]
        totals.append(4 * lsq_linear(paths[:, 1:] @ phases, targets - paths[:, 0], (0, upper), "bvls").cost)
    return min(totals)


def best(scenario, switches, **options):
    return best_in_hindsight(scenario, [BestSwitching(scenario, switches)], **options)["switching"]


def switches_of(controls):
    return controls.diff(dim=1).ne(0).any(-1).sum(1)


@pytest.mark.parametrize(
    ("horizon", "switches", "limits"),
    [
        (30, 1, {}),
        (20, 2, {}),
        (23, 2, {"hold": 3, "upper": {"u1": 0.25}}),
        pytest.param(60, 2, {}, marks=pytest.mark.slow),
        pytest.param(16, 3, {}, marks=pytest.mark.slow),
    ],
)
def test_it_finds_what_brute_force_finds(horizon, switches, limits):
    scenario = changing(horizon, replicates=3, **limits)
    found, upper = best(scenario, switches), limits.get("upper", {}).get("u1", STRENGTH)
    close(found.trajectory.costs.sum(1), [by_brute_force(scenario, k, switches, upper) for k in range(3)], 1e-6)
    assert (switches_of(found.parameters) <= switches).all() and found.feasible.all()


@pytest.mark.slow
def test_it_lies_between_the_constant_control_and_the_offline_optimum():
    scenario = popctrl.compose(["experiment=rps_random_cost", "horizon=25", "replicates=2"]).scenario
    classes = [BestSwitching(scenario, k) for k in range(4)]
    for each in classes:
        each.name = f"k{each.switches}"
    found = best_in_hindsight(scenario, ["open_loop", *classes])
    totals = torch.stack([found[name].trajectory.costs.sum(1) for name in ("k0", "k1", "k2", "k3", "open_loop")])
    assert (totals.diff(dim=0) < 0).all()


def test_without_a_switch_it_is_the_constant_control():
    scenario = changing(20, replicates=2)
    found = best_in_hindsight(scenario, ["constant", BestSwitching(scenario, 0)])
    assert found["switching"].trajectory.controls.equal(found["constant"].trajectory.controls)


@pytest.mark.parametrize("horizon", [1, 2, 4])
def test_with_a_switch_at_every_step_it_is_the_offline_optimum(horizon):
    scenario = changing(horizon)
    found = best_in_hindsight(scenario, [BestSwitching(scenario, 50), "open_loop"])
    close(found["switching"].trajectory.total_cost, found["open_loop"].trajectory.total_cost, 1e-7)


@pytest.mark.slow
def test_a_replicate_does_not_depend_on_the_others():
    one, two = (best(changing(40, replicates=count), 2).trajectory.costs[0].sum() for count in (1, 2))
    close(one, two, 1e-9)


@pytest.mark.slow
def test_it_is_no_worse_than_a_played_member_and_takes_no_other(monkeypatch):
    scenario = changing(40)
    member, other = best(scenario, 2).trajectory, best(scenario, 3).trajectory
    monkeypatch.setattr("popctrl.hindsight.switching._ROUNDS", 0)
    monkeypatch.setattr("popctrl.hindsight.switching._MOST_PLANS", 1)
    assert best(scenario, 2).trajectory.total_cost > member.total_cost > other.total_cost
    assert best(scenario, 2, played=[other, member]).trajectory.controls.equal(member.controls)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits",
    [{"budget": 1.0, "effort": {"u1": 1}}, {"ceiling": {"s1": 0.56}}, {"change": {"u1": 0.05}, "hold": 2}],
    ids=lambda limits: next(iter(limits)),
)
def test_it_keeps_a_limit_that_binds(limits):
    scenario, free = changing(12, seed=1, **limits), best(changing(12, seed=1), 1).trajectory
    found = best_in_hindsight(scenario, ["constant", BestSwitching(scenario, 1), "open_loop"])
    constant, run, offline = (each.trajectory for each in found.values())
    assert scenario.limits.violations(free.states, free.controls)
    assert not scenario.limits.violations(run.states, run.controls)
    assert offline.total_cost <= run.total_cost < constant.total_cost


@pytest.mark.slow
def test_it_finds_the_changes_of_the_cost_in_a_long_run():
    model = popctrl.SimplexLDS(A, np.eye(2), STRENGTH, STRENGTH)
    costs = [TrackingCost(model, [y, 1 - y], control_weight=0) for y in (0.3, 0.8, 0.4, 0.7)]
    scenario = Scenario(model, popctrl.CostSchedule(costs, [1, 700, 733, 3100]), 4000)
    changes = best(scenario, 3).parameters[0].diff(dim=0).ne(0).any(-1).nonzero().flatten() + 2
    close(changes, [700, 733, 3100], 2)  # a switch comes a little early, as the state takes time to follow


@pytest.mark.parametrize("seed", range(5))
def test_dynamic_programming_finds_the_cheapest_plan(seed):
    costs, steps = np.random.default_rng(seed).normal(size=(3, 7)), np.arange(7)
    plan = cheapest_plan(costs, np.arange(3)[:, None], 2)
    members = [rows for rows in itertools.product(range(3), repeat=7) if np.count_nonzero(np.diff(rows)) <= 2]
    chosen = plan.controls[[plan.phase_at(t) for t in steps], 0]
    assert costs[chosen, steps].sum() == pytest.approx(min(costs[rows, steps].sum() for rows in members))


def test_the_command_line_names_it_with_or_without_settings():
    words = ["experiment=rps_random_cost", "horizon=6", "comparators=[switching,{switching:{switches:1}}]"]
    found = popctrl.compose(words).play().comparators
    assert [int(switches_of(run.controls)) for run in found.values()] == [3, 1]
