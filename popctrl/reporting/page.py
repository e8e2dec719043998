"""One HTML file that needs nothing else to be read."""

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

from popctrl.reporting import digest
from popctrl.reporting.files import write
from popctrl.reporting.folder import Summary, as_yaml, read_config


def write_page(
    folder: Path,
    title: str,
    tables: Sequence[digest.Table],
    pictures: Mapping[str, bytes],
    *,
    notes: Sequence[str] = (),
    caption: str = "",
    listings: Mapping[str, str] | None = None,
) -> None:
    from jinja2 import Environment

    template = Environment(autoescape=True, trim_blocks=True).from_string(
        files("popctrl.reporting").joinpath("page.html").read_text(encoding="utf-8")
    )
    images = {name.replace("_", " "): base64.b64encode(png).decode() for name, png in pictures.items()}
    page = template.render(
        title=title, tables=tables, images=images, notes=notes, caption=caption, listings=listings or {}
    )
    write(folder / "report.html", page)


def write_figures(folder: Path, pictures: Mapping[str, bytes]) -> None:
    for name, png in pictures.items():
        write(folder / "figures" / f"{name}.png", png)


def write_report(folder: Path, summary: Summary, pictures: Mapping[str, bytes]) -> None:
    """The figures and `report.html` of a run, a fit or advice."""
    write_figures(folder, pictures)
    unfinished = [f"Status: {summary['status']}. {summary.get('error', '')}"] * (summary["status"] != "finished")
    several = summary.get("replicates", 1) > 1
    write_page(
        folder,
        f"popctrl {summary['kind']}: {summary['title']}",
        digest.tables(summary)[:: -1 if summary["kind"] == "run" else 1],
        pictures,
        notes=unfinished + summary.get("notes", []),
        caption="Lines are means over replicates; bands run from their 10th to their 90th percentile." * several,
        listings={"Repeat it": summary["command"], "Config": as_yaml(read_config(folder))},
    )
