"""What the planner learns of the future, against series whose future is known."""

import math

import numpy as np
import pytest
import torch
from support import Given, close, played, tensor, totals

import popctrl
from popctrl.policies.mpc.autoregression import Autoregression


def forecast_of(series, steps, changes_last=False):
    """From a series shaped (..., time, entries)."""
    series = tensor(series)
    pattern = Autoregression(series[..., 0, :], 0.0, changes_last)
    for value in series.unbind(-2):
        pattern.update(value)
    return pattern(series.mean(-2), steps)


@pytest.mark.parametrize("period", [2, 3.7, 12, 50])
def test_a_wave_is_continued(period):
    wave = np.cos(2 * math.pi * np.arange(410)[:, None] / period + np.array([0, 0.4])) + np.array([5, 0])
    close(forecast_of(wave[:400], 10), wave[400:], 0.1)


def test_a_weekly_pulse_is_continued():
    pulses = (np.arange(147) % 7 == 3)[:, None] * 1.0
    close(forecast_of(pulses[:140], 7), pulses[140:], 0.06)


def test_a_series_that_persists_returns_to_its_mean_as_least_squares_says():
    rng, series = np.random.default_rng(0), [3.0]
    for _ in range(500):
        series.append(3 + 0.8 * (series[-1] - 3) + 0.2 * rng.normal())
    slope, constant = np.polyfit(series[:-1], series[1:], 1)
    expected = [series[-1]]
    for _ in range(20):
        expected.append(constant + slope * expected[-1])
    close(forecast_of(np.array(series)[:, None], 20)[:, 0], expected[1:], 1e-7)


@pytest.mark.parametrize("draw", [lambda rng, n: rng.normal(size=n), lambda rng, n: rng.random(n) < 0.3])
def test_noise_is_seldom_taken_for_a_pattern(draw):
    series = tensor(draw(np.random.default_rng(1), (300, 60, 1)))
    strays = (forecast_of(series, 3) != series.mean(1, keepdim=True)).flatten(1).any(1)
    assert strays.double().mean() <= 0.02


def test_a_new_regime_is_expected_to_stay_and_a_blow_is_not():
    old, new = [[1.0, 0]] * 50, [[0, 1.0]]
    close(forecast_of(old + new * 3, 500), new * 500, 1e-5)
    close(forecast_of(old + new, 5, changes_last=True), new, 0)
    close(forecast_of(old + new, 5), [[50 / 51, 1 / 51]], 1e-15)
    close(forecast_of(old + new + old[:1], 5, changes_last=True), [[51 / 52, 1 / 52]], 1e-15)


def test_growth_is_not_continued_beyond_what_was_seen():
    growing = 1.3 ** np.arange(40)[:, None]
    forecast = forecast_of(growing, 5000)
    assert forecast.min() >= 0 and forecast.max() == growing[-1, 0]


def test_each_replicate_has_a_model_of_its_own():
    series = np.stack([np.sin(np.arange(80)), np.random.default_rng(0).normal(size=80), np.ones(80)])[..., None]
    for alone, together in zip(series, forecast_of(series, 6), strict=True):
        close(forecast_of(alone, 6).expand(6, 1), together, 1e-9)


def test_expected_shocks_are_shocks():
    model, t = popctrl.SIR(), np.arange(60)
    gamma, w = 0.5 + 0.5 * np.sin(t), np.eye(3)[t % 3]
    scenario = popctrl.Scenario(model, popctrl.InfectionCost(model), 60, disturbance=Given(gamma, w))
    policy = popctrl.Planner(model, 60, lookahead=3, iterations=2)
    popctrl.simulate(scenario, policy)
    gamma, inflow = policy.forecast.shocks(200, with_residuals=True)
    assert inflow.min() >= 0 and gamma.max() <= 1 + 1e-12 and gamma.std() > 0.1
    close(inflow.sum(-1), gamma, 1e-12)


@pytest.mark.parametrize("more", ["", "disturbance.noise=1 replicates=20"])
@pytest.mark.slow
def test_the_planner_beats_gpc_under_a_sinusoid(more):
    costs = totals(f"experiment=lds policy=planner baselines=[gpc] comparators=[] {more}")
    assert costs["planner"] < costs["gpc"]


@pytest.mark.slow
def test_the_planner_follows_a_change_of_target():
    costs = ",".join(
        f"{{_target_:popctrl.TrackingCost,target:{aim}}}" for aim in ("[0.55,0.3,0.15]", "[0.15,0.3,0.55]")
    )
    line = "experiment=simplex_lds disturbance=none horizon=400 policy=planner baselines=[] comparators=[open_loop]"
    run = played(f"{line} cost=schedule cost.costs=[{costs}]")
    assert run.trajectories["planner"].total_cost <= 1.02 * run.comparators["open_loop"].total_cost + 1


def test_the_planner_prepares_for_a_cost_that_comes_round():
    model = popctrl.SimplexLDS(torch.eye(2), torch.eye(2), 1, 1)  # the next state is the control
    aims = [popctrl.TrackingCost(model, aim, 0) for aim in ([1, 0], [1, 0], [0, 1])]
    policy, x, paid = popctrl.Planner(model, 60, lookahead=4), tensor([1, 0]), []
    for cost in aims * 20:
        u = policy.act(x)
        policy.observe(popctrl.Step(x, u, cost, model(x, u)))
        paid.append(float(cost(x, u)))
        x = model(x, u)
    assert sum(paid[-15:]) < 0.15  # the mean cost would leave 4/9 a step


def escapements(shocks):
    """What a planner leaves of a stock in logarithms. Without further shocks, the best is sqrt(1.9) - 1 every year."""
    growth = {"y": "log(2 * s / (1 + s)) - y"}
    model = popctrl.Equations(
        {"y": 0}, {"h": [0, 0.99]}, growth, on_simplex=False, definitions={"s": "exp(y) * (1 - h)"}
    )
    cost, w = popctrl.FormulaCost(model, "-h * exp(y)", discount=0.95), np.pad(shocks, (0, 16 - len(shocks)))
    scenario = popctrl.Scenario(model, cost, 16, disturbance=Given(np.ones(16), w[:, None]))
    run = popctrl.simulate(scenario, popctrl.Planner(model, 16, nominal_cost=cost))
    return (run.states.exp() * (1 - run.controls)).flatten()[:12]


@pytest.mark.parametrize("shocks", [[-0.3], [0, -0.3], [0, 0, 0, 0.3], [-0.3, 0.002, -0.003, 0.001, 0.002]])
def test_one_shock_is_not_expected_for_ever(shocks):
    close(escapements(shocks), [math.sqrt(1.9) - 1] * 12, 2e-3)


def test_a_shock_that_comes_every_year_is_expected_from_its_second():
    close(escapements([-0.1] * 16)[2:], [math.sqrt(1.9 * math.exp(-0.1)) - 1] * 10, 2e-3)
