"""Compiled linear systems, matrix exponentials and layer norms: hard inputs, their limits, and whole runs."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm, expm_frechet
from support import close, tensor
from torch import nn
from torch.nn import functional as F

import popctrl

ROWS = 64


class OfMatrices(popctrl.Dynamics):
    """Its state and its control are square matrices, and so is the `function` of them."""

    def __init__(self, function, size):
        super().__init__()
        self.function, self.size = function, size
        self.state_names, self.control_names = ([f"{letter}{k}" for k in range(size**2)] for letter in "ab")

    def forward(self, x, u):
        return self.function(x.unflatten(-1, (self.size, -1)), u.unflatten(-1, (self.size, -1))).flatten(-2)


def value_and_gradients(function, a, b, weights, method="native"):
    leaves = [tensor(matrices).requires_grad_() for matrices in (a, b)]
    model, (x, u) = OfMatrices(function, a.shape[-1]), (leaf.flatten(1) for leaf in leaves)
    value = popctrl.roll_out(model, x, u[:, None], method=method)[:, 1].view(a.shape)
    return value.detach(), *torch.autograd.grad(value, leaves, tensor(weights), materialize_grads=True)


def assert_equals_torch(function, a, rng):
    """Each matrix is held to 1e-10 of its own largest entry."""
    given = function, a, *rng.normal(size=(2, *a.shape))
    for ours, theirs in zip(value_and_gradients(*given), value_and_gradients(*given, "loop"), strict=True):
        assert ((ours - theirs).abs() <= 1e-10 * theirs.abs().amax((1, 2), keepdim=True)).all()


def exponential(a, b):
    return torch.linalg.matrix_exp(a)


SOLVERS = {
    "matrix": torch.linalg.solve,
    "vector": lambda a, b: torch.linalg.solve(a, b[..., 0]).unsqueeze(-1) * b,
    "from the right": lambda a, b: torch.linalg.solve(a, b, left=False),
    "inverse": lambda a, b: torch.linalg.inv(a),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("size", [1, 2, 4, pytest.param(8, marks=pytest.mark.slow)])
def test_a_solve_equals_torchs_whatever_the_order_of_its_pivots(name, size):
    rng = np.random.default_rng(0)
    orders = np.array([np.eye(size)[rng.permutation(size)] for _ in range(ROWS)])  # most have a leading 0
    dense = rng.normal(size=orders.shape)
    sparse = orders + 0.2 * dense * (rng.random(orders.shape) < 0.4)
    scaled = dense * 10.0 ** rng.integers(-100, 100, (ROWS, 1, 1)) * 10.0 ** rng.integers(-8, 8, (ROWS, 1, size))
    assert_equals_torch(SOLVERS[name], np.concatenate([orders, orders + 1e-18 * dense, sparse, dense, scaled]), rng)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_singular_matrix_is_refused(name):
    """The rounding of a product of low rank leaves a last pivot that is small, and is 0 only by chance."""
    rng = np.random.default_rng(1)
    low_rank = rng.normal(size=(16, 3, 2)) @ rng.normal(size=(16, 2, 3))
    for singular in (np.zeros((3, 3)), np.ones((3, 3)), np.arange(1, 10).reshape(3, 3), *low_rank):
        a = np.array([np.eye(3), singular])
        with pytest.raises(popctrl.PopctrlError, match="as it does for a matrix that is singular"):
            value_and_gradients(SOLVERS[name], a, np.ones_like(a), np.ones_like(a))


def test_solve_ex_names_the_pivot_that_is_zero():
    def info(a, b):
        return torch.linalg.solve_ex(a, b).info[..., None, None] + 0 * a

    a = np.array([np.diag(diagonal) for diagonal in itertools.product([0.0, 2.0], repeat=3)])
    assert value_and_gradients(info, a, a, a)[0][:, 0, 0].tolist() == [1, 1, 1, 1, 2, 2, 3, 0]


def with_norms(matrices, norms):
    return matrices * (norms / np.linalg.norm(matrices, axis=(1, 2)))[:, None, None]


@pytest.mark.parametrize("size", [2, 3, pytest.param(5, marks=pytest.mark.slow)])
def test_matrix_exp_equals_torchs_at_any_norm_that_it_covers(size):
    rng = np.random.default_rng(2)
    dense, wide = rng.normal(size=(ROWS, size, size)), np.geomspace(1e-12, 65_000, ROWS)
    rates = np.abs(dense) - np.abs(dense).sum(1)[:, None] * np.eye(size)  # of a Markov chain, whose columns sum to 0
    kinds = [(dense, np.geomspace(1e-12, 300, ROWS)), (rates, wide), (dense - dense.swapaxes(1, 2), wide)]
    a = np.concatenate([0 * dense[:1], np.triu(dense, 1), *(with_norms(*kind) for kind in kinds)])
    assert_equals_torch(exponential, a, rng)


def test_matrix_exp_and_its_gradient_equal_scipys_for_a_gradient_of_any_size():
    rng = np.random.default_rng(3)
    a, weights = rng.normal(size=(2, ROWS, 3, 3))
    sizes = np.geomspace(1e-30, 1e30, ROWS)[:, None, None]
    value, gradient, _ = value_and_gradients(exponential, a, a, sizes * weights)
    close(value, expm(a), 1e-12, 1e-12)
    exact = [expm_frechet(matrix.T, weight)[1] for matrix, weight in zip(a, weights, strict=True)]
    close(gradient / tensor(sizes), np.array(exact), 1e-12, 1e-12)


@pytest.mark.parametrize("rate", [46_341, 1e300, math.inf, math.nan])
def test_matrix_exp_is_refused_beyond_its_squarings(rate):
    within, beyond = (np.array([[[-each, 0], [each, 0.0]]]) for each in (46_340, rate))
    close(value_and_gradients(exponential, within, within, within)[0], [[[0, 0], [1, 1]]], 1e-10)
    with pytest.raises(popctrl.PopctrlError, match="matrix_exp of a norm above 65,536"):
        value_and_gradients(exponential, beyond, within, within)


def test_a_gradient_that_is_nan_in_torch_too_is_given_as_it_is():
    a = np.array([np.eye(2)])
    gradient = value_and_gradients(lambda a, b: torch.linalg.inv(a) + (b * b).sqrt(), a, a, a)[2]
    assert gradient.isnan().tolist() == [[[False, True], [True, False]]]


def test_a_layer_norm_equals_torchs_at_any_scale():
    rng = np.random.default_rng(4)
    a = rng.normal(size=(ROWS, 4, 4)) * np.geomspace(1e-12, 1e12, ROWS)[:, None, None]
    a = np.concatenate([a, 100 + rng.normal(size=a.shape), np.ones_like(a)])
    assert_equals_torch(lambda a, b: F.layer_norm(a, [4]) + b, a, rng)


class Chain(popctrl.Dynamics):
    """Three states in continuous time, under a `step` that takes the matrix of their rates and the state."""

    state_names, control_names = ("S", "I", "R"), ("prevention", "contact")
    initial_state = (0.8, 0.15, 0.05)

    def __init__(self, step, speed=1.0):
        super().__init__()
        self.step, self.speed, self.norm = step, speed, nn.LayerNorm(3, dtype=torch.float64)
        self.register_buffer("change", torch.eye(3).roll(1, 0).double() - torch.eye(3))

    def forward(self, x, u):
        infection = 2 * x[..., 1] * u[..., 1] * self.norm(x)[..., 0].sigmoid()
        rates = torch.stack([infection, 0.1 + 0 * infection, 0.02 + 0 * infection], -1)
        return self.step(self.speed * self.change * rates.unsqueeze(-2), x)


def exact_step(rates, x):
    return (torch.linalg.matrix_exp(rates) @ x.unsqueeze(-1)).squeeze(-1)


def implicit_step(rates, x):
    return torch.linalg.solve(torch.eye(3, dtype=x.dtype) - rates, x.unsqueeze(-1)).squeeze(-1)


class Inverted(popctrl.Cost):
    def forward(self, x, u):
        inverse = torch.linalg.inv(torch.diag_embed(1 + x) + u[..., :1, None])
        return 10 * F.layer_norm(x, [3])[..., 1].exp() * inverse[..., 1, 1] + u[..., 0] ** 2


def gpc_run(model, rollout):
    scenario = popctrl.Scenario(model, Inverted(), 12)
    return popctrl.simulate(scenario, popctrl.GPCSimplex(model, 12, rollout=rollout))


@pytest.mark.parametrize("step", [exact_step, implicit_step])
def test_a_compiled_run_of_gpc_equals_the_loops(step):
    native, loop = (gpc_run(Chain(step), rollout) for rollout in ("native", "loop"))
    assert (loop.controls[0, -1] - loop.controls[0, 0]).abs().max() > 0.01
    close(native.controls, loop.controls, 1e-10)
    close(native.states, loop.states, 1e-10)


def stiff_at_the_peak(rates, x):
    """It is within the range of compiled code at the start, and at the example on which it is recorded."""
    return exact_step(rates * (1 + 1e7 * (x[..., 1, None, None] - 0.4).clamp(0, 0.02)), x)


@pytest.mark.filterwarnings("ignore:Chain fails a check")
def test_plain_torch_takes_over_where_compiled_code_gives_nan():
    model, controls = Chain(stiff_at_the_peak), tensor([[0, 1]] * 12)
    with pytest.warns(popctrl.PopctrlWarning, match="plain loop: it gave NaN .* matrix_exp of a norm above"):
        states = popctrl.roll_out(model, tensor(model.initial_state), controls)
        run = gpc_run(Chain(stiff_at_the_peak), "auto")
    close(states, popctrl.roll_out(model, states[0], controls, method="loop"), 0)
    close(run.controls, gpc_run(model, "loop").controls, 1e-10)


def test_a_matrix_that_is_too_large_gets_the_loop_and_a_note():
    model, x = OfMatrices(exponential, 12), torch.zeros(144, dtype=torch.float64)
    with pytest.warns(popctrl.PopctrlWarning, match="plain loop: it takes over 60,000 scalar operations"):
        states = popctrl.roll_out(model, x, x[None], method="parallel")
    close(states[1], torch.eye(12).flatten(), 0)
