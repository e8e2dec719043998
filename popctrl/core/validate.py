"""Checks of single values. Each returns the value in its plain type, or raises with the key."""

import math
import numbers
import reprlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from popctrl.core.errors import SettingError, suggest

MAX_HORIZON = 10_000_000
MAX_REPLICATES = 100_000
MAX_DIMENSION = 2_000
MAX_POPULATION = 10**12
MAX_FILE_BYTES = 200 * 2**20
MAX_MEMORY_BYTES = 8 * 2**30


def stated_bound(bound: float, *, is_upper: bool, digits: int = 10) -> float:
    """Round a bound for a message, towards the values that it allows. So the number that is shown is accepted."""
    return float(Context(digits, ROUND_FLOOR if is_upper else ROUND_CEILING).create_decimal(str(float(bound))))


def _span(low: float, high: float, open_low: bool) -> str:
    low, high = stated_bound(low, is_upper=False), stated_bound(high, is_upper=True)
    parts = [f"{'above' if open_low else 'at least'} {low:,.10g}"] if low > -math.inf else []
    parts += [f"at most {high:,.10g}"] if high < math.inf else []
    return ", " + " and ".join(parts) if parts else ""


def number(key: str, value: Any, low: float = -math.inf, high: float = math.inf, *, open_low: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and abs(value) < 1e300 and low <= value <= high) or (open_low and value == low):
        raise SettingError(key, f"got {reprlib.repr(value)}; give a finite number{_span(low, high, open_low)}.")
    return float(value)


def positive(key: str, value: Any) -> float:
    return number(key, value, 0, open_low=True)


def integer(key: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    if type(value) is int and low <= value <= high:  # the usual case, without the slow test for `Integral`
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise SettingError(key, f"got {reprlib.repr(value)}; give a whole number{_span(low, high, False)}.")
    return int(value)


def population(value: Any) -> int:
    """Check the size of a population, which may be written as a float such as 1e5."""
    is_whole = isinstance(value, float) and value.is_integer()
    return integer("population", int(value) if is_whole else value, 1, MAX_POPULATION)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise SettingError(key, f"got {value!r}; give true or false.")
    return value


def choice(key: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise SettingError(key, f"{value!r} is unknown. {suggest(value, choices)}")
    return value


def sequence(key: str, value: Any, least: int = 0) -> list[Any]:
    if isinstance(value, str) or not isinstance(value, Sequence) or len(value) < least:
        size = f" with at least {least} in it" if least else ""
        raise SettingError(key, f"got {reprlib.repr(value)}; give a list{size}, written [a,b].")
    return list(value)


def mapping(key: str, value: Any) -> dict[str, Any]:
    """Check a mapping, and return it with text keys. None gives the empty mapping."""
    if value is not None and not isinstance(value, Mapping):
        raise SettingError(key, f"got {reprlib.repr(value)}; give a mapping, written {{name: value}}.")
    return {str(name): item for name, item in (value or {}).items()}


def names(key: str, value: Any, least: int = 1) -> tuple[str, ...]:
    """Check a list of at least `least` distinct, non-empty names."""
    items = sequence(key, value, least)
    if len(items) > MAX_DIMENSION:
        raise SettingError(key, f"has {len(items):,} names; the limit is {MAX_DIMENSION:,}. Merge categories.")
    for item in items:
        if not isinstance(item, str) or not item.strip() or not item.isprintable():
            raise SettingError(key, f"{item!r} is not a name. Give one line of text, in quotes if need be.")
    for item, count in Counter(items).items():
        if count > 1:
            raise SettingError(key, f"{item!r} appears {count} times. Give each name once.")
    return tuple(items)


def memory(key: str, floats: float, way_out: str) -> None:
    """Refuse work that would hold more doubles than the memory limit allows."""
    if 8 * floats > MAX_MEMORY_BYTES:
        raise SettingError(
            key,
            f"this needs about {8 * floats / 2**30:,.1f} GiB of memory, and the limit is "
            f"{MAX_MEMORY_BYTES // 2**30} GiB. {way_out}",
        )
