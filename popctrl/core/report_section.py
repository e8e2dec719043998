"""What a policy says of itself in the results: some numbers, sentences and the data of a figure.

These are plain data, so a checkpoint and a run folder can hold them. This module does not import torch.
"""

from typing import Literal

from msgspec import Struct

Values = list[float | None]  # None is a gap. JSON has no infinity or NaN, so they are read back as gaps too


class Axis(Struct, omit_defaults=True):
    """The points along one side of a panel, in ascending order."""

    label: str
    points: list[float]
    scale: Literal["linear", "log"] = "linear"


class Curves(Struct, tag="curves", omit_defaults=True):
    """A panel of lines, each with a value at every point of `x`. A vertical line stands at each of the `marks`."""

    x: Axis
    label: str  # of the vertical axis
    lines: dict[str, Values]  # by their names in the legend. The name "" is left out of it
    marks: dict[str, float] = {}
    title: str = ""


class Heatmap(Struct, tag="heatmap", omit_defaults=True):
    """A panel that shows a quantity in colour, with a row of `values` for each point of `y`.

    Panels with the same `label` share their colours. With `categories`, each value is the index of one of them.
    """

    x: Axis
    y: Axis
    label: str
    values: list[Values]
    paths: dict[str, list[tuple[float, float]]] = {}  # lines of points (x, y) on top, by their names in the legend
    categories: list[str] = []
    title: str = ""


class SectionTable(Struct, omit_defaults=True):
    """The part of a `ReportSection` that `summary.json` holds, and that the terminal and the report show as a table.

    Attributes:
        title: what the table shows. The policy's name is put before it.
        parameters: the numbers that define the policy, under the user's names for them.
        facts: other numbers, under names such as `predicted_cost`. A table shows spaces for the underscores.
        remarks: the sentences under the table.
        member: the expert of a guard that the section is about, or "" if it is about the policy itself.
        header, rows: a table of the section's own, which is shown in the place of the parameters and the facts.
    """

    title: str
    parameters: dict[str, float | None] = {}
    facts: dict[str, int | float | None] = {}
    remarks: list[str] = []
    member: str = ""
    header: list[str] = []
    rows: list[list[str | float | None]] = []


class ReportSection(SectionTable):
    """A policy's own part of the results: a table, and the `panels` of a figure."""

    panels: list[Curves | Heatmap] = []

    def table(self) -> SectionTable:
        return SectionTable(self.title, self.parameters, self.facts, self.remarks, self.member, self.header, self.rows)
