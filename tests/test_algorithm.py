"""The steps of the paper's Algorithm 1, each against its equation."""

import hypothesis
import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import xlogy
from support import close, tensor

import popctrl
from popctrl.algorithm import features, mirror_map, shock_between

SIR = popctrl.SIR()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_features_are_the_shares_that_came_with_each_shock(rng):
    (a, b, c), w = (gamma := tensor([0.2, 0.5, 0.1])), tensor(rng.dirichlet(np.ones(2), 3))
    shares = [a * w[0], (1 - a) * b * w[1], (1 - a) * (1 - b) * c * w[2]]
    close(features(gamma, gamma[:, None] * w), torch.cat([(1 - gamma).prod()[None], *shares]), 1e-16)


def test_a_shock_is_recovered_with_or_without_its_strength(rng):
    x, w, u = tensor(rng.dirichlet(np.ones(3), 4)), tensor([0.3, 0.7, 0]), tensor([[0.4, 0.6]] * 4)
    after = 0.75 * SIR(x, u) + 0.25 * w
    for given in (0.25, 0.0):  # as w has a zero, no weaker shock explains the step
        gamma, inflow = popctrl.recover_shock(SIR, x, u, after, given)
        close(gamma, [0.25] * 4, 1e-14)
        close(inflow, 0.25 * w.expand(4, 3), 1e-14)


def test_a_shock_off_the_simplex_is_the_difference():
    gamma, inflow = popctrl.recover_shock(popctrl.LDS([[0.5]], [[2]]), tensor([4]), tensor([1]), tensor([3]))
    assert (gamma, inflow) == (0, -1)


def test_the_counterfactual_loss_replays_the_shocks_under_another_z(rng):
    z, phi = tensor(rng.dirichlet(np.ones(2), 4)), tensor(rng.dirichlet(np.ones(4), 9))
    gamma, w, cost = tensor(rng.uniform(size=8)), tensor(rng.dirichlet(np.ones(3), 8)), popctrl.InfectionCost(SIR)
    x = start = tensor([0.9, 0.1, 0])
    for s in range(8):
        x = (1 - gamma[s]) * SIR(x, phi[s] @ z) + gamma[s] * w[s]
    close(popctrl.counterfactual_loss(SIR, cost, z, start, phi, gamma, gamma[:, None] * w), cost(x, phi[8] @ z), 1e-14)


@pytest.mark.parametrize("strengths", [(1, 1), (0.3, 0.3), (0.05, 0.95), (0.05, 0.2)])
def test_the_mirror_map_minimises_the_regularised_objective(strengths, rng):
    scores = rng.normal(size=(3, 2))

    def z_of(v):
        return v[0] * np.stack([v[1:], 1 - v[1:]], 1)

    def objective(v):
        return (xlogy(z_of(v), z_of(v)) - scores * z_of(v)).sum() + 3 * xlogy(1 - v[0], 1 - v[0])

    best = minimize(objective, [strengths[0], 0.5, 0.5, 0.5], bounds=[strengths] + [(1e-9, 1 - 1e-9)] * 3, tol=1e-14)
    close(mirror_map(tensor(scores), *strengths), z_of(best.x), 1e-6)


@hypothesis.given(st.integers(0, 10**6))
def test_an_unknown_shock_gets_the_smallest_gamma(seed):
    predicted, observed = tensor(np.random.default_rng(seed).dirichlet(np.ones(4), 2))
    gamma, inflow = shock_between(predicted, observed, torch.zeros((), dtype=torch.float64))
    close((1 - gamma) * predicted + inflow, observed, 1e-15)
    close(inflow.sum(), gamma, 1e-14)
    close(inflow.min(), 0, 1e-15)


def test_a_model_with_inputs_needs_the_step():
    seasonal, x, u = popctrl.with_inputs(SIR, {"beta": [0.1, 0.9]}), tensor([0.8, 0.1, 0.1]), tensor([0, 1])
    after = popctrl.SIR(beta=0.9)(x, u)
    close(popctrl.recover_shock(seasonal, x, u, after, step=2)[0], 0, 0)
    with pytest.raises(popctrl.PopctrlError, match="step: is needed"):
        popctrl.recover_shock(seasonal, x, u, after)


def test_counts_and_a_bare_w_are_refused():
    x, u = tensor([0.8, 0.1, 0.1]), tensor([0, 1])
    with pytest.raises(popctrl.PopctrlError, match="next_state: .*sum to 1"):
        popctrl.recover_shock(SIR, x, u, 1000 * x)
    with pytest.raises(popctrl.PopctrlError, match="inflow: must be the product"):
        popctrl.counterfactual_loss(SIR, popctrl.InfectionCost(SIR), u[None], x, tensor([[1], [1]]), x[:1], x[None])
