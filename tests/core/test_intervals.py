"""Intervals against SciPy and against their own coverage."""

import math

import numpy as np
import pytest
from scipy import stats
from support import played

from popctrl.core.intervals import estimate, log_log_slope, paired


def sample(values):
    """A table of seeds by replicates as a sample."""
    return {draw: float(value) for draw, value in np.ndenumerate(np.atleast_2d(values))}


def test_a_paired_interval_is_that_of_the_paired_t_test_on_the_shared_draws():
    first, second = np.random.default_rng(0).normal(size=(2, 9))
    found = estimate(paired(sample(first), dict(reversed(sample(second[:6]).items()))))
    assert (found.low, found.high) == pytest.approx(stats.ttest_rel(first[:6], second[:6]).confidence_interval())
    assert found.draws == 6 and not paired({(0, 0): 1.0}, {(1, 0): 1.0})


def test_equal_draws_are_no_evidence():
    assert estimate(sample([0.1 + 0.2, 0.3, 0.3])).is_constant and not estimate(sample([1])).is_constant
    varying = np.array([1e3, 2e3, 3.7e3]) / 7
    assert estimate(paired(sample(varying + 0.1), sample(varying))).is_constant
    assert estimate(paired(sample([5, 5, 5]), sample([4, 4 + 1e-9, 4]))).is_constant  # searches from other starts
    assert estimate(paired(sample(varying + np.array([1e-6, 2e-6, 3e-6])), sample(varying))).half


def test_a_draw_that_is_not_finite_is_never_dropped():
    for bad in (math.nan, math.inf):
        assert math.isnan(estimate(paired(sample([1, 2, bad]), sample([0, 0, 0]))).mean)
    assert estimate(sample([1e200, 3e200])).half == pytest.approx(12.7062e200, rel=1e-5)


def test_replicates_are_pooled_unless_an_f_test_tells_their_seeds_apart():
    rng = np.random.default_rng(1)
    for _ in range(100):
        values = rng.normal(size=(3, 4)) + rng.normal(size=(3, 1))
        found, differ = estimate(sample(values)), stats.f_oneway(*values).pvalue < 0.05
        units = values.mean(1) if differ else values.ravel()
        assert found.by_seed == differ and found.draws == 12
        assert (found.low, found.high) == pytest.approx(stats.ttest_1samp(units, 0).confidence_interval())


@pytest.mark.parametrize("shared", [0, 0.3, 1, 5])
def test_intervals_cover_when_a_seed_sets_something_that_its_replicates_share(shared):
    rng = np.random.default_rng(2)
    found = [estimate(sample(rng.normal(size=(8, 4)) + shared * rng.normal(size=(8, 1)))) for _ in range(1000)]
    assert 900 <= sum(each.low <= 0 <= each.high for each in found) <= 990


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_a_slopes_interval_covers_however_the_horizons_are_correlated(correlation):
    rng, horizons, covered = np.random.default_rng(3), np.array([100, 200, 800, 1600]), 0
    for _ in range(1000):
        noise = correlation**0.5 * rng.normal(size=8) + (1 - correlation) ** 0.5 * rng.normal(size=(4, 8))
        regrets = horizons[:, None] ** 0.5 * (1 + 0.3 * noise)
        found = log_log_slope(dict(zip(horizons.tolist(), map(sample, regrets), strict=True)))
        covered += found.low <= 0.5 <= found.high
    assert 920 <= covered <= 980
    assert found.mean == pytest.approx(np.polyfit(np.log(horizons), np.log(regrets.mean(1)), 1)[0])


def test_a_slope_needs_means_above_0_and_its_interval_shared_draws():
    assert log_log_slope({1: sample([1, -2]), 4: sample([1, 2])}) is None
    apart = log_log_slope({1: {(0, 0): 1, (0, 1): 3}, 4: {(1, 0): 3, (1, 1): 5}})
    assert (apart.mean, apart.half, apart.draws) == (pytest.approx(0.5), None, 0)


@pytest.mark.slow
def test_paired_intervals_of_real_runs_cover_in_90_to_99_of_100_trials():
    """Each trial is a run of 8 replicates with a seed of its own. The truth comes from 4,000 other draws."""
    line = "experiment=simplex_lds horizon=30 comparators=[] baselines=[{gpc_simplex:{memory:2}},uniform]"
    truth = played(f"{line} replicates=4000 seed=1000").to_frame("differences").difference
    trials = [played(f"{line} replicates=8 seed={seed}").to_frame("differences") for seed in range(100)]
    covered = sum(((each.difference_low <= truth) & (truth <= each.difference_high)).astype(int) for each in trials)
    assert len(covered) == 3 and covered.between(90, 99).all(), covered


def test_seeds_whose_means_agree_by_chance_do_not_narrow_the_interval():
    sample = {(0, 0): 1.0, (0, 1): 3.0, (0, 2): 2.0, (1, 0): 2.5, (1, 1): 1.5, (1, 2): 2.001}
    assert estimate(sample, by_seed=True).half == estimate(sample).half > 0.5
