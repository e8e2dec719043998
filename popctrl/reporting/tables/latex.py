"""Writes tables as LaTeX, for the package booktabs. Users' text stays text."""

import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from popctrl.reporting.tables.cells import PLUS_MINUS, Table
from popctrl.storage.files import write

_SPECIAL = {letter: f"\\{letter}" for letter in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
}
# The Greek letters that LaTeX has commands for. Unicode spells lambda without its b.
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi"
_SPECIAL |= {
    unicodedata.lookup(f"GREEK {case} LETTER {name.replace('lambda', 'lamda')}"): f"$\\{spelt(name)}$"
    for case, names, spelt in (("SMALL", _GREEK, str.lower), ("CAPITAL", _CAPITALS, str.title))
    for name in (*names.split(), "omega")
}
_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"


def escaped(text: str) -> str:
    """Return LaTeX that prints `text` on one line."""
    return re.sub("-(?=-)", "-{}", "".join(_SPECIAL.get(letter, letter) for letter in " ".join(text.split())))


def _rounded(mean: float, half: float) -> str:
    """Return a mean and its interval, both rounded at the interval's second significant digit."""
    last = math.floor(math.log10(float(f"{half:.1e}"))) - 1
    power = math.floor(math.log10(max(abs(mean), half)))
    power = 0 if -4 < power < 9 else power
    both = r" \pm ".join(f"{round(value, -last) / 10**power:.{max(0, power - last)}f}" for value in (mean, half))
    return rf"({both}) \times 10^{{{power}}}" if power else both


def _number_cell(text: str) -> str:
    if both := re.fullmatch(f"({_NUMBER}) {PLUS_MINUS} ({_NUMBER})", text):
        return f"${_rounded(*(float(each.replace(',', '')) for each in both.groups()))}$"
    if re.fullmatch(_NUMBER, text):
        digits, _, power = text.replace(",", "").partition("e")
        return rf"${digits} \times 10^{{{int(power)}}}$" if power else f"${digits}$"
    return "--" if text == "-" else escaped(text)


def as_latex(table: Table) -> str:
    """Return a `tabular` for `\\input`. The title and the remarks come before it as comments, for a caption."""
    comments = [f"% {line}" for text in (table.title, *table.remarks) for line in text.splitlines()]
    rows = [[*map(escaped, row[: table.labels]), *map(_number_cell, row[table.labels :])] for row in table.rows]
    head, *body = (" & ".join(cells) + r" \\" for cells in (map(escaped, table.header), *rows))
    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([r"% This table needs \usepackage{booktabs}.", *comments, *lines, r"\end{tabular}", ""])


def write_latex(folder: Path, tables: Iterable[Table]) -> None:
    """Write each table that has a name as `<name>.tex`."""
    for table in tables:
        if table.name:
            write(folder / f"{table.name}.tex", as_latex(table))
