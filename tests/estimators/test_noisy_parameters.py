"""The Kalman filter on models with noisy parameters."""

import numpy as np
import pytest
import torch
from support import close, tensor

import popctrl
from popctrl.estimators.kalman.filter_bank import central_differences, sigma_points
from popctrl.estimators.kalman.parameter_noise import at_sigma_points


class Pushed(popctrl.Dynamics):
    """A ring of states that leak into each other, and a push on each."""

    on_simplex, non_negative, control_names = False, False, ("u",)

    def __init__(self, size):
        super().__init__()
        self.state_names, self.initial_state = tuple(f"s{k}" for k in range(size)), [1.0] * size
        self.register_buffer("push", torch.full((size,), 0.1, dtype=torch.float64))

    def forward(self, x, u):
        return 0.6 * x + 0.3 * x.roll(1, -1) + u + self.push


@pytest.mark.filterwarnings("ignore:With 32 states")
@pytest.mark.parametrize(
    ("size", "formula", "mean", "variance"),
    [
        (2, "push + 0.3 * normal", 0.1, 0.09),
        (2, "push + uniform", 0.6, 1 / 12),
        (2, "push + 0.3 * normal + uniform", 0.6, 0.09 + 1 / 12),
        (32, "push + 0.3 * normal", 0.1, 0.09),
    ],
)
def test_on_a_linear_model_it_is_the_textbook_filter(size, formula, mean, variance):
    model, rng = popctrl.with_noise(Pushed(size), {"push": formula}), np.random.default_rng(0)
    estimator = popctrl.KalmanFilter(model, popctrl.Reports(levels=["s0"]), noise=0.2, shocks=0, outliers=0)
    estimator.reset(torch.ones(1, size, dtype=torch.float64))
    a, x, p = 0.6 * np.eye(size) + 0.3 * np.roll(np.eye(size), 1, 0), np.ones(size), np.zeros((size, size))
    for report in rng.normal(1, 0.5, 6):
        x, p = a @ x + mean, a @ p @ a.T + variance * np.eye(size)
        gain = p[0] / (p[0, 0] + 0.2**2)
        x, p = x + gain * (report - x[0]), p - np.outer(gain, p[0])
        estimator.update(torch.zeros(1, 1, dtype=torch.float64), popctrl.Report(tensor([[report]])))
    close(estimator.mean[0, 0, :size], x, 1e-6)
    close(estimator.covariance[0, 0, :size, :size], p, 1e-6)
    ahead = estimator().futures(torch.zeros(1, 1, 1, dtype=torch.float64))[0, :, 1]
    close(ahead.var(0).mean(), np.diag(a @ p @ a.T).mean() + variance, 0, 0.05)


@pytest.mark.parametrize("own", [{}, {"beta": tensor([[0.25]])}])
def test_sigma_points_have_the_moments_of_a_rare_catastrophe(own):
    model = popctrl.with_noise(popctrl.SIR(beta=0.5), {"beta": "where(uniform < 0.02, 0.2 * beta, beta)"})
    mean, slope, curvature = central_differences(at_sigma_points(model, sigma_points(1), 1, own)["beta"].flatten())
    beta = 0.25 if own else 0.5
    close(mean, beta * (1 - 0.8 * 0.02), 0, 0.003)
    close(slope.hypot(curvature), [beta * 0.8 * (0.02 * 0.98) ** 0.5], 0, 0.08 if own else 0.01)


def _filtered(believed, truth, **settings):
    """Return the estimate after 30 steps of an epidemic that is seen through its new cases, and the true states."""
    seen = popctrl.Reports(new=["I"], error=0.002)
    scenario = popctrl.Scenario(
        truth, popctrl.InfectionCost(truth), 31, initial_state=[0.99, 0.01, 0], replicates=100, observation=seen
    )
    estimator = popctrl.KalmanFilter(believed, seen, noise=0, shocks=0, outliers=0, members=200, **settings)
    policy, kept = popctrl.Estimated(popctrl.ConstantPolicy(believed, [0.2, 0.8]), estimator), {}
    run = popctrl.simulate(scenario, policy, [lambda so_far: kept.update({so_far.steps: policy.estimate})])
    return kept[30], run.states[:, 30]


def _coverage(members, truth):
    low, high = members.quantile(tensor([0.05, 0.95]), 1)
    return float(((low <= truth) & (truth <= high)).double().mean())


def test_its_bands_cover_a_parameter_that_is_noisy_and_unknown():
    noise = {"beta": "beta * exp(0.25 * normal)"}
    truth, believed = (popctrl.with_noise(popctrl.SIR(beta, 0.1, 0), noise) for beta in (0.25, 0.2))
    estimate, states = _filtered(believed, truth, unknown={"beta": 0.3})
    assert 0.82 <= _coverage(estimate.states[..., 1], states[:, 1]) <= 0.97
    assert 0.82 <= _coverage(0.2 * estimate.factors["beta"], 0.25) <= 0.97
    unaware, _ = _filtered(popctrl.SIR(0.2, 0.1, 0), truth, unknown={"beta": 0.3})
    assert _coverage(0.2 * unaware.factors["beta"], 0.25) < 0.6


def test_draws_that_leave_the_range_bring_a_warning():
    model = popctrl.with_noise(popctrl.SIR(0.1), {"beta": "beta + 0.1 * normal"})
    estimate = popctrl.Estimate(model, 1, tensor([0.9, 0.1, 0]).expand(1, 101, 3), {})
    with pytest.warns(popctrl.PopctrlWarning, match="draws of noise.beta leave the range"):
        assert (estimate.futures(tensor([[[0, 1]]]))[..., 1, 0] <= 0.9).all()
