"""The global search, against enumeration, known optima, and plain loops that replay its plans."""

import itertools

import numpy as np
import pytest
import torch
from rugged_problems import PROBLEMS
from support import close

import popctrl
from popctrl.policies.mpc.global_search import search as global_search

QUICK = ("fishery", "antibiotics")
CEILING = ["experiment=therapy", "cost.until=null", "cost.running=dose", "limits.ceiling.N=0.6"]


def solved(words):
    return popctrl.compose([*words, "baselines=[]", "comparators=[open_loop]"]).play()


def both(run):
    return [run.trajectories["mpc"], run.comparators["open_loop"]]


def burdens(doses):
    """Return N at each step of the therapy, by RK4 in NumPy."""

    def slope(x, dose):
        return 0.027 * (1 - x.sum()) * x * np.array([1 - 1.5 * dose, 1]) - 0.0081 * x

    x, found = np.array([0.495, 0.005]), []
    for dose in doses:
        found.append(x.sum())
        k1 = slope(x, dose)
        k2 = slope(x + 3.5 * k1, dose)
        k3 = slope(x + 3.5 * k2, dose)
        x = x + 7 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + 7 * k3, dose))
    return np.array(found)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in PROBLEMS])
def test_a_rugged_problem_is_solved_within_one_percent(name):
    words, optimum = PROBLEMS[name]
    run = solved(words)
    for entry in (run.results.policies["mpc"], run.results.comparators["open_loop"]):
        assert entry.total_cost == pytest.approx(optimum, rel=0.01) and not entry.violations
    for found in both(run) if name.startswith("therapy") else ():
        assert (burdens(found.controls[0, :, 0].numpy()) > 0.6).argmax() == -found.total_cost


@pytest.mark.slow
def test_a_ceiling_that_cannot_be_kept_is_passed_late():
    with pytest.warns(popctrl.PopctrlWarning, match="as late, and then as little"):
        run = solved(CEILING)
    for found in both(run):
        assert (burdens(found.controls[0, :, 0].numpy()) > 0.6).argmax() >= 240


@pytest.mark.slow
def test_the_best_plan_found_for_the_default_epidemic_is_below_the_local_optimum():
    assert popctrl.compose(["comparators=[open_loop]"]).play().comparators["open_loop"].total_cost < 129.12


def every_plan(scenario, levels):
    """Return each plan's first breach, sum of squared breaches and cost, by a plain loop over all allowed plans."""
    limits, model, steps = scenario.limits, scenario.dynamics, scenario.horizon
    plans = torch.tensor(list(itertools.product(levels, repeat=steps // limits.hold)), dtype=torch.float64)
    u = plans.repeat_interleave(limits.hold, 1)[:, None, :, None].expand(-1, scenario.replicates, -1, -1)
    x, states = scenario.initial_state.expand(len(plans), -1, -1), []
    for t in range(steps):
        states.append(x)
        x = (1 - scenario.gamma[:, t, None]) * model(x, u[:, :, t]) + scenario.inflow[:, t]
    states = torch.stack(states, 2)
    I = states[..., 1]  # noqa: E741
    costs = (30 * I**2 + u[..., 0] + 2 * (I > 0.12)).sum(-1) + 5 * x[..., 2] + 3 * I.amax(-1)
    is_allowed = torch.ones(len(plans), dtype=torch.bool)
    for k, plan in enumerate(plans.tolist()):
        stood = [len(list(group)) for _, group in itertools.groupby(plan)][:-1]
        is_allowed[k] = min(stood, default=9) >= limits.dwell
    is_allowed &= plans.sum(-1) * limits.hold <= (limits.budget or 99) + 1e-9
    is_allowed &= (plans.diff().abs() <= limits.change.get("u", 1) + 1e-9).all(-1)
    over = (I / limits.ceiling.get("I", 1) - 1).clamp(min=0)
    return [part[is_allowed] for part in (-(over == 0).cumprod(-1).sum(-1), over.square().sum(-1), costs)]


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"dwell": 2},
        pytest.param({"budget": 3.0}, marks=pytest.mark.slow),
        pytest.param({"change": {"u": 0.3}}, marks=pytest.mark.slow),
        pytest.param({"ceiling": {"I": 0.1}}, marks=pytest.mark.slow),
        {"ceiling": {"I": 0.06}, "budget": 4.0},
    ],
    ids=str,
)
def test_a_narrow_beam_finds_what_enumeration_finds(limits, monkeypatch):
    monkeypatch.setattr(global_search, "_WIDEST", 200)  # of 6,561 plans, so that the beam must thin them
    monkeypatch.setattr(global_search, "_MOST_ROUNDS", 0)
    flows = {"S": "-0.6 * (1 - u) * S * I", "I": "0.6 * (1 - u) * S * I - 0.2 * I", "R": "0.2 * I"}
    model = popctrl.Equations({"S": 0.97, "I": 0.03, "R": 0}, {"u": [0, 1]}, flows)
    cost = popctrl.FormulaCost(model, "30 * I^2 + u + 2 * (I > 0.12)", "5 * R", "3 * I")
    limits = popctrl.Limits(model, hold=2, levels={"u": [0, 0.3, 0.6]}, margin=0, **limits)
    shocks = popctrl.UniformDisturbance(model, gamma=0.01)
    scenario = popctrl.Scenario(model, cost, 16, limits=limits, disturbance=shocks, replicates=2)
    found = popctrl.best_in_hindsight(scenario, ["open_loop"])["open_loop"].trajectory
    late, small, costs = every_plan(scenario, [0, 0.3, 0.6])
    best = np.lexsort([costs, small.numpy().round(10), late], 0)[0]
    close(found.costs.sum(-1), costs[best, range(2)], 1e-9)


