"""A delay that is a distribution: its mean, its draws, and the filter and the fit under it."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, tensor

import popctrl
from popctrl.core.errors import SettingError
from popctrl.observations.model import ObservationModel
from popctrl.simulation.reporter import Reporter

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
SIR, SHARES = popctrl.SIR(0.35, 0.1, 0), [0, 0.1, 0.2, 0.4, 0, 0.3]


def epidemic(steps):
    """The states of the SIR, and the infections of each step."""
    states = popctrl.roll_out(SIR, tensor([0.998, 0.002, 0]), tensor([[0.0, 1.0]]).expand(steps, -1))
    return states, -states[:, 0].diff()


@given(st.lists(st.integers(0, 9), min_size=1, max_size=6).filter(sum))
def test_the_mean_is_a_convolution(odds):
    shares, states = np.array(odds) / sum(odds), tensor(np.random.default_rng(0).random((12, 3)))
    model = ObservationModel(SIR, popctrl.Reports(0.5, {"I": shares.tolist(), "R": 1.5}, levels=["I", "R"]))
    spans = torch.ones(12, 2, dtype=torch.long)
    found, is_in = model.expected(states, states[1:, :0], spans), model.first_rows(spans) >= 0
    assert int(is_in[:, 0].int().argmax()) == np.flatnonzero(shares)[-1]
    for k, weights in enumerate([shares, [0, 0.5, 0.5]]):
        close(found[is_in[:, k], k], 0.5 * np.convolve(states[:, k + 1], weights)[:12][is_in[:, k]], 1e-14)


def test_draws_have_that_mean_and_the_variance_of_independent_delays():
    model = ObservationModel(SIR, popctrl.Reports(0.8, SHARES, new=["I"]))
    reporter, arrivals = Reporter(model, 1000, 0), tensor([[0, 0.2, 0]]).expand(6000, -1)
    reports = [reporter(t, arrivals, arrivals).values[:, 0] for t in range(1, 8)]
    assert [bool(each.isnan().all()) for each in reports] == [True] * 5 + [False] * 2
    chances = 0.8 * np.array(SHARES)
    variance = 200 * (chances * (1 - chances)).sum() / 1000**2
    assert float(model.variance(0, tensor(0.16), 1000, None)) == pytest.approx(variance, rel=1e-12)
    assert float(reports[-1].mean()) == pytest.approx(0.16, rel=0.003)
    assert float(reports[-1].var()) == pytest.approx(variance, rel=0.06)


def test_two_neighbouring_steps_draw_what_a_fraction_does():
    states = epidemic(6)[0].unsqueeze(1)
    reporters = [Reporter(ObservationModel(SIR, popctrl.Reports(0.5, d)), 10_000, 1) for d in (1.25, [0, 0.75, 0.25])]
    for t in range(1, 7):
        one, other = (reporter(t, states[t], None).values.nan_to_num(-1) for reporter in reporters)
        assert one.equal(other)


def test_the_filter_and_the_fit_undo_it():
    (states, new), seen = epidemic(30), popctrl.Reports(delay=SHARES)
    table = pd.DataFrame({"day": np.arange(1, 31), "cases": 1e6 * np.convolve(new, SHARES)[:30]})
    guess = popctrl.SIR(0.25, 0.1, 0)
    records = popctrl.read_records(guess, table, new={"I": "cases"}, population=1e6)
    fitted = popctrl.fit(guess, records, ["beta"], likelihood="poisson", observation=seen)
    assert float(fitted.parameters["beta"]) == pytest.approx(0.35, rel=1e-5)
    estimator = popctrl.KalmanFilter(guess, popctrl.Reports(delay=SHARES, new=["I"]), 1e6, {"beta": 0.4}, noise=0)
    estimator.reset(states[:1])
    for t, count in enumerate(table.cases):
        estimator.update(tensor([[0.0, 1.0]]), popctrl.Report(tensor([[count / 1e6 if t >= 5 else np.nan]])))
    close(estimator().state[0], states[-1], 0, 0.02)
    with pytest.raises(SettingError, match="taken as known"):
        popctrl.fit(guess, records, ["delay"], observation=seen)


def test_a_run_refuses_completeness_and_names_the_way_out():
    with pytest.raises(SettingError, match=r"observation\.delay as a distribution"):
        popctrl.Scenario(SIR, popctrl.InfectionCost(SIR), 5, observation=popctrl.Reports(completeness=[0.5]))
