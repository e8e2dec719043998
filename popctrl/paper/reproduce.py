"""Runs the paper's experiments, and writes their figures and a table of its claims into one folder."""

from collections.abc import Sequence
from pathlib import Path

from popctrl.config.compose import compose
from popctrl.core import validate
from popctrl.core.progress import Stage, during
from popctrl.core.progress_display import progress
from popctrl.core.shell import pasteable
from popctrl.paper.claims import PARTS, Claim
from popctrl.reporting import terminal
from popctrl.reporting.figures.formats import drawing_as
from popctrl.reporting.page import write_figures, write_page
from popctrl.reporting.tables.cells import PLUS_MINUS, Table
from popctrl.reporting.tables.latex import write_latex
from popctrl.storage import folder as folders
from popctrl.storage.files import write_csv
from popctrl.storage.lock import locked
from popctrl.storage.run import Run


def reproduce(folder: Path | None, only: Sequence[str], figure_format: str = "png") -> None:
    parts = [validate.choice("--only", name, PARTS) for name in dict.fromkeys(only or PARTS)]
    folder = folder or folders.claim_new("reproduce")
    claims: list[Claim] = []
    pictures: dict[str, bytes] = {}
    commands: list[str] = []
    with locked(folder), progress(Stage("", wording="{done} of {total} parts done"), bar=True) as stage:
        folders.require_unused(folder)

        def played(line: str) -> Run:
            commands.append(pasteable(["popctrl", *line.split()]))
            with during(Stage(line)):
                return compose(line.split()).play()

        for done, part in enumerate(parts):
            stage.advance(part, done, len(parts))
            with drawing_as([figure_format]):
                found, drawn = PARTS[part](played)
            write_figures(folder, drawn)
            claims, pictures = claims + found, pictures | drawn
        table = Table(
            f"{sum(claim.holds for claim in claims)} of {len(claims)} claims hold",
            ["claim", "measured", "holds"],
            [[claim.text, claim.measured, "yes" if claim.holds else "no"] for claim in claims],
            [f"{PLUS_MINUS} gives a 95% interval. A lead is a paired difference."],
            labels=3,
            name="claims",
        )
        write_csv(folder / "claims.csv", table.header, table.rows)
        write_latex(folder, [table])
        write_page(
            folder,
            "Online Control in Population Dynamics (Golowich, Hazan, Lu, Rohatgi and Sun, 2024), reproduced",
            [table],
            {name.replace("_", " "): png for name, png in pictures.items()},
            caption="Over several draws, lines are means. Their bands run from the 10th to the 90th percentile, "
            "except that those of regret against T are 95% intervals.",
            listings={"The runs": "\n".join(commands)},
        )
    print(f"Report: {folder / 'report.html'}")
    terminal.show([table])