@pytest.mark.slow
def test_a_cost_that_jumps_is_minimised_without_a_warning(recwarn):
    words = ["experiment=wolbachia", "cost.terminal=2 * (carriers < 0.9)", "horizon=20"]
    for found in both(solved(words)):
        assert found.total_cost < 0.45 and found.search == "sampled"  # doing nothing costs 2, and full releases 3
    assert not [each for each in recwarn if "open_loop" in str(each.message)]


def test_a_smooth_problem_takes_no_beam(monkeypatch):
    monkeypatch.setattr(global_search, "beam_search", None)
    assert [found.search for found in both(solved(["experiment=season", "horizon=40"]))] == ["converged"] * 2


@pytest.mark.slow
def test_a_planner_that_is_not_told_the_cost_leaves_the_stock_in_the_sea():
    run = popctrl.compose(["experiment=fishery", "policy=planner", "limits.upper.harvest=0.6", "comparators=[]"]).play()
    assert run.trajectories["planner"].total_cost < -1.8


def test_a_planner_among_levels_replans_after_shocks_and_resumes_exactly():
    words = ["experiment=tiers", "horizon=42", "limits.dwell=2", "disturbance=uniform", "disturbance.gamma=0.002"]
    experiment = popctrl.compose([*words, "replicates=2"])
    scenario, policy, saved = experiment.scenario, experiment.policies["mpc"], {}

    def keep(so_far):
        if so_far.steps == 17:
            saved.update(run=so_far, state={key: value.clone() for key, value in policy.state_dict().items()})

    whole = popctrl.simulate(scenario, policy, [keep])
    assert not scenario.limits.violations(whole.states, whole.controls) and whole.controls[..., :-1].any()
    policy.load_state_dict(saved["state"])
    assert popctrl.simulate(scenario, policy, resume=saved["run"]).controls.equal(whole.controls)


def pest(release, horizon=6, **limits):
    """Return the eradication of a pest with an Allee effect, by a spray that also harms the bees B, and by releases."""
    laws = {"N": "4 * n * n / (n + 0.3 + release) / (1 + 0.5 * n)", "B": "B * (1 - 0.5 * spray) * exp(0.4 * (1 - B))"}
    dials, left = {"spray": [0, 0.8], "release": release}, {"n": "(1 - spray) * N"}
    model = popctrl.Equations({"N": 5, "B": 1}, dials, next=laws, definitions=left, on_simplex=False)
    cost = popctrl.FormulaCost(model, "0.2 + 2 * spray + release", "100 * (N >= 0.02)", until="N < 0.02")
    limits = popctrl.Limits(model, margin=0, **{"levels": {"spray": [0, 0.4, 0.8]}} | limits)
    return popctrl.Scenario(model, cost, horizon, limits=limits)


def planned(scenario, **options):
    cost, limits = scenario.cost, scenario.limits
    planner = popctrl.Planner(scenario.dynamics, scenario.horizon, nominal_cost=cost, limits=limits, **options)
    return popctrl.simulate(scenario, planner)


@pytest.mark.parametrize("most", [pytest.param(1000, marks=pytest.mark.slow), None])
def test_the_best_values_of_a_dial_are_found_whatever_its_range(most):
    with pytest.warns(popctrl.PopctrlWarning, match=r"add limits\.final\.B=\[0\.9,null\]"):
        found = planned(pest([0, most], dwell=2, floor={"B": 0.9}))
    assert found.total_cost == pytest.approx(21.70, rel=0.01)  # by enumeration of the sprays, and SLSQP


@pytest.mark.parametrize(
    ("limits", "options", "cause"),
    [({"budget": 9, "lower": {"spray": 0.4}}, {}, "set that aside"), ({}, {"lookahead": 1}, "Raise policy.lookahead")],
)
def test_a_plan_that_cannot_make_the_most_of_a_stop_says_so(limits, options, cause):
    with pytest.warns(popctrl.PopctrlWarning, match=cause):
        planned(pest([0, 3], 3, **limits), **options)
