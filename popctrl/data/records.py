"""What was observed of a model's states and controls, step by step."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.core.errors import PopctrlError, SettingError
from popctrl.dynamics.base import Dynamics, checked_state
from popctrl.observations.reports import Reports
from popctrl.tables.durations import Calendar


@dataclass(frozen=True)
class Arrivals:
    """Counts of those who entered the named states, within the `spans` steps that lead up to a row. NaN is missing."""

    names: tuple[str, ...]
    values: Float[Tensor, "rows k"]
    spans: Int[Tensor, "rows k"]


@dataclass(frozen=True)
class Records:
    """One row for each step. `values` is NaN where a state was not observed, and `totals` where the whole is unknown.

    Without `are_counts`, the values are shares and each total is 1. For a model that is not `on_simplex` they are
    the states themselves, each total is 1 too, and `are_counts` says that none is negative.

    Attributes:
        arrivals: the counts of new cases, if there are any, in the unit of the values.
        spans: for each value, the number of rows, ending with its own, of which it is the mean. None is 1 for all.
        step: the time from one row to the next, such as "1d", if the table tells.
        account: what was read, in words.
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

    @property
    def calendar(self) -> Calendar | None:
        """The date of each step, also beyond the last row, if the times are dates."""
        return Calendar.dated(self.times[0], self.step)

    @property
    def arriving(self) -> tuple[str, ...]:
        """The states whose arrivals are counted."""
        return () if self.arrivals is None else self.arrivals.names

    def head(self, rows: int) -> "Records":
        """The first rows."""
        cut = {name: getattr(self, name) for name in ("times", "values", "totals", "controls", "spans")}
        cut = {name: None if whole is None else whole[:rows] for name, whole in cut.items()}
        new = self.arrivals and Arrivals(self.arrivals.names, self.arrivals.values[:rows], self.arrivals.spans[:rows])
        return replace(self, **cut, arrivals=new)

    def counted(self, dynamics: Dynamics) -> list[str]:
        """The states that have a count of either kind."""
        seen = self.values.isfinite().any(0).tolist()
        levels = [name for name, is_seen in zip(dynamics.state_names, seen, strict=True) if is_seen]
        return list(dict.fromkeys([*levels, *self.arriving]))

    def start(self, dynamics: Dynamics, row: int = 0) -> Float[Tensor, " d"]:
        """The whole state in a first row. Off the simplex, an unobserved state starts where the model's does."""
        return self.shares(row, None if self.on_simplex else checked_state(dynamics, "initial_state", None))

    def as_states(self, dynamics: Dynamics, reports: Reports, at_once: bool = False) -> "Records":
        """With each level scaled up to everyone. Unless `at_once`, it is also moved to the step that it tells of."""
        if reports.is_plain and self.spans is None:
            return self
        values = self.values / reports.of_each("reporting", dynamics.state_names)
        totals, complete = self.totals, self.values.isfinite().all(1)
        if not at_once:
            lateness = reports.of_each("delay", dynamics.state_names) + (
                0 if self.spans is None else (self.spans - 1) / 2
            )
            rows, columns = values.isfinite().nonzero().T
            earlier = rows - lateness.expand_as(values)[rows, columns].round().long()
            rows, columns, earlier = (index[earlier >= 0] for index in (rows, columns, earlier))
            values = torch.full_like(values, torch.nan).index_put((earlier, columns), values[rows, columns])
        if self.on_simplex and (complete.any() or totals.isnan().any()):  # samples, whose sizes go with them
            totals = values.sum(1).where(values.sum(1) > 0, torch.nan)
        elif self.on_simplex and (over := values.nansum(1) > totals * (1 + 1e-9)).any():
            raise SettingError(
                "observation.reporting",
                f"with so few reported, the counts of {self.times[int(over.int().argmax())]} stand for more than "
                "the population. Raise it, or check data.population.",
            )
        return replace(self, values=values, totals=totals, spans=None)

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


def spelt_out(records: Records) -> tuple[Int[Tensor, "rows d"], Arrivals]:
    """The `spans` and the `arrivals`, also where the records leave them out."""
    spans = torch.ones_like(records.values).long() if records.spans is None else records.spans
    return spans, records.arrivals or Arrivals((), records.values[:, :0], spans[:, :0])
