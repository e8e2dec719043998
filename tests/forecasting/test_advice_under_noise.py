"""Advice and backtests for a model with noise, on a stock whose logarithm is a random walk."""

import math
from functools import partial
from statistics import NormalDist

import numpy as np
import pytest
import torch
from support import close, tensor, write

import popctrl

SD, BANDS = 0.2, tensor([NormalDist().inv_cdf(level) for level in (0.025, 0.25, 0.5, 0.75, 0.975)])
STOCK = popctrl.with_noise(
    popctrl.Equations({"x": 1}, {"u": [0, 0.5]}, next={"x": "z * (1 - u) * x"}, parameters={"z": 1}, on_simplex=False),
    {"z": f"z * exp({SD} * normal)"},
)
EXACT = partial(popctrl.KalmanFilter, noise=0, shocks=0, outliers=0, members=10_000)


def walk(folder, rows):
    stock = np.exp(SD * np.random.default_rng(1).standard_normal(rows).cumsum())
    path = write(folder / "stock.csv", "\n".join(["x,u", *(f"{x},0" for x in stock)]))
    return popctrl.read_records(STOCK, path), stock[-1]


@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
@pytest.mark.parametrize("estimator", [None, EXACT])
def test_the_bands_and_chances_hold_the_noise(tmp_path, estimator):
    (records, now), cost = walk(tmp_path, 8), popctrl.FormulaCost(STOCK, "(u - 0.1)^2")
    limits = popctrl.Limits(STOCK, ceiling={"x": 1.3 * now})

    advice = popctrl.advise(
        STOCK, records, cost, 5, estimator=estimator, policy=lambda _: popctrl.ConstantPolicy(STOCK, [0.1])
    )
    ahead, bands = torch.arange(5.0), advice.prospects["doing_nothing"].states[..., 0]
    close(bands, now * (SD * BANDS[:, None] * ahead.sqrt()).exp(), 0, 0.05)
    close(advice.doing_nothing.states[0, :, 0], now * (SD**2 / 2 * ahead).exp(), 0, 1e-3)
    close(advice.prospects["advised"].states[..., 0], bands * 0.9**ahead, 0, 1e-4)  # the draws are the same
    passing = popctrl.advise(STOCK, records, cost, 2, limits=limits, estimator=estimator).prospects["doing_nothing"]
    assert passing.passing["x"] == pytest.approx(NormalDist().cdf(-math.log(1.3) / SD), abs=0.015)


@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
def test_advice_keeps_a_risk_that_only_the_noise_makes(tmp_path):
    records, now = walk(tmp_path, 8)
    limits = popctrl.Limits(STOCK, ceiling={"x": 1.3 * now}, risk=0.1)
    advice = popctrl.advise(STOCK, records, popctrl.FormulaCost(STOCK, "u^2"), 6, limits=limits, estimator=EXACT)
    left = (1 - advice.projection.controls[0, :-1, 0].numpy()) * np.random.default_rng(0).lognormal(0, SD, (50_000, 5))
    assert 0.04 < (left.cumprod(1).max(1) > 1.3).mean() < 0.115


@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
def test_a_backtest_forecasts_with_the_noise(tmp_path):
    found = popctrl.backtest(STOCK, walk(tmp_path, 16)[0], estimator=EXACT, ahead=[2])
    outermost = found.forecasts[2][-1, -1] / found.observed[-3]
    close(outermost.log(), [SD * 2**0.5 * NormalDist().inv_cdf(0.975)], 0.03)


def test_the_page_states_the_noise_and_the_inputs_and_does_not_offer_bands_again(cli):
    write("a.csv", "S,I,R\n900,100,0\n860,135,5\n")
    more = ["noise.beta='beta * exp(0.1 * normal)'", "inputs.theta='0.03 + time / 1000'"]
    said = cli("advise data.path=a.csv horizon=2 policy=idle figures=false", *more).out
    assert "is beta = beta * exp(0.1 * normal)." in said and "The inputs are theta = 0.03 + time / 1000." in said
    assert "have the bands doubt today's state too" in said and "get bands" not in said
