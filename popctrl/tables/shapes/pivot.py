"""Pivoting a long table, which has a row for each time and label, to a wide one with a column for each label."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.tables import numerals
from popctrl.tables.label_hints import distinguishing_columns, selection_hint, sum_hint, versions_hint
from popctrl.tables.labels import nearly_matches, normalised_label
from popctrl.tables.table import Table

ABSENT = ("zero", "missing")  # what it can mean that a table has no row for something


@dataclass(frozen=True)
class Pivot:
    """The setting `data.pivot`: each label in the column `names` becomes a column of the cells in `values`.

    `absent` says what it means if a label has no row at a time when others have one: "zero" or "missing".
    """

    names: str | None = None
    values: str | None = None
    absent: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "Pivot":
        """Check and convert the user's setting. None gives a pivot that does nothing."""
        entries = validate.mapping("pivot", given)
        for key in entries:
            validate.choice(f"pivot.{key}", key, ("names", "values", "absent"))
        if entries.get("absent") is not None:
            validate.choice("pivot.absent", entries["absent"], ABSENT)
        return cls(**{key: None if value is None else str(value) for key, value in entries.items()})

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.names, self.values) if name is not None]


def pivot_wider(
    table: Table, pivot: Pivot, time_columns: Sequence[int], wanted: Sequence[str], omits_zeros: bool
) -> tuple[Table, str]:
    """Pivot a long table to a wide one, which begins with the time columns. Also return what was done, in words.

    Only the `wanted` labels get a column. A wanted column of the long table is kept if it has one value for each time.
    """
    import pandas as pd

    if pivot.names is None or pivot.values is None:
        raise SettingError("pivot", "needs the column of the labels and that of the numbers: {names:A,values:B}.")
    if not time_columns:
        raise SettingError("time", f"a long table needs a column of times, and {table.path} shows none. Name it.")
    names, values = table.column(pivot.names), table.column(pivot.values)
    time_ids = pd.DataFrame({k: table.texts(k) for k in time_columns}).groupby(list(time_columns), sort=False).ngroup()
    long = pd.DataFrame({"time": time_ids, "label": table.texts(names), "row": range(len(table.rows))})
    long = _merge_spellings(long)
    labels = replace(table, header=long["label"].unique().tolist())
    chosen, first_rows = _chosen_labels(labels, wanted), long.groupby("time")["row"].first().tolist()
    extra_columns = [table.column(name) for name in wanted if not labels.matches(name) and table.matches(name)]
    for index in extra_columns:
        cells = pd.Series(table.texts(index))
        differs = cells != cells.groupby(time_ids).transform("first")
        table.reject(differs.to_numpy(), index, f"it differs between the rows of one time, by {table.title(names)}")
    long = long[long["label"].isin(chosen)]
    _reject_duplicates(table, long, names, [*time_columns, names, values])
    source = long.pivot(index="time", columns="label", values="row").reindex(range(len(first_rows)), columns=chosen)
    sources = source.fillna(-1).astype(int).to_numpy().tolist()
    cells_of = table.texts(values)
    filler, remark = _absent_cell(pivot, cells_of, omits_zeros, int(source.isna().to_numpy().sum()))
    kept = [*time_columns, *extra_columns]
    copied = [table.texts(index) for index in kept]
    rows = [
        (time, [*(column[first] for column in copied), *(cells_of[row] if row >= 0 else filler for row in found)])
        for time, (first, found) in enumerate(zip(first_rows, sources, strict=True))
    ]

    def origin(time: int, column: int) -> tuple[int, str]:
        row = sources[time][column - len(kept)] if column >= len(kept) else -1
        title = table.header[kept[column] if column < len(kept) else values]
        return table.rows[row if row >= 0 else first_rows[time]][0], title

    # The labels that are not wanted stay in the header, where a message can offer them.
    header = [*(table.header[index] for index in kept), *dict.fromkeys([*chosen, *labels.header])]
    units = {**dict.fromkeys(chosen, table.units.get(table.header[values], "")), **table.units}
    wide = replace(table, header=header, rows=rows, origin=origin, units=units)
    return wide, f"{table.title(values)} is spread into a column for each {table.title(names)}{remark}"


def _chosen_labels(labels: Table, wanted: Sequence[str]) -> list[str]:
    """Return the labels that are wanted, and warn of others that nearly match one."""
    chosen = list(dict.fromkeys(labels.header[k] for name in wanted for k in labels.matches(name)))
    for other in labels.header:
        if other not in chosen and nearly_matches(other, chosen):
            warn(f"{labels.path}: rows labelled {other!r} are left out. If they belong, add that column too.")
    return chosen


def _merge_spellings(long: Any) -> Any:
    """Merge labels that differ only in case or spacing, unless two of them occur at the same time."""
    spellings = long["label"].unique().tolist()
    first = {normalised_label(label): label for label in reversed(spellings)}
    if len(first) == len(spellings):
        return long
    merged = long.assign(label=long["label"].map({label: first[normalised_label(label)] for label in spellings}))
    return long if merged.duplicated(["time", "label"]).sum() > long.duplicated(["time", "label"]).sum() else merged


def _reject_duplicates(table: Table, long: Any, names: int, known: Collection[int]) -> None:
    """Raise an error if two rows of a long table have the same time and label."""
    again = long[long.duplicated(["time", "label"])]
    if len(again):
        duplicates = long[(long["time"] == again["time"].iloc[0]) & (long["label"] == again["label"].iloc[0])]["row"]
        sharing = table.take(duplicates)
        labels = distinguishing_columns(sharing, known)
        advice = "Keep one of the two"
        if labels:
            advice = f"{selection_hint(sharing, labels, pivot=False)}. {sum_hint(sharing, labels)}"
        advice = versions_hint(sharing, labels) or advice
        sharing.fail(1, names, f"row {sharing.rows[0][0]} has this time and label too. {advice}")


def _absent_cell(pivot: Pivot, cells: list[str], omits_zeros: bool, count: int) -> tuple[str, str]:
    """Return the cell that stands for a label's missing row, and a remark for the user.

    Unless the user says otherwise, a table that writes some zeros is taken to write them all.
    """
    guess = "zero" if omits_zeros and not any(numerals.parse(cell, ".") == 0 for cell in set(cells)) else "missing"
    meaning = pivot.absent or guess
    other = "" if pivot.absent else f" (a guess; else set data.pivot.absent={'missing' if guess == 'zero' else 'zero'})"
    return "0" if meaning == "zero" else "", f"; {count} absent row(s) count as {meaning}{other}" if count else ""
