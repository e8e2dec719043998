"""Dynamic programming under rare catastrophes and stopping conditions, and the check of its prediction."""

import warnings

import numpy as np
import pytest
import torch
from scipy.stats import norm, qmc

import popctrl
from popctrl import DynamicProgramming, Equations, FormulaCost, Limits, PopctrlWarning, Scenario, simulate
from popctrl.disturbances.base import ShockLaw
from popctrl.policies.dp.transitions import condensed

pytestmark = pytest.mark.filterwarnings("ignore:the grid of dynamic programming is coarse")


def solved(model, cost, horizon, **options):
    policy = DynamicProgramming(model, horizon, cost, **options)
    policy.act(model.initial_state)
    return policy


def deer(chance):
    moved = {"N": "max(N - cull, 0) * exp(r * (1 - max(N - cull, 0) / K)) * z * w"}
    model = Equations(
        {"N": 80}, {"cull": [0, 25]}, None, {"r": 0.4, "K": 100, "z": 1, "w": 1}, on_simplex=False, next=moved
    )
    noise = {"z": "exp(0.15 * normal)", "r": "r + 0.1 * normal", "K": "K * exp(0.2 * normal)"}
    model = popctrl.with_noise(model, noise | {"w": f"exp(0.1 * normal) * where(uniform < {chance}, 0.05, 1)"})
    return model, FormulaCost(model, "0.01 * N^2 + cull + 5 * max(30 - N, 0)", "10000 * (N < 8)", until="N < 8")


def least_cost_of_deer(chance):
    normal, stock, cull = norm.ppf(qmc.Sobol(4, seed=0).random(1024)).T, np.arange(251.0), np.linspace(0, 25, 51)
    growth = (0.4 + 0.1 * normal[0]) * (1 - stock[:, None] / (100 * np.exp(0.2 * normal[1])))
    usual, value = stock[:, None] * np.exp(growth + 0.15 * normal[2] + 0.1 * normal[3]), 0 * stock
    for _ in range(20):
        good, bad = (np.where(x < 8, 1e4, np.interp(x, stock, value)).mean(1) for x in (usual, 0.05 * usual))
        ahead = np.interp((stock[:, None] - cull).clip(0), stock, (1 - chance) * good + chance * bad)
        value = 0.01 * stock**2 + 5 * (30 - stock).clip(0) + (cull + ahead).min(1)
    return value[80]


@pytest.mark.parametrize("chance", [0.002, pytest.param(0.01, marks=pytest.mark.slow)])
def test_a_rare_catastrophe_among_five_draws_has_its_true_cost(chance):
    policy, best = solved(*deer(chance), 20, resolution=0.4), least_cost_of_deer(chance)
    assert policy.predicted_cost == pytest.approx(best, rel=0.005)
    mean, half_width = policy.simulated_cost
    assert abs(mean - best) < 2 * half_width < 0.05 * best


@pytest.mark.slow
def test_two_noisy_states_with_a_stopping_condition_reach_their_optimum():
    """Backward induction in NumPy, on 161 by 161 states with 24 values of each normal number, gives 347.0."""
    moved = {"J": "f * A * (1 - u) * exp(-A * (1 - u) / 100)", "A": "sj * J + sa * A * (1 - u)"}
    model = Equations(
        {"J": 30, "A": 50}, {"u": [0, 0.6]}, None, {"f": 1.2, "sj": 0.5, "sa": 0.8}, on_simplex=False, next=moved
    )
    noise = {"f": "f * exp(0.3 * normal)", "sj": "min(1, sj * exp(0.2 * normal))"}
    model = popctrl.with_noise(model, noise | {"sa": "where(uniform < 0.02, 0.1 * sa, sa)"})
    policy = solved(model, FormulaCost(model, "0.01 * A^2 + 30 * u^2", "1000 * (A < 15)", until="A < 15"), 15)
    assert policy.predicted_cost == pytest.approx(347, rel=0.005)
    assert policy.simulated_cost[0] == pytest.approx(347, rel=0.015)


