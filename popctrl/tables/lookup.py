"""Tables without a time: looking up a number for the rows that another table kept, and listing a column's labels."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from popctrl.core import validate
from popctrl.core.errors import SettingError, so_many, suggest
from popctrl.core.notes import warn
from popctrl.tables.filters import RowFilter
from popctrl.tables.formats.grid import source_name
from popctrl.tables.header import find_header, take_units
from popctrl.tables.label_hints import distinguishing_columns
from popctrl.tables.labels import normalised_label
from popctrl.tables.layout import Layout, as_list
from popctrl.tables.reader import load_rows
from popctrl.tables.shapes.sums import sum_by_time
from popctrl.tables.table import Table
from popctrl.tables.times.timeline import Timeline

LOOKUP_KEYS = ("path", "column", "by", "where", "sum_over", "sheet", "decimal")
_SHOWN_LABELS = 4


def _read_rows(layout: Layout, needed: Sequence[str], possible: Sequence[str] = (), words: Sequence[str] = ()) -> Table:
    """Return the rows that `layout.where` keeps. The first of the `needed` columns may have a row of units under it."""
    row_filter = RowFilter(layout.where)
    names = [*needed, *row_filter.wanted]
    grid, index, _ = find_header(layout.path, layout.sheet, [*names, *possible], [*row_filter.words, *words], False)
    table = Table(source_name(layout.path), grid.head[index][1], [], grid.delimiter, layout.decimal)
    used = set(map(table.column, names))
    units, count = take_units(replace(table, rows=grid.head[index + 1 :]), [table.column(needed[0])], [])
    table.units = dict(zip(table.header, units, strict=False))
    load_rows(table, grid, grid.head[index + count][0], row_filter, used)
    return table


def labels_in(layout: Layout, column: str) -> list[str]:
    """Return each label of a column once, in the order of the table, among the rows that `layout.where` keeps."""
    table = _read_rows(layout, [column], ["date", *layout.time_columns])
    cells = table.texts(column)
    if blank := cells.count(""):
        warn(f"{table.path}: {table.title(column)} is empty in {so_many(blank, 'row')}, which no job reads.")
    labels: dict[str, str] = {}
    for cell in filter(None, cells):
        labels.setdefault(normalised_label(cell), str(cell))
    return list(labels.values())


def matched_form(cell: str) -> str:
    """Return a label in the form in which two tables are matched. Codes are numbers, so 06 is 6."""
    label = normalised_label(cell).removesuffix(".0")
    return label.lstrip("0") or "0" if label.isdigit() else label


def look_up(given: Mapping[str, Any], main: Table, selecting: Sequence[str]) -> tuple[Table, str]:
    """Return a table of one row, which adds up the rows of a second table that go with `main`, and what was done.

    Args:
        given: the user's settings of the second table, which are some of `LOOKUP_KEYS`.
        main: the rows that were kept of the main table.
        selecting: the columns by which those were chosen or added up. The second table is matched by those it has.
    """
    for key in given:
        validate.choice(key, key, LOOKUP_KEYS)
    for key, meaning in (("path", "the table"), ("column", "the column of the numbers")):
        if given.get(key) is None:
            raise SettingError(key, f"is missing. It names {meaning}.")
    layout = Layout(**{key: value for key, value in given.items() if key not in ("column", "by")})
    by = given.get("by")
    pairs = dict(by) if isinstance(by, Mapping) else {name: name for name in as_list("by", by)}
    pairs = {str(ours): str(theirs) for ours, theirs in pairs.items()}
    words = {cell for name in [*pairs, *selecting] for cell in main.texts(name)}
    table = _read_rows(
        layout, [str(given["column"]), *pairs.values(), *layout.summed_columns], selecting, sorted(words)
    )
    over, said = [table.column(name) for name in layout.summed_columns], []
    # A name beside a code has nothing left to choose, and may be spelt otherwise.
    shared = {name: name for name in selecting if table.matches(name) and not _only_names(table, name, pairs.values())}
    for ours, theirs in (shared | pairs).items():
        table, labels = _matching(table, theirs, main, ours)
        over.append(table.column(theirs))
        shown = " or ".join(labels[:_SHOWN_LABELS]) + f" or {len(labels) - _SHOWN_LABELS} more" * (
            len(labels) > _SHOWN_LABELS
        )
        said.append(f"{theirs} is {shown}")
    _require_distinct(table, over, table.column(str(given["column"])))
    rows = f"the sum of {len(table.rows):,} rows" if len(table.rows) > 1 else f"row {table.rows[0][0]}"
    done = f"{table.title(str(given['column']))} of {table.path}, {rows}" + f" where {' and '.join(said)}" * bool(said)
    if len(table.rows) > 1:
        table = sum_by_time(table, Timeline([0.0] * len(table.rows), ""), list(dict.fromkeys(over)), None)[0]
    return table, done


def _only_names(table: Table, name: str, codes: Collection[str]) -> bool:
    """Return whether a column has several labels, each of which follows from the cells in the columns `codes`."""
    keys, labels = list(zip(*map(table.texts, codes), strict=True)), table.texts(name)
    return bool(keys) and len(set(labels)) > 1 and len(set(zip(keys, labels, strict=True))) == len(set(keys))


def _matching(table: Table, theirs: str, main: Table, ours: str) -> tuple[Table, list[str]]:
    """Keep the rows whose cell in `theirs` is one of the main table's in `ours`. Also return those labels."""
    wanted, codes = (
        {matched_form(cell): cell for cell in main.texts(ours)},
        list(map(matched_form, table.texts(theirs))),
    )
    for code, label in wanted.items():
        if code not in codes:
            hint = suggest(label, dict.fromkeys(filter(None, table.texts(theirs))))
            if other := _better_key(table, main, len(wanted)):
                hint = f"Both tables have {other!r}. To match them by that, set data.population.by={other}."
            raise SettingError("by", f"no row of {table.path} has {label!r} in {table.title(theirs)}. {hint}")
    return table.take(row for row, code in enumerate(codes) if code in wanted), list(wanted.values())


def _better_key(table: Table, main: Table, count: int) -> str | None:
    """Return the first column of both tables in which the main one has `count` labels, and the other has those too."""
    for name in filter(None, main.header):
        if len(table.matches(name)) == len(main.matches(name)) == 1:
            ours, theirs = (set(map(matched_form, each.texts(name))) for each in (main, table))
            if len(ours) == count and ours < theirs and "" not in ours:
                return name
    return None


def _require_distinct(table: Table, over: Sequence[int], column: int) -> None:
    """Raise an error if two rows are told apart by none of the columns `over`, so that their sum is not asked for."""
    keys = list(zip(range(len(table.rows)), *(map(matched_form, table.texts(index)) for index in over), strict=True))
    groups: dict[tuple[object, ...], list[int]] = {}
    for row, *labels in keys:
        groups.setdefault(tuple(labels), []).append(row)
    largest = max(groups.values(), key=len)
    sharing = table.take(largest)
    if len(sharing.rows) == 1:
        return
    advice = "Keep one of the two"
    if others := [table.header[index] for index in distinguishing_columns(sharing, [*over, column])]:
        advice = (
            f"The rows differ in {' and '.join(map(repr, others))}. Add them up, as in "
            f"'data.population.sum_over=[{others[-1]}]', choose among them with data.population.where, or name the "
            "column that both tables share in data.population.by"
        )
    sharing.fail(1, column, f"row {sharing.rows[0][0]} fits too. {advice}")
