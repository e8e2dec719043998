import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DYNAMICS, close, shipped, tensor

import popctrl


class TwoStates(popctrl.Dynamics):
    state_names, control_names = ("a", "b"), ("c", "d")

    def __init__(self, rule):
        super().__init__()
        self.rule = rule

    def forward(self, x, u):
        a = self.rule(x[..., 0], u[..., 0])
        return torch.stack([a, 1 - a], -1)


MODELS = {name: shipped(name) for name in DYNAMICS} | {
    "chaotic": TwoStates(lambda a, u: (3.9 + 0.1 * u) * a * (1 - a)),
    "kinked": TwoStates(lambda a, u: torch.where(a > 0.5, 0.9 * a - 0.3 * u, (1.2 * a + 0.1 * u).clamp(0.1, 0.6))),
    "nan_off_the_simplex": TwoStates(lambda a, u: (a * (1 - a)).sqrt() * (1 + u)),
}


def value_and_gradients(model, start, controls, gamma, inflow, weights, gain, **options):
    leaves = [part.clone().requires_grad_() for part in (start, controls, gamma, inflow)]
    gain = None if gain is None else gain.clone().requires_grad_()
    states = popctrl.roll_out(model, *leaves, gain=gain, **options)
    return states.detach(), *torch.autograd.grad((states * weights).sum(), leaves + [gain] * (gain is not None))


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([1e-6, 0.02, 1.0]), st.booleans())
def test_fast_and_plain_rollouts_agree(name, seed, steps, distance, feedback):
    model, rng = MODELS[name], np.random.default_rng(seed)
    d = len(model.state_names)
    start, w = tensor(rng.dirichlet(np.ones(d), 2)), tensor(rng.dirichlet(np.ones(d), (2, steps)))
    controls, other = (model.control_set.sample([2, steps], rng) for _ in range(2))
    gamma = tensor(rng.choice([0, 1e-12, 0.05, 1], (2, steps), p=[0.5, 0.1, 0.35, 0.05]))
    gain = model.control_set.sample([d], rng).T / 2 if feedback else None
    share = 0.5 if feedback else 1
    shocks = gamma, gamma[..., None] * w
    guess = popctrl.roll_out(model, start, share * controls.lerp(other, distance), *shocks, gain=gain)
    problem = model, start, share * controls, *shocks, tensor(rng.normal(size=guess.shape)), gain
    plain = value_and_gradients(*problem, guess=guess, method="loop")
    for method in ("parallel", "native"):
        for ours, theirs in zip(value_and_gradients(*problem, guess=guess, method=method), plain, strict=True):
            close(ours, theirs, 1e-9 * max(1, theirs.abs().max()))


@pytest.mark.parametrize("guess", [torch.nan, 0.0, 1e9])
def test_a_hopeless_guess_changes_nothing(guess):
    problem = MODELS["chaotic"], tensor([0.3, 0.7]), tensor([[0.5, 0.5]] * 200)
    found = popctrl.roll_out(*problem, guess=torch.full((201, 2), guess, dtype=torch.float64), method="parallel")
    close(found, popctrl.roll_out(*problem, method="loop"), 1e-9)


def test_a_tiny_share_keeps_its_relative_accuracy():
    controls = tensor([[1, 0]] * 100 + [[0, 1]] * 200)
    problem = popctrl.SIR(0.9, 0.5, 0.0), tensor([0.99, 0.01, 0])
    guess = popctrl.roll_out(*problem, controls * 0.999 + 0.0005)
    close(popctrl.roll_out(*problem, controls, guess=guess), popctrl.roll_out(*problem, controls), 0, 1e-9)


def test_the_scan_handles_a_hundred_states():
    model, rng = popctrl.SimplexLDS("random", "random", size=100), np.random.default_rng(0)
    problem = model, tensor(rng.dirichlet(np.ones(100))), model.control_set.sample([77], rng) / 20
    close(popctrl.roll_out(*problem), popctrl.roll_out(*problem, method="loop"), 1e-14)


@pytest.mark.parametrize("feedback", [False, True])
def test_compiled_states_equal_the_loops_to_the_last_bit_under_chaos(feedback):
    """Chaos would amplify one rounding of a shock or of the feedback until the trajectories had nothing in common."""
    model, rng = MODELS["chaotic"], np.random.default_rng(0)
    gamma, w = tensor(rng.uniform(0, 0.01, (3, 300))), tensor(rng.dirichlet([1, 1], (3, 300)))
    problem = model, tensor([0.3, 0.7]), model.control_set.sample([3, 300], rng) / 2, gamma, gamma[..., None] * w
    gain = model.control_set.sample([2], rng).T / 2 if feedback else None
    native, loop = (popctrl.roll_out(*problem, gain=gain, method=method) for method in ("native", "loop"))
    assert native.equal(loop)
