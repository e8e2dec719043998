"""Converts series to the one unit of the records, and checks them against the size of the population."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int

from popctrl.core import tensors
from popctrl.core.notes import note
from popctrl.data.alignment.aligned_series import AlignedSeries
from popctrl.data.columns.series import Values
from popctrl.data.records import Arrivals
from popctrl.dynamics.base import Dynamics

StateTable = Float[np.ndarray, "rows d"]


def levels_of(
    dynamics: Dynamics, levels: Sequence[AlignedSeries], sizes: Values | None, rows: int
) -> tuple[StateTable, Values, Int[np.ndarray, "rows d"]]:
    """Return the `values`, `totals` and `spans` of the records. `sizes` is the population at each step, if known."""
    are_shares = bool(levels) and all(level.series.unit.whole is not None for level in levels)
    values = np.full((rows, len(dynamics.state_names)), np.nan)
    spans, totals = np.ones(values.shape, int), np.ones(rows) if sizes is None else sizes
    for level in levels:
        state = dynamics.state_names.index(level.series.spec.name)
        values[:, state], spans[:, state] = _converted(level, None if are_shares else sizes), level.spans
    if are_shares:
        values *= (totals / _row_sums(levels, values))[:, None]
    elif sizes is not None:
        _require_within_population(levels, values, sizes)
    elif levels and dynamics.on_simplex:  # each row is a sample of its own size
        totals = np.where(values.sum(1) > 0, values.sum(1), np.nan)
    return values, totals, spans


def level_of_sum(column: AlignedSeries, sizes: Values | None, on_simplex: bool) -> Values:
    """Return the level of a sum of states in the records' unit. Raise an error if it exceeds the whole population."""
    values = _converted(column, sizes)
    too_many = (values > (1 if sizes is None else sizes) * (1 + 1e-9)) & on_simplex
    _reject([column], too_many, "this is more than the whole population. Check data.population and data.unit")
    return values


def arrivals_of(dynamics: Dynamics, columns: Sequence[AlignedSeries], sizes: Values | None) -> Arrivals:
    """Return the `arrivals` of the records. Raise an error if more than the whole population arrives in one step."""
    values = [_converted(column, sizes) for column in columns]
    for column, counts in zip(columns, values, strict=True):
        too_many = (counts / column.spans > (1 if sizes is None else sizes)) & dynamics.on_simplex
        advice = "Check data.population and data.unit"
        _reject([column], too_many, f"more arrive in one step than the whole population. {advice}")
    names, spans = tuple(column.series.spec.name for column in columns), [column.spans for column in columns]
    return Arrivals(names, torch.from_numpy(np.stack(values, 1)), torch.from_numpy(np.stack(spans, 1)))


def _converted(column: AlignedSeries, sizes: Values | None) -> Values:
    """Return a series as counts if it holds counts or the population's size is known, and otherwise as shares."""
    whole = column.series.unit.whole
    return column.values if whole is None else column.values / whole * (1 if sizes is None else sizes)


def _row_sums(columns: Sequence[AlignedSeries], shares: StateTable) -> Values:
    """Return the number by which to divide each row of shares, to undo the rounding in the table."""
    sums, complete = np.nansum(shares, 1), np.isfinite(shares).all(1)
    wrong = (sums > 1 + tensors.ROUNDED_SHARES) | (complete & (sums < 1 - tensors.ROUNDED_SHARES))
    advice = "Check data.unit; with data.unit=counts and no population, only the ratios within a row are used"
    _reject(columns, wrong, f"the shares of this row sum to {sums[wrong.argmax()]:g}, not 1. {advice}")
    divisor = np.where(complete | (sums > 1), sums, 1)
    if (error := abs(divisor - 1).max()) > tensors.MASS_TOLERANCE:
        path = columns[0].series.table.path
        note(f"{path}: rows of shares are rescaled to sum to 1; they were off by up to {error:.2g}.")
    return divisor


def _require_within_population(columns: Sequence[AlignedSeries], counts: StateTable, sizes: Values) -> None:
    """Raise an error if a row's counts exceed the population, or cover every state and fall short of it."""
    sums, complete = np.nansum(counts, 1), np.isfinite(counts).all(1)
    over = sums > sizes * (1 + 1e-9)
    row = over.argmax()
    problem = f"the counts of this row sum to {sums[row]:,.10g}, above the population of {sizes[row]:,.10g}"
    _reject(columns, over, f"{problem}. Check data.population; a running total goes in data.cumulative")
    short = complete & (sums < sizes * (1 - 1e-9))
    advice = "Drop data.population, or set data.unit"
    _reject(columns, short, f"every state has a column, yet this row sums to less than the population. {advice}")


def _reject(columns: Sequence[AlignedSeries], wrong: np.ndarray, problem: str) -> None:
    """Raise an error at the greatest cell of the first step that the mask `wrong` marks, if there is one."""
    if wrong.any():
        step = int(wrong.argmax())
        column = max(columns, key=lambda each: np.nan_to_num(each.values[step], nan=-1))
        column.series.fail(int(column.rows[step]), problem)
