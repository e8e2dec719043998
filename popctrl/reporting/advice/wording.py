"""Dates, amounts, chances and measures in plain words. This module does not import torch."""

import math
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from popctrl.core.bound_labels import Bounded
from popctrl.core.errors import listed, so_many
from popctrl.storage.results.advice import Decision, StoredAdvice
from popctrl.tables.durations import Duration

# `strftime` would follow the machine's language.
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_UNITS = {"y": "year", "mo": "month", "w": "week", "d": "day", "h": "hour", "min": "minute"}
_MOST_CONTROLS = 4
_LEAST_PERCENT = 1e-3  # smaller shares are written per 100,000


def as_date(label: str) -> datetime | None:
    """Return the date that a stored time stands for, or None if it is a number or other text."""
    try:
        return datetime.fromisoformat(label) if re.match(r"\d{4}-\d\d-\d\d", label) else None
    except ValueError:
        return None


def day(label: str, with_year: bool = True) -> str:
    """Write a stored time as "9 March 2025", or as "time 12" if it is no date."""
    if (date := as_date(label)) is None:
        return f"time {label}"
    hour = f", {date:%H:%M}" * (date.time() != datetime.min.time())
    return f"{date.day} {_MONTHS[date.month - 1]}{f' {date.year}' * with_year}{hour}"


def length(steps: int, step: str | None) -> str:
    """Write so many steps as "12 weeks", or as "12 steps" if a step has no unit."""
    one = None if step is None else Duration.of("step", step)
    match = one and re.fullmatch(r"(\d+)([a-z]+)", str(Duration(steps * one.amount, one.scale)))
    return so_many(int(match[1]), _UNITS[match[2]]) if match else so_many(steps, "step")


def time_in_steps(steps: int, step: str | None) -> str:
    """Write so many steps like `length`, but days always as days, so that several such times can be compared."""
    return so_many(steps, "day") if step == "1d" else length(steps, step)


def last_day(start: str, step: str | None) -> str:
    """Return the last day before a decision that begins at `start`, or `start` itself where days are not the unit."""
    date, one = as_date(start), None if step is None else Duration.of("step", step)
    if date is None or one is None or date.time() != datetime.min.time() or one.amount % 1:
        return start
    return (date - timedelta(1)).date().isoformat()


def rounded(value: float, digits: int = 3) -> str:
    """Write a number with so many significant digits, with thousands apart, and without an exponent if it can be."""
    if not value or not 1e-9 <= abs(value) < 1e15:
        return f"{value:z.{digits}g}"
    places = digits - 1 - math.floor(math.log10(abs(value)))
    text = f"{round(value, places):,.{max(places, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def unit_of(advice: StoredAdvice, name: str, usual: float) -> tuple[float, str]:
    """Return the factor that takes a state or an observable to the unit in which it is shown, and that unit.

    A share is shown in people if the population is known. Otherwise its bound, or a `usual` value, chooses the unit.
    """
    if name in advice.in_people and advice.population is not None:
        return advice.population, "people"
    if name not in advice.shares:
        return 1.0, ""
    return (1e5, "per 100,000") if 0 < advice.bounds.get(name, usual) < _LEAST_PERCENT else (100.0, "%")


def amounts(advice: StoredAdvice, name: str, values: Sequence[float], digits: int = 3) -> tuple[list[str], str]:
    """Write values of a state or an observable, and return the words that follow them. People are whole."""
    factor, unit = unit_of(advice, name, values[0])
    shown = [factor * value for value in values]
    shown = [round(value) if unit == "people" and abs(value) < 10**digits else value for value in shown]
    return [rounded(value, digits) + "%" * (unit == "%") for value in shown], f" {unit}" * (unit not in ("", "%"))


def amount(advice: StoredAdvice, name: str, value: float, digits: int = 3) -> str:
    """Write a value of a state or an observable, in people if the population is known."""
    (text,), unit = amounts(advice, name, [value], digits)
    return "1 person" if (text, unit) == ("1", " people") else text + unit


