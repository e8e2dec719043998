"""The share reported, the delay, the pooling and the noise of the observation model, against independent values."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, reports_of, tensor

import popctrl
from popctrl.observations import noise
from popctrl.observations.model import ObservationModel

SIR = popctrl.SIR(0.4, 0.2, 0.1)


def expected_levels(levels, spans=None, **settings):
    """The mean reports of a trajectory whose first states are these columns."""
    rows, count = levels.shape
    model = ObservationModel(SIR, popctrl.Reports(levels=SIR.state_names[:count]))
    states, spans = torch.nn.functional.pad(levels, (0, 3 - count)), spans or [[1] * count] * rows
    return model.with_estimates(**settings).expected(states, levels[1:, :0], torch.tensor(spans))


@given(st.floats(0, 6), st.floats(0.01, 1))
def test_reports_interpolate_the_trajectory(delay, share):
    levels = tensor(np.random.default_rng(0).random((9, 1)))
    expected = share * np.interp(np.arange(9) - delay, np.arange(9), levels[:, 0])
    close(expected_levels(levels, reporting=tensor([share]), delay=tensor([delay]))[:, 0], expected, 1e-14)


def test_a_whole_delay_that_is_fitted_has_a_gradient():
    delay = tensor([2]).requires_grad_()
    expected_levels(tensor([[1], [2], [4], [8], [16]]), delay=delay)[4, 0].backward()
    close(delay.grad, [2 - 4], 0)


def test_pooling_keeps_a_tails_small_counts():
    levels = tensor([[1e9, 0], [1e-9, 1], [2e-9, 2], [4e-9, 3]])
    pooled = expected_levels(levels, [[1, 1], [1, 1], [1, 1], [3, 4]])
    close(pooled, [[1e9, 0], [1e-9, 1], [2e-9, 2], [7e-9, 6]], 0, 1e-15)


def test_a_simulation_reports_what_a_fit_expects():
    settings = {"levels": ["R"], "new": ["I"], "reporting": {"I": 0.5}, "delay": {"I": 2.25, "R": 1}}
    model, (run, reports) = ObservationModel(SIR, popctrl.Reports(**settings)), reports_of(SIR, 9, **settings)
    states, spans = run.states[0], torch.ones(9, 2).long()
    expected = model.expected(states, SIR.arrivals(states, run.controls[0])[:-1] @ model.of_new, spans)
    is_in = model.first_rows(spans)[1:] > 0
    assert reports[0, :-1].isfinite().equal(is_in)
    close(reports[0, :-1][is_in], expected[1:][is_in], 1e-15)


def test_the_variance_that_a_filter_expects_is_that_of_the_simulated_reports():
    """No one moves, so that all variance is measurement noise."""
    settings = {"levels": ["S"], "reporting": 0.4, "delay": 0.25, "dispersion": 1e-3, "error": 0.01}
    model = ObservationModel(SIR, popctrl.Reports(**settings))
    reports = reports_of(popctrl.SIR(0, 0, 0), 11, 1000, 400, **settings)[1][:, 1:]
    assert float(reports.mean()) == pytest.approx(0.36, rel=0.005)
    assert float(reports.var()) == pytest.approx(float(model.variance(0, tensor(0.36), 1000, None)), rel=0.06)


@given(st.integers(0, 5000), st.floats(0.01, 5000), st.sampled_from([0, 1e-5, 0.05, 3]))
def test_the_noise_is_scipys_negative_binomial(count, mean, dispersion):
    def law(mean):
        return (stats.nbinom, 1 / dispersion, 1 / (1 + dispersion * mean)) if dispersion else (stats.poisson, mean)

    count, mean = np.float64(count), np.float64(mean)
    (family, *at_mean), (_, *at_count) = law(mean), law(count)
    log_probability = family.logpmf(count, *at_mean)
    close(noise.log_probability(count, mean, dispersion), log_probability, 1e-7, 1e-7)
    close(noise.deviance(count, mean, dispersion), 2 * (family.logpmf(count, *at_count) - log_probability), 1e-6, 1e-7)
    close(noise.variance(mean, dispersion), family.var(*at_mean), 0, 1e-7)
