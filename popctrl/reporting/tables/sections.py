"""The tables of what policies say of themselves, such as a tuned rule or a predicted cost."""

from popctrl.core.report_section import SectionTable
from popctrl.reporting.tables.cells import Table, number
from popctrl.storage.results.run import Results


def _table(name: str, section: SectionTable) -> Table:
    rows = [[key, number(value)] for key, value in section.parameters.items()]
    for key, value in section.facts.items():
        rows.append([key.replace("_", " "), f"{value:,}" if isinstance(value, int) else number(value)])
    subject = ", ".join(filter(None, [name, section.member]))
    if section.header:
        rows = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in section.rows]
    header = section.header or (["name", "value"] if rows else [])
    return Table(f"About {subject}: {section.title}", header, rows, section.remarks)


def section_tables(results: Results) -> list[Table]:
    """Return a table for each section of each policy. Those of the main policy come last, next to the totals."""
    return [_table(name, section) for name, entry in reversed(results.policies.items()) for section in entry.sections]
