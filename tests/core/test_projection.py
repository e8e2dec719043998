import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize
from support import close, tensor

import popctrl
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
