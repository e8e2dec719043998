"""`Records`: what was observed of a model's states and controls, step by step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.core.errors import PopctrlError, SettingError
from popctrl.data.filling import Completeness
from popctrl.data.table_columns import TableColumn
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.fitted import likely_start
from popctrl.dynamics.observables import state_sums
from popctrl.observations.reports import Reports
from popctrl.tables.durations import Calendar


@dataclass(frozen=True)
class Arrivals:
    """The incidence of some states: counts of those who entered them, such as new cases.

    Attributes:
        names: the states, or groups of states, whose arrivals are counted.
        values: the counts, with NaN where a row has none.
        spans: the number of steps, ending at its row, that each count covers.
    """

    names: tuple[str, ...]
    values: Float[Tensor, "rows k"]
    spans: Int[Tensor, "rows k"]


@dataclass(frozen=True, eq=False)
class Versions:
    """The records as they were known on each date on which their table was revised, oldest first.

    Attributes:
        dates: the date of each version. The last is the one that the records themselves hold.
        rows: for each version, the last row whose period had ended by its date. That may lie beyond the records. In
            version v, row r is thus `rows[v] - r` steps old.
        read: returns the records of a version, as long as the newest. It keeps what it has made.
        length: the number of rows of the records that have these versions.
        times: the `rows` before they were rounded down, as a version may fall between two rows.
    """

    dates: tuple[str, ...]
    rows: tuple[int, ...]
    read: Callable[[int], "Records"] = field(repr=False)
    length: int
    times: tuple[float, ...] = ()

    def records(self, version: int) -> "Records":
        """Return the records as a version had them, up to its last value. Their own versions end with that one."""
        count = range(len(self.dates))[version] + 1
        known = self.read(count - 1)
        seen = all_series(known)[0][: self.length].isfinite().any(1).nonzero()
        known = known.head(int(seen.max()) + 1 if len(seen) else 1)
        return replace(known, rows_after_end=0, versions=self._first(count, len(known.times)))

    def values(self) -> Float[Tensor, "versions rows k"]:
        """Return every version's values, in the columns of `all_series`, with NaN where it had none."""
        return torch.stack([all_series(self.read(version))[0][: self.length] for version in range(len(self.dates))])

    def head(self, rows: int) -> "Versions | None":
        """Return the versions that were known before row `rows` was complete, or None if there were none."""
        count = len(self.dates) if rows >= self.length else sum(row < rows for row in self.rows)
        return self._first(count, min(rows, self.length)) if count else None

    def _first(self, count: int, length: int) -> "Versions":
        return Versions(self.dates[:count], self.rows[:count], self.read, length, self.times[:count])

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Have a pickle or a copy hold the records of each version, and not the table that they come from."""
        every = list(map(self.read, range(len(self.dates))))
        return Versions, (self.dates, self.rows, every.__getitem__, self.length, self.times)


@dataclass(frozen=True)
class Records:
    """Observations of a model, with one row for each of its steps. `read_records` makes them from a table.

    Attributes:
        times: the time of each row, as text.
        values: the level (prevalence) of each state, with NaN where it was not observed.
        totals: the size of the population or sample in each row, with NaN where it is unknown. It is 1 if the values
            are shares, or if the model is not on the simplex.
        controls: the control that was applied from each row to the next.
        are_counts: whether the values are counts and not shares. Off the simplex, it says that none is negative.
        on_simplex: whether the model's states are shares. If not, the values are the states themselves.
        arrivals: the counts of new cases (incidence), if there are any, in the unit of the values.
        spans: for each value, the number of rows, ending with its own, of which it is the mean. None means 1 for all.
        step: the time from one row to the next, such as "1d", if the table tells.
        account: a summary of what was read, in words.
        observables: the observed values of groups of states and of observables, times the row's total.
        observable_spans: as `spans`, for those of the `observables` that are means over several rows.
        gamma: the strength of the shock from each row to the next, if it was given. NaN is unknown.
        population: the size of the population in the last row, if it was given.
        columns: the name and the unit that the table has for each observed series, such as "I" or "new I".
        selection: the labels that chose the table's rows, such as a region's, by their columns.
        end_lag: the steps from a row's time to the end of the day, week or month that the time stands for.
        control_lag: the steps from a row's time to the time of a control that first acts after that row. A row of new
            cases stands for the end of its day, so the next control is dated a day later.
        versions: the same records as they were known on earlier dates, if the table has versions.
        rows_after_end: the steps from the last time that is kept to the table's own, which `data.end` has left out.
        overhang: the part of a step from the last row to the last time that is kept, as with days after a whole week.
        later_change: the step and the time of the first change of a control that a table dates after the last row.
        signals: those of the `observables` that are signals of unknown scale, such as "signal_I".
        completeness: how much of each value is in, once `with_completeness` has worked that out. The values stay as
            the table has them.
    """

    times: tuple[str, ...]
    values: Float[Tensor, "rows d"]
    totals: Float[Tensor, " rows"]
    controls: Float[Tensor, "rows m"]
    are_counts: bool
    on_simplex: bool = True
    arrivals: Arrivals | None = None
    spans: Int[Tensor, "rows d"] | None = None
    step: str | None = None
    account: str = ""
    observables: Mapping[str, Float[Tensor, " rows"]] = field(default_factory=dict, kw_only=True)
    observable_spans: Mapping[str, Int[Tensor, " rows"]] = field(default_factory=dict, kw_only=True)
    gamma: Float[Tensor, " rows"] | None = field(default=None, kw_only=True)
    population: float | None = field(default=None, kw_only=True)
    columns: Mapping[str, TableColumn] = field(default_factory=dict, kw_only=True)
    selection: Mapping[str, str] = field(default_factory=dict, kw_only=True)
    control_lag: float = field(default=0.0, kw_only=True)
    end_lag: float = field(default=0.0, kw_only=True)
    versions: Versions | None = field(default=None, kw_only=True)
    rows_after_end: float = field(default=0, kw_only=True)
    overhang: float = field(default=0.0, kw_only=True)
    signals: tuple[str, ...] = field(default=(), kw_only=True)
    completeness: Completeness | None = field(default=None, kw_only=True)
    later_change: tuple[int, str] | None = field(default=None, kw_only=True)

    @property
    def calendar(self) -> Calendar | None:
        """The date of each step, also beyond the last row, if the times are dates."""
        return Calendar.dated(self.times[0], self.step)

    @property
    def arriving(self) -> tuple[str, ...]:
        """The names of the states whose arrivals (incidence) are counted."""
        return () if self.arrivals is None else self.arrivals.names

    @property
    def has_only_signals(self) -> bool:
        """Whether signals of unknown scale are all that is observed."""
        has_others = self.arriving or len(self.observables) > len(self.signals) or self.values.isfinite().any()
        return bool(self.signals) and not has_others

    @property
    def is_filling(self) -> bool:
        """Whether some count is known to be incomplete, or liable to revision."""
        found = self.completeness
        return found is not None and bool(((found.shares != 1) | (found.log_sd > 0)).any())

    def head(self, rows: int) -> "Records":
        """Return the records of the first `rows` rows."""
        cut = {name: getattr(self, name) for name in ("times", "values", "totals", "controls", "spans", "gamma")}
        cut = {name: None if whole is None else whole[:rows] for name, whole in cut.items()}
        new = self.arrivals and Arrivals(self.arrivals.names, self.arrivals.values[:rows], self.arrivals.spans[:rows])
        for name in ("observables", "observable_spans"):
            cut[name] = {key: whole[:rows] for key, whole in getattr(self, name).items()}
        cut["completeness"] = self.completeness and self.completeness.head(rows)
        cut["rows_after_end"] = self.rows_after_end + len(self.times) - len(cut["times"])
        return replace(self, **cut, arrivals=new, versions=self.versions and self.versions.head(rows))

    def counted(self, dynamics: Dynamics) -> list[str]:
        """Return the names of the states whose level or arrivals are observed."""
        seen = self.values.isfinite().any(0).tolist()
        levels = [name for name, is_seen in zip(dynamics.state_names, seen, strict=True) if is_seen]
        return list(dict.fromkeys([*levels, *self.observables, *self.arriving]))

    def uncounted(self, dynamics: Dynamics) -> list[str]:
        """Return those of the `observables` that are no plain sums of states, and so count no individuals."""
        return [name for name in self.observables if name not in state_sums(dynamics)]

    def as_in_table(self, dynamics: Dynamics, name: str, values: Float[Tensor, " rows"]) -> Float[Tensor, " rows"]:
        """Return values of one of the `observables` without the factor of the totals, unless they are counts."""
        return values / self.totals if name in self.uncounted(dynamics) else values

    def start(self, dynamics: Dynamics, row: int = 0) -> Float[Tensor, " d"]:
        """Return the state in `row`, for use as an initial state.

        The unobserved states follow the start of the model's fit, if it has one. Otherwise the first of them takes the
        remainder on the simplex, and off it each has the model's own initial value.
        """
        is_unknown = self.on_simplex and metadata(dynamics).fitted_start is None
        return self.shares(row, None if is_unknown else likely_start(dynamics))

    def as_states(self, dynamics: Dynamics, reports: Reports, at_once: bool = False) -> "Records":
        """Return records whose levels estimate the true states, by undoing partial and late reporting.

        Each level is divided by its reporting share and its completeness. Unless `at_once` is set, it is also moved
        back to the step that it describes: by its delay, and to the middle of its period if it is a mean.
        """
        if reports.is_plain and self.spans is None and not self.is_filling:
            return self
        values = self.values / reports.of_each("reporting", dynamics.state_names)
        if self.completeness is not None:
            shares = self.completeness.shares[:, : values.shape[1]]
            values = values / shares.where(shares > 0, torch.nan)
        totals, complete = self.totals, self.values.isfinite().all(1)
        if not at_once:
            to_middle = 0 if self.spans is None else (self.spans - 1) / 2
            lateness = reports.of_each("delay", dynamics.state_names) + to_middle
            rows, columns = values.isfinite().nonzero().T
            earlier = rows - lateness.expand_as(values)[rows, columns].round().long()
            rows, columns, earlier = (index[earlier >= 0] for index in (rows, columns, earlier))
            values = torch.full_like(values, torch.nan).index_put((earlier, columns), values[rows, columns])
        if self.on_simplex and (complete.any() or totals.isnan().any()):  # each row is a sample of its own size
            totals = values.sum(1).where(values.sum(1) > 0, torch.nan)
        elif self.on_simplex and (over := values.nansum(1) > totals * (1 + 1e-9)).any():
            raise SettingError(
                "observation.reporting",
                f"divided by this share, the counts of {self.times[int(over.int().argmax())]} exceed "
                "the population. Raise the share, or check data.population.",
            )
        return replace(self, values=values, totals=totals, spans=None, completeness=None, versions=None)

    def open_rows(self) -> Bool[Tensor, " rows"]:
        """Return a mask of the rows whose observations do not determine the whole state."""
        return (self.values.isnan().sum(1) > self.totals.isfinite() * self.on_simplex) | self.totals.isnan()

    def shares(self, row: int, expected: Float[Tensor, " d"] | None = None) -> Float[Tensor, " d"]:
        """Return the whole state in a row, with its unobserved entries filled in.

        The unobserved states divide the remainder in the proportions of `expected`. Without `expected`, the first of
        them takes it all. Off the simplex they have their values in `expected`.
        """
        seen = self.values[row].isfinite()
        if not self.on_simplex:
            return self.values[row].where(seen, 0 if expected is None else expected)
        values, total = self.values[row].nan_to_num(0), self.totals[row]
        hidden = torch.zeros_like(values) if expected is None else ~seen * expected
        if total.isnan():
            if values.sum() == 0 and expected is None:
                raise PopctrlError(f"the first row, {self.times[row]}, has no counts. Set data.start to a later one.")
            if values.sum() == 0 and expected is not None:
                return expected
            return hidden + (1 - hidden.sum()) * values / values.sum()
        if hidden.sum() == 0:
            hidden = (~seen & ((~seen).cumsum(0) == 1)).double()
        return values / total + ((total - values.sum()) / total).clamp(min=0) * hidden / hidden.sum().clamp(min=1e-300)


def all_series(records: Records) -> tuple[Float[Tensor, "rows k"], Int[Tensor, "rows k"]]:
    """Return the values and the spans of all series side by side: the states, the observables, then the arrivals."""
    levels = torch.column_stack([records.values, *records.observables.values()])
    spans = torch.ones_like(levels).long()
    spans[:, : records.values.shape[1]] = 1 if records.spans is None else records.spans
    for column, name in enumerate(records.observables, records.values.shape[1]):
        spans[:, column] = records.observable_spans.get(name, 1)
    arrivals = records.arrivals or Arrivals((), levels[:, :0], spans[:, :0])
    return torch.cat([levels, arrivals.values], 1), torch.cat([spans, arrivals.spans], 1).clamp(min=1)


def completeness_of(records: Records) -> tuple[Float[Tensor, "rows k"], Float[Tensor, "rows k"]]:
    """Return the share of each value of `all_series` that is in, and its relative standard deviation."""
    if records.completeness is not None:
        return records.completeness.shares, records.completeness.log_sd
    zeros = torch.zeros_like(all_series(records)[0])
    return zeros + 1, zeros
