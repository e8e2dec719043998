"""The units that single columns state, in their cells or headings, and what becomes of them in a formula."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popctrl.core.notes import note, warn
from popctrl.core.shell import pasteable
from popctrl.data.columns.series import Series, Values
from popctrl.data.columns.sources import UNITS, Unit
from popctrl.formulas.formula import Formula, quoted
from popctrl.formulas.operations import COMPARISONS, OPERATORS
from popctrl.formulas.parser import Call, Name, parsed

PERCENT_CELLS = Unit("percent", 1.0)  # parsing has already divided cells with a percent sign by 100
NAMES_A_MULTIPLE = re.compile(
    r"(?<![a-z])(thousands|millions)(?![a-z])|[('x]1?,?000s?\b|(?<!\d)1?,?000s\b"
    r"|(?<![a-z])(?<!per.)(thousand|million)([)\]]|$| (persons|people))",
    re.IGNORECASE,
)
_MULTIPLES = {  # only these exact forms, at the end of a heading, are certain enough to be applied
    factor: re.compile(rf"[(\[](in )?({words})( (of )?(persons|people))?[)\]]$", re.IGNORECASE)
    for factor, words in ((1e3, r"thousands?|'?000s?|(x ?)?1,?000s?"), (1e6, "millions?"))
}
_NAME_PATTERNS = {
    "per_100k": re.compile(r"100[ _,.]?(k|000)(?!\d)|hundred.?thousand|1e5", re.IGNORECASE),
    "per_million": re.compile(r"per.?(1.?)?(million|m(?![a-z])|1[ _,.]?000[ _,.]?000(?!\d))", re.IGNORECASE),
    "per_1000": re.compile(r"per.?(thousand|1k|1[ _,.]?000(?![ _,.]?\d))", re.IGNORECASE),
    "percent": re.compile(r"%|per.?cent|(?<![a-z])(pct|perc)(?![a-z])", re.IGNORECASE),
    "shares": re.compile(r"share|fraction|proportion|frequenc", re.IGNORECASE),
}
_FROM_FORMULA = "by its formula; else set data.unit"
_NEED_ONE_UNIT = [OPERATORS[symbol] for symbol in ("+", "-", *COMPARISONS)]


def column_units(series: Series, use_names: bool) -> dict[str, Unit]:
    """Return the unit of each of a series' columns that has percent signs, or a heading that names a rate."""
    units = dict.fromkeys(series.percent_columns, PERCENT_CELLS)
    for column, heading in zip(series.parts, series.headings, strict=True):
        for name, pattern in _NAME_PATTERNS.items():
            if use_names and pattern.search(heading) and np.nanmax(series.formula.cells[column]) <= (UNITS[name] or 0):
                units.setdefault(column, Unit(name, UNITS[name], "a guess from the name; else set data.unit"))
    return units


def resulting_unit(series: Series, units: dict[str, Unit], sizes: Values | None) -> Unit | None:
    """Return the unit of a series whose columns have these `units`, or None if it cannot be told.

    Sums and differences keep their unit. A rate that is divided by its whole, as in `ill_pct / 100`, is a share, and a
    share times the population or another column of counts is a count.
    """
    formula = series.formula
    if not units:
        return None
    plain = [name for name in series.parts if name not in units and np.isfinite(formula.factors[name]).any()]
    first = next(iter(units.values()))
    if formula.only_adds and not plain and all(unit.whole == first.whole for unit in units.values()):
        return first

    def scales_shares_by(size: float | np.ndarray) -> bool:
        return all(formula.multiplies(name, size / (unit.whole or 1)) for name, unit in units.items())

    if not any(np.isfinite(formula.factors[name]).any() for name in units):
        return None
    if not plain and scales_shares_by(1):
        return Unit("shares", 1.0, _FROM_FORMULA)
    headings = dict(zip(series.parts, series.headings, strict=True))
    counts: list[float | np.ndarray] = [formula.cells[n] for n in plain if not NAMES_A_MULTIPLE.search(headings[n])]
    if sizes is not None and formula.cells[series.column].shape[1] == 1:  # a group is not the whole population
        counts.append(sizes[0])
    return Unit("counts", None, _FROM_FORMULA) if any(map(scales_shares_by, counts)) else None


