"""Means, paired differences and log-log slopes, with 95% Student intervals. This module does not import torch.

A draw is one realisation of a problem's shocks and costs, and is named by its seed and its replicate. A sample maps
draws to numbers, so no draw can count twice, and two samples are paired by their keys.

>>> ours, theirs = {(0, 0): 11.0, (0, 1): 22.0, (0, 2): 33.0}, {(0, 0): 12.0, (0, 1): 23.5, (0, 2): 34.0}
>>> gap = estimate(paired(ours, theirs))
>>> round(gap.mean, 2), round(gap.half, 2), round(estimate(ours).half, 2)
(-1.17, 0.72, 27.33)
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

Draw = tuple[int, int]  # a seed and a replicate
Sample = Mapping[Draw, float]
WRITTEN_OUT = 1e12  # a greater number is printed with an exponent
_ROUNDING = 1e-12  # numbers that differ by a smaller share are the same
_SEARCH_NOISE = 1e-6  # the share by which searches from different random starts may end apart
_ENOUGH_EVENTS = 30  # with so many draws that differ from the commonest number, a sample is not called sparse


def significant(value: float, digits: int) -> str:
    """Format a number with so many significant digits. One that is large, but under 1e12, is written out.

    >>> significant(4_876_543.2, 3), significant(0.012345, 2), significant(4.2e15, 3)
    ('4,880,000', '0.012', '4.2e+15')
    """
    text = f"{value:.{digits}g}"
    return f"{float(text):,.0f}" if "e+" in text and abs(float(text)) < WRITTEN_OUT else text


@dataclass(frozen=True)
class MeanEstimate:
    """A mean over so many draws, and half the width of its 95% interval.

    `half` is None if the draws are no evidence of the error: there is only one, they are all the same, or one is not
    finite. `by_seed` says that each seed's mean counted as one observation, and not each of its replicates.
    `is_sparse` says that most draws gave one number, as under rare shocks. Such an interval often misses.
    """

    mean: float
    half: float | None
    draws: int
    by_seed: bool = False
    is_sparse: bool = False

    @property
    def low(self) -> float:
        return math.nan if self.half is None else self.mean - self.half

    @property
    def high(self) -> float:
        return math.nan if self.half is None else self.mean + self.half

    @property
    def is_constant(self) -> bool:
        """Whether several draws all gave the same number."""
        return self.draws > 1 and self.half is None and math.isfinite(self.mean)


def _mean(values: Collection[float]) -> float:
    return sum(values) / len(values)


def _deviation(values: Collection[float]) -> float:
    """Return the sample standard deviation. `hypot` does not overflow where a sum of squares would."""
    mean = _mean(values)
    return math.hypot(*(value - mean for value in values)) / math.sqrt(len(values) - 1)


def _spread(values: Collection[float]) -> float:
    return max(values) - min(values)


def from_standard_error(mean: float, error: float, count: int) -> MeanEstimate:
    """Return the estimate of a mean of `count` independent numbers that has this standard error."""
    if not error > _ROUNDING * abs(mean):
        return MeanEstimate(mean, None, count)
    from scipy.special import stdtrit

    return MeanEstimate(mean, float(stdtrit(count - 1, 0.975)) * error, count)


def _seeds_differ(seeds: Collection[list[float]]) -> bool:
    """Return whether the seeds' means differ by more than their replicates explain, by an F test at the 5% level."""
    from scipy.special import fdtri

    values = [value for each in seeds for value in each]
    mean, between_df, within_df = _mean(values), len(seeds) - 1, len(values) - len(seeds)
    between = math.hypot(*(math.sqrt(len(each)) * (_mean(each) - mean) for each in seeds))
    within = math.hypot(*(math.sqrt(len(each) - 1) * _deviation(each) for each in seeds if len(each) > 1))
    return between > within * math.sqrt(fdtri(between_df, within_df, 0.95) * between_df / within_df)


