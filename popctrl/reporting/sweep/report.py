"""Writes the tables, the figures and the report of a sweep. This module does not import torch."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from popctrl.reporting.figures import formats
from popctrl.reporting.page import write_figures, write_page
from popctrl.reporting.sweep.analysis import Analysis
from popctrl.reporting.sweep.groups import grouped
from popctrl.reporting.sweep.rows import REGRET, heading
from popctrl.reporting.sweep.varied_keys import VERSIONS
from popctrl.reporting.tables.cells import Table
from popctrl.reporting.tables.latex import write_latex
from popctrl.storage.files import slug

Chart = tuple[str, str, bytes]  # the name of a figure's file, its title and its picture
_CAPTION = "Where the keys form a grid, small marks are the settings of the other keys, and large ones their mean."


def _regret_charts(sweep: Analysis) -> Iterator[Chart]:
    """Yield a figure of regret against the horizon for each comparator."""
    for comparator, curves in sweep.slopes.curves().items():
        from popctrl.reporting.figures.growth import regret_against_horizon

        measure = heading(REGRET + comparator)
        picture = regret_against_horizon({"": curves}, measure)
        yield REGRET + slug(comparator), f"{measure} against the horizon, with 95% bands", picture


def _key_charts(sweep: Analysis) -> Iterator[Chart]:
    """Yield a figure of the first measure against each varied key. The seed has one only if nothing else varies."""
    from popctrl.reporting.sweep.figures import Point, against

    keys, measure = sweep.keys or list(sweep.rows[0].varied), sweep.measures[0]
    points = [
        Point(group.setting, group.policy, found.mean, found.half, group.breaks_limits)
        for group in (sweep.groups if sweep.keys else grouped(sweep.rows, keys))
        if (found := group.estimate(measure))
    ]

    def by_version(point: Point, key: str) -> Point:
        """Give each version of a plugin or a file a line of its own, as a line is a mean over the other keys."""
        digests = [value for name, value in point.setting.items() if name != key and name.endswith(VERSIONS)]
        return replace(point, policy=" ".join([point.policy, *digests]).strip())

    for key in keys if points else ():
        picture = against(key, heading(measure), [by_version(point, key) for point in points])
        yield slug(key), f"{heading(measure)} against {key}", picture


def _place_charts(sweep: Analysis) -> Iterator[Chart]:
    """Yield a figure of each place's reproduction number, in a sweep of advice over places."""
    known = [each for each in sweep.decisions.advised if math.isfinite(each.reproduction[0])]
    if known and sweep.decisions.are_places:
        from popctrl.reporting.sweep.figures import reproduction_numbers

        picture = reproduction_numbers([(", ".join(each.labels), each.reproduction) for each in known])
        yield "reproduction_number", "The reproduction number, with its 95% band", picture


def _write_sheets(folder: Path, sweep: Analysis, tables: Sequence[Table]) -> None:
    """Write each table that has rows as CSV and as LaTeX. An earlier report's files of the others are out of date."""
    for name, sheet in sweep.sheets().items():
        if sheet.rows:
            sheet.write(folder / f"{name}.csv")
        else:
            (folder / f"{name}.csv").unlink(missing_ok=True)
        if name != "results" and all(table.name != name for table in tables):
            (folder / f"{name}.tex").unlink(missing_ok=True)
    write_latex(folder, tables)


def _write_bands(folder: Path, sweep: Analysis) -> None:
    from popctrl.reporting.sweep.bands import write_bands  # TensorBoard's modules would slow every verb's start

    write_bands(folder, [group for group in sweep.groups if len(group.rows) > 1 and group.run_results is not None])


def report_sweep(folder: Path, figure_format: str | None = None) -> tuple[list[Table], int]:
    """Write the sweep's files. Return its tables and the count of unfinished jobs.

    The figures come in `figure_format`, in the jobs' formats, and in those that the folder has, which so stay current.
    """
    sweep = Analysis(folder)
    tables, origins = sweep.tables_with_notes(), [job.summary.origin for job in sweep.jobs]
    _write_sheets(folder, sweep, tables)
    _write_bands(folder, sweep)
    wanted = [figure_format or "png", *(origin.figure_format for origin in origins), *formats.formats_in(folder)]
    with formats.drawing_as(map(formats.checked_format, wanted)):
        charts = list(_place_charts(sweep))
        if sweep.measures and not sweep.decisions.are_places:
            charts += [*_key_charts(sweep), *_regret_charts(sweep)]
    write_figures(folder, {name: picture for name, _, picture in charts})
    commands = dict.fromkeys(command for origin in origins if (command := origin.sweep_command or origin.command))
    write_page(
        folder,
        f"popctrl sweep: {folder.resolve().name}",
        sweep.tables(),
        {title: picture for _, title, picture in charts},
        notes=sweep.notes(),
        caption=_CAPTION * (len(sweep.keys) > 1 and not sweep.decisions.are_places),
        listings={"Repeat it": "\n".join(commands)} if commands else {},
    )
    return tables, len(sweep.unfinished)
