"""`load_sweep` opens a sweep's folder as DataFrames. This module does not import torch."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, so_many
from popctrl.core.notes import warn
from popctrl.reporting import page, terminal
from popctrl.reporting.sweep.analysis import Analysis
from popctrl.reporting.sweep.means import draws_sheet
from popctrl.reporting.sweep.varied_keys import VERSIONS, WHERE
from popctrl.reporting.tables.cells import Table
from popctrl.storage.folder import holds_job
from popctrl.storage.sheets import Sheet

if TYPE_CHECKING:
    from pandas import DataFrame

_FRAMES = ("results", "means", "differences", "slopes", "draws", "advice")


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A sweep's tables. A column `<name>_low` or `<name>_high` holds an end of a 95% interval, or NaN if it has none.

    Attributes:
        results: a row for each job and policy, as in `results.csv`.
        means: a row for each setting and policy, with the means over its draws.
        differences: the paired differences in total cost, within jobs and between them.
        slopes: the growth of each regret with the horizon, in a sweep over `horizon`.
        draws: a row for each setting, policy, seed and replicate.
        advice: a row for each job of `advise`, as in `advice.csv`.
    """

    results: "DataFrame"
    means: "DataFrame"
    differences: "DataFrame"
    slopes: "DataFrame"
    draws: "DataFrame"
    _tables: Sequence[Table]
    advice: "DataFrame" = field(kw_only=True)

    def to_frame(self, table: str | None = None) -> "DataFrame":
        """Return one of the DataFrames by its name, by default `results`."""
        return getattr(self, validate.choice("table", table or _FRAMES[0], _FRAMES))

    def __repr__(self) -> str:
        return terminal.as_text(self._tables)

    def _repr_html_(self) -> str:
        return page.fragment(self._tables, {})


def _frame(sheet: Sheet, keys: Sequence[str]) -> "DataFrame":
    """Return a sheet as a DataFrame, in which a varied key whose values are all numbers is a column of numbers."""
    from pandas import to_numeric

    frame = sheet.as_frame()
    for key in set(keys) & set(frame.columns):
        # A digest may look like a number, and so may a label such as 06.
        if not (key.endswith(VERSIONS) or (key.startswith(WHERE) and frame[key].str.match(r"0\d").any())):
            with suppress(ValueError, TypeError):
                frame[key] = to_numeric(frame[key])
    return frame


def load_sweep(folder: str | Path) -> Sweep:
    """Open a sweep's folder, finished or not. Nothing in it is executed or changed.

    The result has the DataFrames `results`, `means`, `differences`, `slopes`, `draws` and `advice`.
    """
    folder = Path(folder).expanduser()
    if holds_job(folder):
        raise PopctrlError(f"{folder} holds a single job, and no sweep. Open it with load_run.")
    sweep = Analysis(folder)
    if left_out := sweep.unfinished + sweep.unreadable:
        warn(f"the means leave out {so_many(len(left_out), 'job')}. The first is {left_out[0].strip()}")
    sheets = sweep.sheets() | {"draws": draws_sheet(sweep.groups, sweep.keys, sweep.measures)}
    frames = {name: _frame(sheet, [*sweep.keys, "seed"]) for name, sheet in sheets.items()}
    return Sweep(**frames, _tables=sweep.tables_with_notes())