def estimate(sample: Sample, by_seed: bool = False) -> MeanEstimate:
    """Return the mean of a sample, with its interval.

    A seed may set something that all its replicates share, such as a random system. They are then not independent,
    and the interval is over the seeds' means. That is so if `by_seed` says it, or if the sample shows it.
    """
    values = list(sample.values())
    if not all(map(math.isfinite, values)):
        return MeanEstimate(math.nan, None, len(values))
    if _spread(values) <= _ROUNDING * max(map(abs, values)):
        return MeanEstimate(_mean(values), None, len(values))
    seeds = defaultdict(list)
    for (seed, _), value in sample.items():
        seeds[seed].append(value)
    by_seed = 1 < len(seeds) < len(values) and (by_seed or _seeds_differ(seeds.values()))
    units = [_mean(each) for each in seeds.values()] if by_seed else values
    found, pooled = (
        from_standard_error(_mean(each), _deviation(each) / math.sqrt(len(each)), len(each)) for each in (units, values)
    )
    # A few seeds' means may agree by chance, but what replicates share cannot make their mean more certain.
    found = replace(found, half=max(found.half or 0, pooled.half or 0) or None)
    size = max(map(abs, values))
    commonest = max(Counter(round(value / size, 10) for value in values).values())
    is_sparse = 2 * commonest > len(values) > 2 and len(values) - commonest < _ENOUGH_EVENTS
    return replace(found, draws=len(values), by_seed=by_seed, is_sparse=is_sparse)


def paired(first: Sample, second: Sample) -> Sample:
    """Return `first` minus `second` on each draw that both have. The result is empty if they share none.

    Differences that vary only by rounding are made equal, so that they get no interval. Where one side is the same in
    every draw, so are those that vary only as the ends of a search do.
    """
    gaps = {draw: first[draw] - second[draw] for draw in first if draw in second}
    if not gaps or not all(map(math.isfinite, gaps.values())):
        return gaps
    sides = [[side[draw] for draw in gaps] for side in (first, second)]
    size = max(abs(value) for side in sides for value in side)
    noise = _SEARCH_NOISE if min(map(_spread, sides)) <= _ROUNDING * size else _ROUNDING
    if _spread(gaps.values()) > noise * size:
        return gaps
    mean = _mean(gaps.values())
    return dict.fromkeys(gaps, mean if abs(mean) > _ROUNDING * size else 0.0)


def log_log_slope(samples: Mapping[int, Sample], by_seed: bool = False) -> MeanEstimate | None:
    """Return the least-squares slope of log(mean) against log(horizon), or None unless every mean is above 0.

    `samples` has a sample for each of at least two horizons. Only the draws that all of them share are used. If there
    are none, the slope is that of the samples' own means, and has 0 draws and no interval.

    The interval is by the delta method. The slope is sum_j w_j log(m_j), so a draw with the values r_j moves it by
    sum_j w_j (r_j / m_j - 1). That sum is taken within each draw, which allows for any correlation between horizons.
    """
    shared = [draw for draw in next(iter(samples.values())) if all(draw in each for each in samples.values())]
    means = {horizon: _mean([each[draw] for draw in shared or each]) for horizon, each in samples.items()}
    if not all(0 < mean < math.inf for mean in means.values()):
        return None
    centre = _mean([math.log(horizon) for horizon in samples])
    squares = sum((math.log(horizon) - centre) ** 2 for horizon in samples)
    weights = {horizon: (math.log(horizon) - centre) / squares for horizon in samples}
    slope = sum(weight * math.log(means[horizon]) for horizon, weight in weights.items())
    if not shared:
        return MeanEstimate(slope, None, 0)
    moves = {draw: sum(w * (samples[j][draw] / means[j] - 1) for j, w in weights.items()) for draw in shared}
    if _spread(moves.values()) <= _ROUNDING:
        return MeanEstimate(slope, None, len(shared))
    return replace(estimate(moves, by_seed), mean=slope)
