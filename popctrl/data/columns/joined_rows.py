"""Which rows of a joined table go with those that `data.where` keeps of the main table."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import Note, muted, note, taking_notes, warn
from popctrl.data.columns.sources import Source
from popctrl.tables.formats.frames import is_frame
from popctrl.tables.layout import Layout
from popctrl.tables.lookup import labels_in, matched_form
from popctrl.tables.sorting import SortedTable
from popctrl.tables.table import normalised_name

_SHOWN_LABELS = 4


def read_joined(source: Source, main: Source, read: Callable[[Layout], SortedTable]) -> SortedTable:
    """Read a joined table. If its own settings leave several series, it follows the main table's `where`.

    A table that is read without error keeps all its rows, unless they are added up or counted.
    """
    layout, notes = source.layout, list[Note]()
    if not (choice := _open_choice(source, main)):
        return read(layout)
    if not (layout.summed_columns or layout.line_list):
        try:
            with taking_notes(notes):
                reading = read(layout)
        except PopctrlError:
            pass  # an error that the choice does not cure is raised again below
        else:
            for each in notes:
                note(each.text, each.severity)
            return reading
    reading = read(replace(layout, where={**(layout.where or {}), **choice}))
    return replace(reading, summary=f"{reading.summary}; the choice of {' and '.join(choice)} is the main table's")


def _open_choice(source: Source, main: Source) -> dict[str, Any]:
    """Return the main table's conditions on the columns in which the joined table still has several labels."""
    choice, settled = {}, {*map(normalised_name, source.layout.where or ())}
    for name, wanted in _conditions(source, main).items():
        try:
            with muted():
                if normalised_name(name) not in settled and len(labels_in(source.layout, name)) > 1:
                    choice[name] = wanted
        except PopctrlError:  # the table has no such column, or a fault that reading it will report
            continue
    return choice


def _conditions(source: Source, main: Source) -> dict[str, Any]:
    """Return the main table's conditions that may bear on the joined table.

    None does if both read one column of one file, as the labels then tell two quantities apart. Nor does one on a
    column that the joined table adds up or spreads.
    """
    ours, theirs = ({term for spec in each.specs for term in spec.terms} for each in (source, main))
    path, main_path = source.layout.path, main.layout.path
    if ours & theirs and (path is main_path or (not is_frame(path) and str(path) == str(main_path))):
        return {}
    spread = source.layout.pivot.get("names") if isinstance(source.layout.pivot, Mapping) else None
    used = {normalised_name(str(name)) for name in [*source.layout.summed_columns, spread] if name is not None}
    return {
        str(name): each for name, each in (main.layout.where or {}).items() if normalised_name(str(name)) not in used
    }


def warn_of_other_labels(source: Source, reading: SortedTable, main: Source, main_reading: SortedTable) -> None:
    """Warn if a joined table's rows have labels that the main table's `where` leaves out, such as another region's."""
    assert reading.kept is not None and main_reading.kept is not None
    for name in _conditions(source, main):
        if len(reading.kept.matches(name)) != 1:
            continue
        ours, theirs = (dict.fromkeys(filter(None, each.texts(name))) for each in (reading.kept, main_reading.kept))
        chosen = set(map(matched_form, theirs))
        if others := [label for label in ours if matched_form(label) not in chosen]:
            found, wanted = (" or ".join(list(labels)[:_SHOWN_LABELS]) for labels in (others, theirs))
            warn(
                f"{reading.kept.path} is read where {name} is {found}, but the main table where it is {wanted}. "
                f"Unless that is meant, set data.{source.key}.where.{name} to '${{data.where.{name}}}'."
            )
