"""Writes `report.html`, a single file that holds its own figures and styles."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader

from popctrl.core.errors import SettingError
from popctrl.core.notes import Note, Severity
from popctrl.reporting.advice.report import AdviceReport
from popctrl.reporting.figures import formats
from popctrl.reporting.tables.cells import Table
from popctrl.reporting.tables.latex import write_latex
from popctrl.reporting.tables.summary import summary_tables
from popctrl.storage.configs import read_config
from popctrl.storage.draws import read_summary_with_draws
from popctrl.storage.files import write
from popctrl.storage.folder import CONFIG
from popctrl.storage.summary import Summary

_FIRST = "first_screen"
_FIGURES = (_FIRST, "cost", "control", "population", "regret", "ternary", "fit", "projection", "parameters", "backtest")
_TEMPLATES = Environment(loader=PackageLoader("popctrl.reporting", "."), autoescape=True, trim_blocks=True)


def _heading(figure: str) -> str:
    """Return the heading of a figure. That of a policy's own figure reads like the headings of the policy's tables."""
    return f"About {figure.removeprefix('policy_')}" if figure.startswith("policy_") else figure


def _rendered(template: str, tables: Sequence[Table], pictures: Mapping[str, bytes], **values: Any) -> str:
    images = {name: base64.b64encode(png).decode() for name, png in pictures.items()}
    return _TEMPLATES.get_template(template).render(tables=tables, images=images, heading_of=_heading, **values)


def fragment(tables: Sequence[Table], pictures: Mapping[str, bytes]) -> str:
    """Return tables and figures as HTML for a notebook's cell. Its classes keep MathJax off a user's dollar signs."""
    sections = _rendered("sections.html", tables, pictures, heading="h4")
    return f'<div class="tex2jax_ignore mathjax_ignore">\n{sections}</div>'


def write_page(
    folder: Path,
    title: str,
    tables: Sequence[Table],
    pictures: Mapping[str, bytes],
    *,
    notes: Sequence[Note] = (),
    caption: str = "",
    listings: Mapping[str, str] | None = None,
) -> None:
    """Write `report.html`. `caption` stands above the first figure, and `listings` are texts under their titles."""
    page = _rendered(
        "page.html", tables, pictures, heading="h2", title=title, notes=notes, caption=caption, listings=listings or {}
    )
    write(folder / "report.html", page)


def write_figures(folder: Path, pictures: Mapping[str, bytes]) -> None:
    for name, png in pictures.items():
        write(folder / "figures" / f"{name}.png", png)
        for suffix, content in png.vectors.items() if isinstance(png, formats.Picture) else ():
            write(folder / "figures" / f"{name}.{suffix}", content)


def write_report(folder: Path, summary: Summary, pictures: Mapping[str, bytes]) -> None:
    """Write a job's figures, its tables in LaTeX, and its `report.html`, where the gravest notes come first.

    Finished advice opens with its first screen instead.
    """
    tables = summary_tables(summary)
    write_latex(folder, tables if summary.status == "finished" else [])
    write_figures(folder, pictures)
    status = Note(f"the job is not finished. Status: {summary.status}. {summary.error or ''}", Severity.CRITICAL)
    unfinished = [status] * (summary.status != "finished")
    several = summary.results is not None and summary.results.replicates > 1
    command, config = summary.origin.command, (folder / CONFIG).read_text(encoding="utf-8", errors="replace")
    title = f"popctrl {summary.kind}: {summary.origin.title}"
    listings = {"The objects": config} if command is None else {"Repeat it": command, "Config": config}
    if summary.kind == "advise" and (report := AdviceReport.of(summary, read_config(folder))) is not None:
        _write_advice_page(folder, title, report, pictures, listings)
        return
    write_page(
        folder,
        title,
        tables[:: -1 if summary.kind == "run" else 1],
        pictures,
        notes=unfinished + sorted(summary.notes, key=lambda note: list(Severity).index(note.severity)),
        caption="Lines are means over replicates; bands run from their 10th to their 90th percentile." * several,
        listings=listings,
    )


def _write_advice_page(
    folder: Path, title: str, report: AdviceReport, pictures: Mapping[str, bytes], listings: Mapping[str, str]
) -> None:
    """Write the page of advice. The first screen of an older folder shows its projection."""
    others = dict(pictures)
    figure = others.pop(_FIRST, None) or others.pop("projection", b"")
    first = {
        "screen": report.screen,
        "figure": base64.b64encode(figure).decode(),
        "notes": report.screen.notes.warnings,
    }
    listings = {**listings, **({"Reading log": report.log} if report.log else {})}
    page = _rendered("page.html", report.details, others, heading="h2", title=title, listings=listings, **first)
    write(folder / "report.html", page)


def stored_figures(folder: Path) -> dict[str, bytes]:
    names = [*_FIGURES, *sorted(path.stem for path in (folder / "figures").glob("policy_*.png"))]
    return {name: path.read_bytes() for name in names if (path := folder / "figures" / f"{name}.png").exists()}


def rebuild_report(folder: Path, figure_format: str | None = None) -> None:
    """Write the report again from the files in the folder. A run's figures are drawn if it has none in this format."""
    summary, pictures = read_summary_with_draws(folder), stored_figures(folder)
    wanted = figure_format or formats.checked_format(summary.origin.figure_format)
    is_missing = not pictures or not all((folder / "figures" / f"{name}.{wanted}").exists() for name in pictures)
    if is_missing and summary.kind == "run" and summary.results is not None and summary.results.policies:
        from popctrl.reporting.figures.run import run_figures
        from popctrl.storage.run import load_run

        with formats.drawing_as([wanted]):
            pictures = run_figures(load_run(folder))
    elif is_missing and figure_format is not None:
        problem = f"{folder} does not hold all that its figures show, so they cannot be drawn again from it."
        raise SettingError(formats.KEY, f"{problem} Repeat its command with {formats.KEY}={wanted}.")
    write_report(folder, summary, pictures)
