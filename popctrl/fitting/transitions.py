"""The steps of a record that can be predicted one at a time: those from a whole state to the next whole state."""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float, Int
from torch import Tensor

from popctrl.core.errors import SettingError, so_many
from popctrl.core.notes import warn
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics
from popctrl.observations.reports import Reports

_OTHER_METHOD = "or use fit.method=trajectory."


@dataclass(frozen=True)
class Transitions:
    """The whole states of a record, and the steps between them.

    Attributes:
        states: the state in each row, or NaN where the row does not give all of it.
        steps: the rows that have a whole state, as has the next row. If the records give gamma, they have that too.
    """

    records: Records
    states: Float[Tensor, "rows d"]
    steps: Int[Tensor, " n"]

    @classmethod
    def of(cls, dynamics: Dynamics, records: Records, reports: Reports) -> "Transitions":
        """Return the transitions, and warn of the steps that are left out. Refuse a record that has none."""
        if problem := one_step_obstacle(dynamics, records, reports):
            raise SettingError("method", f"one_step predicts each row from the state in the row before, but {problem}")
        states, is_usable = torch.full_like(records.values, torch.nan), _usable_steps(records)
        for row in (~records.open_rows()).nonzero().flatten().tolist():
            states[row] = records.shares(row)
        if left_out := (~is_usable).nonzero().flatten().tolist():
            warn(
                f"{len(left_out):,} of {so_many(len(is_usable), 'step')} are not fitted, the first from "
                f"{records.times[left_out[0]]}. A step needs the whole state at both its ends"
                f"{', and its gamma' * (records.gamma is not None)}."
            )
        return cls(records, states, is_usable.nonzero().flatten())

    def outcomes(self) -> Records:
        """Return the records with values only in the rows at which one of the steps ends."""
        values = torch.full_like(self.records.values, torch.nan)
        return replace(self.records, values=values.index_copy(0, self.steps + 1, self.records.values[self.steps + 1]))


def _usable_steps(records: Records) -> Tensor:
    is_whole = ~records.open_rows()
    return is_whole[:-1] & is_whole[1:] & (True if records.gamma is None else records.gamma[:-1].isfinite())


def one_step_obstacle(dynamics: Dynamics, records: Records, reports: Reports) -> str | None:
    """Return why no step of the records can be predicted by itself, with the way out, or None if some can."""
    if records.open_rows().all():
        hidden = [name for name in dynamics.state_names if name not in records.counted(dynamics)] or ["every state"]
        unseen = ", ".join(hidden[:8]) if not records.arriving else "the level of every state"
        return f"no row gives {unseen}. Name more columns in data.columns, {_OTHER_METHOD}"
    if others := [*records.arriving, *records.observables]:
        key = "data.new or data.cumulative" if records.arriving else "data.columns"
        return f"it has no use for the series of {others[0]} in {key}. Remove that series, {_OTHER_METHOD}"
    if records.is_filling:
        return f"counts that are still filling are not the state. Leave them out with data.end, {_OTHER_METHOD}"
    if not reports.is_plain:
        return f"late or partial reports are not the state. Remove observation.delay and .reporting, {_OTHER_METHOD}"
    if records.spans is not None:
        return f"the rows are means over several steps. Set data.step to the length of a row's period, {_OTHER_METHOD}"
    if not _usable_steps(records).any():
        return f"no two rows in turn give the whole state. Set data.step to the rows' spacing, {_OTHER_METHOD}"
    return None
