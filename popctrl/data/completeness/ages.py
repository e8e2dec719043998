"""The age of a count, where the newest version of its table does not fall on the end of a row.

A week's count is far more complete on the sixth day after that week than on the first. So the ages that matter are
those which the counts have in the newest version, and earlier counts are compared with them at just those ages.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from popctrl.data.filling import FillingCurve
from popctrl.data.records import Versions

SAME_AGE = 0.02  # ages that differ by less, in rows, are the same. The months of a year differ by about that
_INTERPOLATION_ERROR = 0.5  # the error of an interpolated share, over its change from the nearest known age


@dataclass(frozen=True)
class Revisions:
    """What the versions of a table have of one series.

    Attributes:
        values: each version's values, with NaN where it has none.
        times: the time of each version, in steps from the first row.
        gap: the steps from one value of the series to the next. That is a row, the unit of all ages.
    """

    values: Float[np.ndarray, "versions steps"]
    times: Float[np.ndarray, " versions"]
    gap: int

    @classmethod
    def of(cls, versions: Versions, column: int, gap: int) -> "Revisions":
        return cls(versions.values()[..., column].numpy(), np.array(versions.times or versions.rows, float), gap)

    def _since_row(self, times: Float[np.ndarray, " versions"]) -> Float[np.ndarray, "versions steps"]:
        return (times[:, None] - np.arange(self.values.shape[1])) / self.gap

    def _youngest(self) -> Float[np.ndarray, " versions"]:
        return np.where(np.isfinite(self.values), self._since_row(self.times), np.inf).min(1)

    def ages(self) -> Float[np.ndarray, "versions steps"]:
        """Return the age of each value, in rows. The youngest that any version shows is 0."""
        youngest = self._youngest().min()
        return self._since_row(self.times) - (youngest if np.isfinite(youngest) else 0)

    def whole_ages(self) -> Int[np.ndarray, "versions steps"]:
        return np.floor(self.ages() + SAME_AGE).astype(int)

    def lead(self) -> float:
        """Return by how many rows the newest count is younger than any that an earlier version shows, or else 0."""
        youngest = self._youngest()
        earlier = youngest[:-1].min(initial=np.inf)
        return max(float(earlier - youngest[-1]), 0) if np.isfinite(earlier) else 0

    def in_step_with_newest(self) -> tuple["Revisions", float]:
        """Return the versions that lie whole rows before the newest, and how far they lie from real ones on average.

        A real version that lies off those times is moved to the nearest, by interpolating each count over its versions.
        """
        back = (self.times[-1] - self.times) / self.gap
        wanted = np.unique(back.round())[::-1]
        nearest = abs(back - wanted[:, None]).argmin(1)
        distances, times = abs(back[nearest] - wanted), self.times[-1] - wanted * self.gap
        values, is_off = self.values[nearest], distances > SAME_AGE
        if is_off.any():
            values[is_off] = self._interpolated(times[is_off])
        return replace(self, values=values, times=times), float(
            (distances * is_off)[:-1].sum() / max(len(times) - 1, 1)
        )

    def _interpolated(self, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, "times steps"]:
        """Return the values at times between versions. A count is traced back to the age of the newest at most."""
        from scipy.interpolate import PchipInterpolator

        is_stated, later = np.isfinite(self.values), np.searchsorted(self.times, times)
        is_old_enough = self._since_row(times) >= self._youngest()[-1] - SAME_AGE
        is_known = is_stated[np.maximum(later - 1, 0)] & (later > 0)[:, None]
        is_known |= is_old_enough & (self.times[later] - times < self.gap)[:, None]
        is_known &= is_stated[later] & (is_stated.sum(0) > 1)
        values = np.where(is_known, self.values[later], np.nan)
        is_revised = np.fmax.reduce(self.values) > np.fmin.reduce(self.values)
        for step in np.flatnonzero(is_known.any(0) & is_revised):
            stated, known = is_stated[:, step], is_known[:, step]
            values[known, step] = PchipInterpolator(self.times[stated], self.values[stated, step])(times[known])
        return values.clip(min=0)


def at_later_ages(curve: FillingCurve, part: float) -> FillingCurve:
    """Return the curve at the ages `part`, `part + 1` and so on, where `part` is less than a row."""
    from scipy.interpolate import PchipInterpolator

    if part < SAME_AGE:
        return curve
    ages = np.arange(len(curve.shares) + 2)
    shares = PchipInterpolator(ages, [*curve.shares, 1, 1])(ages[:-2] + part)
    revision = np.interp(ages[:-2] + part, ages, [*curve.revision, 0, 0])
    moved = replace(curve, shares=tuple(shares.tolist()), revision=tuple(revision.tolist()))
    return widened(moved, min(part, 1 - part))


def widened(curve: FillingCurve, distance: float) -> FillingCurve:
    """Add to a curve's uncertainty the error of interpolating it, at `distance` rows from the nearest known age."""
    shares = np.array(curve.shares)
    error = _INTERPOLATION_ERROR * distance * abs(np.diff(shares, append=1)) / np.where(shares > 0, shares, 1)
    return replace(curve, revision=tuple(np.hypot(curve.revision, error).tolist()))
