"""Whether a series holds counts, shares, percentages or a rate, and the whole that they are part of."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from popctrl.core import tensors
from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.data.column_spec import LEVEL
from popctrl.data.series import Series
from popctrl.data.sources import UNITS
from popctrl.data.time_alignment import Placed
from popctrl.tables import numerals

Rows = Float[np.ndarray, " rows"]
_NAMED = {
    "per_100k": re.compile(r"100[ _,.]?(k|000)(?!\d)|hundred.?thousand|1e5", re.IGNORECASE),
    "percent": re.compile(r"%|per.?cent|(?<![a-z])(pct|perc)(?![a-z])", re.IGNORECASE),
    "shares": re.compile(r"share|fraction|proportion|frequenc", re.IGNORECASE),
}
_LEAST_MEAN_COUNT = 1 / 31  # one case, in a monthly mean


@dataclass(frozen=True)
class Unit:
    """`whole` is what everyone together would be in the series' numbers, or None for counts."""

    name: str
    whole: float | None
    reason: str = ""

    @classmethod
    def of(cls, name: str, reason: str = "") -> "Unit":
        return cls(name, UNITS[name], reason)


def _has_signs(series: Series) -> bool:
    cells = series.reading.table.texts(series.column)
    return not series.is_formula and any(text.endswith("%") and numerals.is_number(text) for text in cells)


def _stated(series: Series, heeds_name: bool) -> Unit | None:
    """By the user, by the cells, or by the column's name."""
    given = series.source.unit
    if _has_signs(series):  # such cells are shares by now
        if given not in (None, "percent", "shares"):
            series.fail(0, f"has percent signs, and data.unit is {given}. Set data.unit=percent")
        return Unit("percent", 1.0)
    if given is not None:
        return Unit.of(given)
    for name, pattern in _NAMED.items():
        fits = np.nanmax(series.values) <= (UNITS[name] or 0)
        if heeds_name and not series.is_formula and fits and all(map(pattern.search, series.parts)):
            return Unit.of(name, "a guess from the name; else set data.unit")
    return None


def units_of(counted: Sequence[Series], states: int, has_population: bool) -> list[Unit]:
    """Series that nothing speaks for share one guess. It is refused where counts and shares are both plausible."""
    # In a sample of all the states only ratios count, so they may be percentages of some larger whole.
    is_a_sample = not has_population and sum(series.request.role == LEVEL for series in counted) == states
    stated = [_stated(series, not is_a_sample) for series in counted]
    open_ones = [series for series, unit in zip(counted, stated, strict=True) if unit is None]
    guess = _guess(open_ones, states, has_population) if open_ones else None
    return [unit or guess or Unit.of("counts") for unit in stated]


def _guess(series: Sequence[Series], states: int, has_population: bool) -> Unit:
    cells = np.concatenate([each.values[np.isfinite(each.values)] for each in series])
    if not (cells % 1).any():
        return Unit.of("counts")
    first, example = series[0], cells[cells % 1 != 0][0]
    is_complete = sum(each.request.role == LEVEL for each in series) == states
    is_small = max(np.nanmedian(each.values) for each in series) <= 1 and (cells.max() <= 1.5 or is_complete)
    if is_small and is_complete:
        return Unit.of("shares", "every state has a column of numbers up to 1")
    if is_small and has_population and cells[cells > 0].min() >= _LEAST_MEAN_COUNT:
        raise SettingError(
            f"{first.source.key or 'data'}.unit",
            f"{first.title} has cells such as {example:g}, which could be a mean count of people, a share of the "
            + first.source.worded("population, or a percentage. Set data.unit=counts, shares, percent or per_100k."),
        )
    name = "shares" if is_small else "counts"
    if is_small or cells.max() <= 100:
        reading = f"{100 * example:.6g}% of the population" if is_small else f"{example:g} people"
        warn(
            first.source.worded(
                f"{first.title} has no unit, and is taken as {name}: {example:g} is {reading}. "
                "If it is percent or per_100k, say so with data.unit."
            )
        )
    return Unit.of(name, "a guess; else set data.unit")


def in_one_unit(column: Placed, unit: Unit, size: Rows | None) -> Rows:
    """Counts if the population's size is known or the series holds counts, and else shares."""
    return column.values if unit.whole is None else column.values / unit.whole * (1 if size is None else size)


def totals_of_shares(columns: Sequence[Placed], shares: Float[np.ndarray, "rows d"]) -> Rows:
    """What to divide each row by, so that rounding in the table does not count."""
    sums, complete = np.nansum(shares, 1), np.isfinite(shares).all(1)
    wrong = (sums > 1 + tensors.ROUNDED_SHARES) | (complete & (sums < 1 - tensors.ROUNDED_SHARES))
    advice = "Check data.unit; with data.unit=counts and no population, only the ratios within a row are used"
    _refuse(columns, wrong, f"the shares of this row sum to {sums[wrong.argmax()]:g}, not 1. {advice}")
    divisor = np.where(complete | (sums > 1), sums, 1)
    if abs(divisor - 1).max() > tensors.MASS_TOLERANCE:
        note(
            f"{columns[0].series.reading.table.path}: rows of shares are rescaled to sum to 1; "
            f"they were off by up to {abs(divisor - 1).max():.2g}."
        )
    return divisor


def require_within(columns: Sequence[Placed], counts: Float[np.ndarray, "rows d"], size: Rows) -> None:
    sums, complete = np.nansum(counts, 1), np.isfinite(counts).all(1)
    over = sums > size * (1 + 1e-9)
    row = over.argmax()
    _refuse(
        columns,
        over,
        f"the counts of this row sum to {sums[row]:,.10g}, above the population of {size[row]:,.10g}. "
        "Check data.population; a running total goes in data.cumulative",
    )
    short = complete & (sums < size * (1 - 1e-9))
    advice = "Drop data.population, or set data.unit"
    _refuse(columns, short, f"every state has a column, yet this row sums to less than the population. {advice}")


def require_possible(arrivals: Placed, unit: Unit, size: Rows | None) -> None:
    too_many = in_one_unit(arrivals, unit, size) / arrivals.spans > (1 if size is None else size)
    _refuse(
        [arrivals], too_many, "more arrive in one step than the whole population. Check data.population and data.unit"
    )


def _refuse(columns: Sequence[Placed], wrong: np.ndarray, problem: str) -> None:
    """At the greatest cell of the first row that is wrong."""
    if wrong.any():
        step = int(wrong.argmax())
        column = max(columns, key=lambda each: np.nan_to_num(each.values[step], nan=-1))
        column.series.fail(int(column.rows[step]), problem)
