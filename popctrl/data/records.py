"""A table of counts, read as observations of a model's states and controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.control_set import Dials
from popctrl.core.errors import PopctrlError, SettingError, note, under
from popctrl.dynamics.base import Dynamics, checked_state, idle_control
from popctrl.tables.table import Table, read_table


@dataclass(frozen=True)
class Records:
    """One row for each step. `values` is NaN where a state was not observed, and `totals` where the whole is unknown.

    Without `are_counts`, the values are shares and each total is 1. For a model that is not `on_simplex` they are
    the states themselves, each total is 1 too, and `are_counts` says that none is negative.
    """

    times: tuple[str, ...]
    values: Float[Tensor, "rows d"]
    totals: Float[Tensor, " rows"]
    controls: Float[Tensor, "rows m"]
    are_counts: bool
    on_simplex: bool = True

    def start(self, dynamics: Dynamics) -> Float[Tensor, " d"]:
        """The whole state in the first row. Off the simplex, an unobserved state starts where the model's does."""
        return self.shares(0, None if self.on_simplex else checked_state(dynamics, "initial_state", None))

    def open_rows(self) -> Bool[Tensor, " rows"]:
        """Those that do not settle the whole state."""
        return (self.values.isnan().sum(1) > self.totals.isfinite() * self.on_simplex) | self.totals.isnan()

    def shares(self, row: int, expected: Float[Tensor, " d"] | None = None) -> Float[Tensor, " d"]:
        """The whole state in a row.

        Unobserved states divide what is left in the proportions of `expected`; without it, the
        first of them takes all. Off the simplex they are as `expected`.
        """
        seen = self.values[row].isfinite()
        if not self.on_simplex:
            return self.values[row].where(seen, 0 if expected is None else expected)
        values, total = self.values[row].nan_to_num(0), self.totals[row]
        hidden = torch.zeros_like(values) if expected is None else ~seen * expected
        if total.isnan():
            if values.sum() == 0:
                if expected is None:
                    raise PopctrlError(
                        f"the first row, {self.times[row]}, has no counts. Set data.start to a later one."
                    )
                return expected
            return hidden + (1 - hidden.sum()) * values / values.sum()
        if hidden.sum() == 0:
            hidden = (~seen & ((~seen).cumsum(0) == 1)).double()
        return values / total + ((total - values.sum()) / total).clamp(min=0) * hidden / hidden.sum().clamp(min=1e-300)