def level_of(advice: StoredAdvice, bound: Bounded) -> str:
    """Write "the ceiling of 1,200 people", or only "the ceiling" if the summary does not hold its level."""
    level = advice.bounds.get(bound.label)
    return f"the {bound.kind}" + (
        "" if level is None else f" of {amount(advice, bound.name, level, 9 if bound.name in advice.in_people else 5)}"
    )


def crossing(bound: Bounded, ending: str = "") -> str:
    """Return the verb for breaking a bound, with the `ending` "s", "ing" or none."""
    return f"fall{ending} below" if bound.kind == "floor" else "pass" + {"s": "es"}.get(ending, ending)


def side(bound: Bounded) -> str:
    """Return the word for being beyond a bound."""
    return "above" if bound.kind == "ceiling" else "below"


def at(label: str, with_year: bool = True) -> str:
    return f"{'on' if as_date(label) else 'at'} {day(label, with_year)}"


def chance(probability: float, beside: float | None = None) -> str:
    """Write a chance from an ensemble, which cannot show 0 or 1. One just above `beside` gets a decimal."""
    if beside is not None and probability > beside and (probability < 0.01 or f"{probability:.0%}" == f"{beside:.0%}"):
        return f"{probability:.1%}"
    return "under 1%" if probability < 0.01 else "over 99%" if probability > 0.99 else f"{probability:.0%}"


def quantity(advice: StoredAdvice, name: str, begins_sentence: bool = False) -> str:
    """Name a state or an observable. Only the I of an epidemic has a word of its own."""
    return f"{'I' if begins_sentence else 'i'}nfectious (I)" if name == "I" and "S" in advice.now else name


def settings(advice: StoredAdvice, decision: Decision) -> dict[str, str]:
    """Write the value of each control that a reader needs. Decisions with the same settings count as the same."""

    def written(name: str, value: float) -> str:
        if name in advice.levelled:
            return f"{value:z.10g}"
        largest = max(abs(each.control[name]) for each in [decision, *advice.plan[:1]])
        places = 2 if largest >= 0.1 or largest < 1e-4 else 1 - math.floor(math.log10(largest))
        return rounded(round(value, places), 4)

    return {name: written(name, value) for name, value in decision.control.items() if name != advice.complement}


def stored_sentences(advice: StoredAdvice, opening: str) -> list[str]:
    """Return those of the summary's `assumed` sentences that begin with these words."""
    return [sentence for sentence in advice.assumed if sentence.startswith(opening)]


def measures(advice: StoredAdvice, decision: Decision) -> str:
    """Write a decision as its tier, or as "masks at 0.5 and closures at 0.2".

    Controls that are idle are left out, unless all are. That is not called "no measures", as a harvest of 0 is one.
    """
    if decision.tier is not None:
        return decision.tier
    idle, values = settings(advice, Decision("", advice.idle)), settings(advice, decision)
    if values == idle and len(values) > _MOST_CONTROLS:
        return f"every control at {'0' if set(values.values()) == {'0'} else 'its idle value'}"
    acting = [f"{name} at {value}" for name, value in values.items() if value != idle.get(name) or values == idle]
    if len(acting) > _MOST_CONTROLS:
        acting[_MOST_CONTROLS - 1 :] = [f"{len(acting) - _MOST_CONTROLS + 1} more controls"]
    return listed(acting)


def beginning(decision: Decision, with_year: bool = False) -> str:
    """Write when a decision comes into force."""
    return (
        f"after {day(decision.after, with_year)}"
        if decision.start is None
        else f"from {day(decision.start, with_year)}"
    )


def decision_times(advice: StoredAdvice) -> str:
    """Write when the plan's decisions come into force: "on Sundays", or else the times of the first two."""
    dates = [as_date(each.start or "") for each in advice.plan]
    if len(dates) > 1 and dates[0] and dates[1] and dates[1] - dates[0] == timedelta(7):
        return f"on {_WEEKDAYS[dates[0].weekday()]}s"
    return listed([at(each.start or each.after, False) for each in advice.plan[:2]] + ["so on"] * (len(dates) > 2))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
