import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import xlogy
from support import close, tensor

import popctrl
from popctrl.solvers.feasible_set import FeasibleSet
from popctrl.solvers.lbfgs import minimize


def after(cls, gradients, **options):
    z = torch.nn.Parameter(torch.zeros(gradients.shape[1:], dtype=torch.float64))
    optimizer = cls([z], **options)
    for gradient in tensor(gradients):
        z.grad = gradient
        optimizer.step()
    return z.detach()


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([(1, 1), (0.3, 0.3), (0.05, 0.9), (0.1, 0.4), (0.85, 0.95)]))
def test_mirror_step_equals_a_generic_solver(seed, strengths):
    """The leader minimises <lr * sum of gradients, z> plus each row's negative entropy, unused mass included."""
    gradients = np.random.default_rng(seed).normal(size=(4, 3, 2))

    def regularised(v):
        z, rest = v[:-1].reshape(3, 2), 1 - v[-1]
        return (0.4 * gradients.sum(0) * z).sum() + xlogy(z, z).sum() + 3 * xlogy(rest, rest)

    found = optimize.minimize(
        regularised,
        np.r_[[np.mean(strengths) / 2] * 6, np.mean(strengths)],
        method="SLSQP",
        jac="3-point",
        bounds=[(1e-9, 1)] * 6 + [strengths],
        constraints={"type": "eq", "fun": lambda v: v[:-1].reshape(3, 2).sum(1) - v[-1]},
        options={"ftol": 1e-15, "maxiter": 500},
    )
    ours = after(popctrl.MirrorDescent, gradients, lr=0.4, min_strength=strengths[0], max_strength=strengths[1])
    close(ours.flatten(), found.x[:-1], 1e-6)


def test_a_weight_comes_back_from_far_below_underflow():
    close(after(popctrl.MirrorDescent, np.array([[[5e3, 0]], [[-5e3, 0]]]), lr=1), [[0.5, 0.5]], 1e-12)


@pytest.mark.parametrize("cls", [popctrl.MirrorDescent, popctrl.AdaptiveMirrorDescent])
def test_start_and_floor(cls):
    calm = np.zeros((2, 1, 2))
    close(after(cls, calm, lr=1, start=[0.1, 0.9]), [[0.1, 0.9]], 1e-15)
    close(after(cls, calm, lr=1, start=[0.1, 0.3], min_strength=0, max_strength=0.9), [[0.1, 0.3]], 1e-15)
    close(after(cls, np.array([[[1.0, 0]]] * 5), lr=100, floor=0.02), [[0.02, 0.98]], 1e-12)


def test_adaptive_step_is_one_over_the_root_of_the_squared_ranges():
    gradients = np.random.default_rng(1).normal(size=(7, 4, 3))
    step = 1 / np.sqrt((np.ptp(gradients, axis=2, keepdims=True) ** 2).sum(0))
    close(after(popctrl.AdaptiveMirrorDescent, gradients), tensor(-step * gradients.sum(0)).softmax(-1), 1e-14)


def test_gradient_descent_stays_in_its_ball():
    close(after(popctrl.ProjectedGradientDescent, np.array([[[3.0, 4.0]]]), lr=1, radius=1), [[-0.6, -0.8]], 1e-15)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e6]))
def test_minimize_equals_a_generic_solver_at_any_scale(seed, scale):
    rng = np.random.default_rng(seed)
    root, aim = rng.normal(size=(14, 12)), rng.normal(size=14)
    start = np.full(12, 1 / 3)
    theirs = optimize.minimize(
        lambda v: ((root @ v - aim) ** 2).sum(),
        start,
        method="SLSQP",
        bounds=[(0, 1)] * 12,
        constraints=optimize.LinearConstraint(np.kron(np.eye(4), np.ones(3)), 1, 1),
        options={"ftol": 1e-13},
    )
    ours = minimize(
        lambda z: scale * (tensor(root) @ z.flatten() - tensor(aim)).square().sum(),
        tensor(start).reshape(4, 3),
        FeasibleSet.of(popctrl.ControlSet(3), tensor(0)),
        300,
    )
    assert ours.value / scale == pytest.approx(theirs.fun, rel=1e-6)
