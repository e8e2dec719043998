import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize
from support import close, tensor

import popctrl
from popctrl.algorithm import shock_between
from popctrl.solvers.feasible_set import FeasibleSet

seeds = st.integers(0, 10**6)


def nearest(v, bounds, constraints):
    found = minimize(
        lambda u: ((u - v) ** 2).sum() / 2,
        np.zeros_like(v),
        jac=lambda u: u - v,
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-14},
    )
    return found.x


@given(seeds, st.integers(2, 6))
def test_projection_equals_a_generic_solver(seed, size):
    rng = np.random.default_rng(seed)
    lower, upper = rng.uniform(0, 0.05, size), rng.uniform(0.5, 1, size)
    low, high = np.sort(rng.uniform(0.3, 1, 2))
    v = rng.normal(size=size)
    ours = popctrl.ControlSet(size, low, high, lower=list(lower), upper=list(upper)).project(tensor(v))
    close(ours, nearest(v, list(zip(lower, upper, strict=True)), LinearConstraint(np.ones(size), low, high)), 1e-6)


@given(seeds)
def test_projection_under_a_budget_equals_a_generic_solver(seed):
    rng = np.random.default_rng(seed)
    v, effort, budget = rng.normal(size=(4, 3)), [1.0, 0.3, 0.0], rng.uniform(0.1, 2)
    region = FeasibleSet(tensor([0] * 3), tensor([1] * 3), 1.0, 1.0, tensor(effort), tensor(budget))
    constraints = [LinearConstraint(np.kron(np.eye(4), np.ones(3)), 1, 1), LinearConstraint(effort * 4, 0, budget)]
    close(region.project(tensor(v)).flatten(), nearest(v.ravel(), [(0, 1)] * 12, constraints), 1e-6)


@given(st.floats(0.01, 0.45), st.floats(0.01, 0.45), st.integers(0, 40))
def test_two_state_chain_has_closed_forms(a, b, t):
    chain, rate, far = [[1 - a, b], [a, 1 - b]], 1 - a - b, 2 * max(a, b) / (a + b)
    close(popctrl.stationary_distribution(chain), [b / (a + b), a / (a + b)], 1e-12)
    assert popctrl.distance_to_stationarity(chain, t) == pytest.approx(far * rate**t, abs=1e-12)
    assert popctrl.mixing_time(chain, 0.2501) == math.ceil(math.log(0.2501 / far) / math.log(rate))


@pytest.mark.parametrize("chain", [np.eye(3), np.roll(np.eye(3), 1, 0), [[1, 0.5, 0], [0, 0, 0], [0, 0.5, 1]]])
def test_periodic_and_split_chains_never_mix(chain):
    assert popctrl.mixing_time(chain) == math.inf


def test_a_very_slow_chain_does_not_hang():
    assert popctrl.mixing_time([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]]) == pytest.approx(math.log(4) / 2e-9, rel=1e-5)


def test_closed_loop_is_the_map_under_the_gain():
    system = popctrl.SimplexLDS(np.eye(2), np.eye(2))
    K, x = tensor([[0.1, 0.1], [0.1, 0.1]]), tensor([0.3, 0.7])
    close(system.closed_loop(K) @ x, system(x, K @ x), 1e-15)
    # D(t) = 0.8^t, which is under 1/4 from t = 7.
    assert system.tau_mixes(K, 7) and not system.tau_mixes(K, 6)


@given(seeds)
def test_an_unknown_shock_gets_the_smallest_gamma(seed):
    predicted, observed = tensor(np.random.default_rng(seed).dirichlet(np.ones(4), 2))
    gamma, inflow = shock_between(predicted, observed, torch.zeros((), dtype=torch.float64))
    close((1 - gamma) * predicted + inflow, observed, 1e-15)
    close(inflow.sum(), gamma, 1e-14)
    close(inflow.min(), 0, 1e-15)