def tail(formula="normal"):
    """The state is drawn anew at each step, and the run pays 1 if it ever passes 2.5."""
    model = Equations({"x": 0}, {"u": [0, 1]}, None, {"z": 0}, on_simplex=False, next={"x": "z + 0 * u"})
    model = popctrl.with_noise(model, {"z": formula})
    return model, FormulaCost(model, "u", "x > 2.5", until="x > 2.5")


def test_too_few_nodes_show_in_the_grid_error_and_get_a_warning():
    with pytest.warns(PopctrlWarning, match="but simulated runs of its solution cost"):
        policy = solved(*tail(), 10, resolution=0.1)
    truth, (mean, half_width) = 1 - norm.cdf(2.5) ** 10, policy.simulated_cost
    assert abs(mean - truth) < 2 * half_width < 0.2 * truth
    assert policy.grid_error > 0.3 * abs(policy.predicted_cost - truth) > 0.03 * truth


def test_a_branch_that_no_node_has_seen_gets_a_warning():
    """The branch is narrower than a cell of the grid of draws."""
    with pytest.warns(PopctrlWarning, match="but simulated runs of its solution cost"):
        policy = solved(*tail("0.1 * normal + 5 * (abs(uniform - 0.5) < 4e-4)"), 10, resolution=0.1)
    assert policy.simulated_cost[0] == pytest.approx(1 - (1 - 8e-4) ** 10, rel=0.2)


SIR = popctrl.SIR(0.9, 0.3, 0.05, substeps=2)
NOISY = popctrl.with_noise(SIR, {"beta": "beta * (0.5 + uniform)"})
CASES = {
    "hold": (NOISY, {"limits": Limits(NOISY, hold=3)}),
    "budget": (NOISY, {"limits": Limits(NOISY, budget=2)}),
    "shocks": (SIR, {"disturbance": popctrl.DirichletDisturbance(SIR)}),
    "both": (NOISY, {"disturbance": popctrl.BernoulliDisturbance(NOISY, 0.1)}),
    "population": pytest.param(
        NOISY, {"population": 5, "limits": Limits(NOISY, levels={"prevention": [0, 1]})}, marks=pytest.mark.slow
    ),
}


@pytest.mark.parametrize(("model", "options"), CASES.values(), ids=CASES)
def test_the_simulated_cost_is_what_runs_pay(model, options):
    cost, start = FormulaCost(model, "20 * I^2 + prevention^2", "5 * I", until="R > 0.5"), [0.8, 0.2, 0]
    policy = DynamicProgramming(model, 5, cost, resolution=0.1, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PopctrlWarning)  # the grid is too small to predict well
        run = simulate(Scenario(model, cost, 5, initial_state=start, replicates=200, **options), policy)
    mean, half_width = policy.simulated_cost
    assert abs(mean - run.total_cost) < 3.5 * np.hypot(half_width / 2, float(run.costs.sum(1).std()) / 200**0.5)
    facts = run.sections[0].facts
    assert (facts["simulated_low"], facts["simulated_cost"]) == (mean - half_width, mean)


def test_the_check_never_sees_the_draws_of_the_run():
    (model, cost), found = tail("normal + 2.5"), []
    for seed in (1, 2):
        simulate(Scenario(model, cost, 3, seed=seed), policy := DynamicProgramming(model, 3, cost, resolution=0.05))
        found.append(policy.simulated_cost)
    assert found[0] == found[1]


def test_nothing_is_simulated_without_chance():
    assert solved(SIR, popctrl.InfectionCost(SIR), 3, resolution=0.05).simulated_cost is None


def test_a_rare_shock_keeps_its_chance_when_shocks_are_condensed():
    w = torch.tensor([*norm.ppf((np.arange(999) + 0.5) / 999), -12.0])[:, None]
    few = condensed(ShockLaw(torch.ones(1000).double(), w, torch.full((1000,), 1e-3).double()), 6, on_simplex=False)
    assert len(few.chances) == 6
    assert (float(few.w.min()), float(few.chances[few.w.argmin()])) == pytest.approx((-12, 1e-3))