def stated_multiple(headings: Collection[tuple[str, str]]) -> float | None:
    """Return a thousand or a million if all these columns say that they count such, by their unit or their name."""
    texts = [f"({unit.strip('()[]')})" if unit else name for name, unit in headings]
    return next((factor for factor, pattern in _MULTIPLES.items() if all(map(pattern.search, texts))), None)


def in_persons(population: Series, others: Collection[Series]) -> Series:
    """Return the population's series in persons, if its heading says that it counts thousands or millions.

    If the `others` count such multiples too, their ratios to it are right as they stand, and the user is only warned.
    """
    if not population.formula.only_adds or not any(map(NAMES_A_MULTIPLE.search, population.headings)):
        return population
    factor = stated_multiple([(name, population.column_notes[name]) for name in population.parts])
    beside = any(NAMES_A_MULTIPLE.search(text) for each in others if each.formula.only_adds for text in each.headings)
    if factor is None or beside:
        example = pasteable([f"data.population={factor or 1000:.0f} * {quoted(population.column)}"])
        warn(f"{population.title} seems to count thousands or millions, yet is read as persons. Multiply: {example}.")
        return population
    note(f"{population.title} is multiplied by {factor:,.0f}, as its heading says.")
    return replace(population, values=factor * population.values)


def warn_if_percent_is_misread(series: Series) -> None:
    """Warn if a formula treats a cell that shows 30% as 30, when it holds 0.3."""
    for term in series.formula.terms:
        if isinstance(term, Formula) and (name := _taken_as_percentage(term, series.percent_columns)):
            warn(
                f"{series.title} treats {name!r} as a number up to 100, but its cells have percent signs, so that 30% "
                "is read as 0.3 already. Write the formula for such shares, without dividing by 100."
            )


class _Operand(NamedTuple):
    """What is known of a part of a formula: the column of percent cells among its factors, and its constant factor."""

    column: str | None = None
    factor: float = 1.0
    is_constant: bool = False
    has_hundredth: bool = False


def _taken_as_percentage(formula: Formula, columns: Collection[str]) -> str | None:
    """Return one of the `columns` that the formula divides by 100, or adds to or compares with a number above 1."""
    stack: list[_Operand] = []
    for entry in parsed(formula.text):
        if isinstance(entry, Name):
            stack.append(_Operand(entry.token.text if entry.token.text in columns else None))
        elif isinstance(entry, Call):
            operands = stack[-entry.arguments :]
            result = _combined(entry, operands)
            is_unscaled = any(each.column and each.factor == 1 for each in operands)
            meets_large = entry.apply in _NEED_ONE_UNIT and any(o.is_constant and o.factor > 1 for o in operands)
            if result.column and ((result.has_hundredth and result.factor < 1) or (is_unscaled and meets_large)):
                return result.column
            stack[-entry.arguments :] = [result]
        else:
            stack.append(_Operand(None, entry, True, entry == 0.01))
    return None


def _combined(call: Call, operands: list[_Operand]) -> _Operand:
    first, last = operands[0], operands[-1]
    if call.apply is OPERATORS["*"]:
        has_hundredth = first.has_hundredth or last.has_hundredth
        return _Operand(first.column or last.column, first.factor * last.factor, has_hundredth=has_hundredth)
    if call.apply is OPERATORS["/"]:
        has_hundredth = first.has_hundredth or (last.is_constant and last.factor == 100)
        return _Operand(first.column, first.factor / (last.factor or 1), has_hundredth=has_hundredth)
    return next((_Operand(each.column, each.factor) for each in operands if each.column), _Operand())