def read_records(
    dynamics: Dynamics,
    path: str | Path,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    *,
    population: float | str | None = None,
    controls: Mapping[str, str] | None = None,
    time: str | None = None,
    start: str | float | None = None,
    end: str | float | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Records:
    """Read counts or shares from a CSV, TSV or xlsx file. Each assumption is raised as a `PopctrlWarning`.

    For a model off the simplex, the cells are its states as they are.

    Args:
        columns: for each observed state, its column or the columns to add up. By default every
            state has a column of its own name.
        population: the whole, as a number or a column. States without a column hold the remainder.
        controls: the column of each control. Where the strength is fixed, the last control left out takes the rest.
        time: the column of dates or step numbers; by default the first that looks like one.
        start, end: the first and last time to keep.
        day_first, decimal, sheet: settle what the file leaves open.
    """
    if population is not None and not dynamics.on_simplex:
        raise SettingError("population", "this model's states are no shares, so each column is read as it is. Drop it.")
    states = _column_map("columns", columns, dynamics.state_names) or {name: [name] for name in dynamics.state_names}
    dials = _column_map("controls", controls, dynamics.control_names)
    counted = [column for listed in states.values() for column in listed]
    validate.names("columns", counted)
    if population is not None and not isinstance(population, str):
        validate.positive("population", population)
    whole = [population] if isinstance(population, str) else []
    if path is None:
        raise SettingError("path", "is missing. Give the table of counts, as in data.path=counts.csv.")
    table = read_table(
        path,
        [*counted, *whole, *(column for listed in dials.values() for column in listed)],
        time=None if time is None else str(time),
        start=start,
        end=end,
        day_first=None if day_first is None else validate.flag("day_first", day_first),
        decimal=None if decimal is None else validate.choice("decimal", decimal, (".", ",")),
        sheet=None if sheet is None else str(sheet),
    )
    cells = dict(zip(counted + whole, table.numbers(counted + whole, counts=True, gaps=True).T, strict=True))
    for column, numbers in cells.items():
        table.refuse((numbers < 0) & dynamics.on_simplex, column, "a count cannot be negative")
        table.refuse([np.isnan(numbers).all()], column, "this column has no numbers in the rows that are used")
        if np.isnan(numbers).any():
            lines = [str(table.rows[row][0]) for row in np.flatnonzero(np.isnan(numbers))]
            note(f"{path}: column {column!r} has {len(lines)} missing cell(s), in row {', '.join(lines[:8])}.")
    unseen = np.full(len(table.rows), np.nan)
    values = np.stack([sum(cells[c] for c in states[n]) if n in states else unseen for n in dynamics.state_names], 1)
    size = (
        cells[population]
        if isinstance(population, str)
        else None
        if population is None
        else np.full_like(unseen, population)
    )
    if whole:
        table.refuse(~(cells[whole[0]] > 0), whole[0], "the population must be a number above 0")
    if dynamics.on_simplex:
        first_columns = {name: states[name][0] for name in dynamics.state_names if name in states}
        values, totals, are_counts = _with_totals(table, values, size, first_columns)
    else:
        totals, are_counts = np.ones_like(unseen), not (values < 0).any()
    return Records(
        tuple(table.labels or map(str, range(1, len(values) + 1))),
        torch.from_numpy(values),
        torch.from_numpy(totals),
        _controls(table, dynamics, dials),
        are_counts,
        dynamics.on_simplex,
    )


def _column_map(key: str, given: object, names: Sequence[str]) -> dict[str, list[str]]:
    mapped = {}
    for name, entry in validate.mapping(key, given).items():
        listed = [entry] if isinstance(entry, str | int) else validate.sequence(f"{key}.{name}", entry, 1)
        mapped[validate.choice(key, name, names)] = [str(column) for column in listed]
    return mapped


def _with_totals(
    table: Table, values: Float[np.ndarray, "rows d"], size: Float[np.ndarray, " rows"] | None, columns: dict[str, str]
) -> tuple[Float[np.ndarray, "rows d"], Float[np.ndarray, " rows"], bool]:
    """The values, each row's whole, and whether they are counts."""
    sums, complete = np.nansum(values, 1), np.isfinite(values).all(1)
    first = next(iter(columns.values()))
    fractional = bool((np.nan_to_num(values) % 1).any())
    if fractional and np.nanmedian(np.nanmax(np.nan_to_num(values), 1)) <= 1:
        wrong = (sums > 1 + tensors.ROUNDED_SHARES) | (complete & (sums < 1 - tensors.ROUNDED_SHARES))
        table.refuse(wrong, first, f"the shares of this row sum to {sums[wrong.argmax()]:g}, not 1")
        divisor = np.where(complete | (sums > 1), sums, 1)
        if abs(divisor - 1).max() > tensors.MASS_TOLERANCE:
            note(
                f"{table.path}: rows of shares are rescaled to sum to 1; "
                f"they were off by up to {abs(divisor - 1).max():.2g}."
            )
        totals = np.ones_like(sums) if size is None else size
        return values * (totals / divisor)[:, None], totals, size is not None
    if size is None:
        if len(columns) < values.shape[1]:
            raise SettingError(
                "population", f"is needed, because only {', '.join(columns)} have columns. Give its size."
            )
        return values, np.where(complete & (sums > 0), sums, np.nan), True
    over = sums > size * (1 + 1e-9)
    if over.any():
        row = int(over.argmax())
        mapped = np.nan_to_num(values[row, np.isfinite(values).any(0)])
        problem = f"the counts of this row sum to {sums[row]:,.10g}, above the population of {size[row]:,.10g}"
        table.fail(row, list(columns.values())[int(mapped.argmax())], problem)
    short = complete & (sums < size * (1 - 1e-9))
    table.refuse(
        short, first, "every state has a column, yet this row sums to less than the population. Drop data.population"
    )
    return values, size, True


def _controls(table: Table, dynamics: Dynamics, dials: dict[str, list[str]]) -> Float[Tensor, "rows m"]:
    names, allowed = dynamics.control_names, dynamics.control_set
    with under("dynamics"):
        idle = idle_control(dynamics)
    controls = idle.repeat(len(table.rows), 1)
    if not dials:
        note(f"No control column was given: no intervention ({tensors.describe(idle, names)}) is assumed throughout.")
        return controls
    if not isinstance(allowed, Dials):  # a dial without a column stays idle
        controls.zero_()
    for name, listed in dials.items():
        controls[:, names.index(name)] = torch.from_numpy(table.numbers(listed, gaps=True).sum(1))
        table.refuse(
            controls[:-1, names.index(name)].isnan().tolist(), listed[0], "the control of this step is missing"
        )
    rest = [index for index, name in enumerate(names) if name not in dials]
    if rest and allowed.min_strength == allowed.max_strength:
        controls[:, rest[-1]] = allowed.max_strength - controls.sum(1)
    if controls[-1].isnan().any():
        note(f"{table.path}: the last row has no control yet; no intervention stands in for it.")
        controls[-1] = idle
    first = next(iter(dials.values()))[0]
    table.refuse((~allowed.contains(controls)).tolist(), first, f"a control of this model has {allowed}")
    return controls
