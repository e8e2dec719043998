"""Notes tell the user what popctrl assumed, left out or doubts. They travel as Python warnings."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

_NOT_THE_USER = ("popctrl", "torch", "contextlib", "functools")
_IS_MUTED = ContextVar("notes_are_muted", default=False)


class Severity(StrEnum):
    """How much a note matters. A report lists its notes in the order of these members."""

    CRITICAL = "critical"  # the result as a whole is not to be trusted
    WARNING = "warning"  # a number may be wrong, or a setting has no effect
    INFO = "info"  # an assumption was made that is usually right


@dataclass(frozen=True)
class Note:
    """A message with its severity. Only its printed form begins with "Warning: ", so `text` never does."""

    text: str
    severity: Severity = Severity.INFO

    def __str__(self) -> str:
        return self.text if self.severity is Severity.INFO else f"Warning: {self.text}"


class PopctrlWarning(UserWarning):
    """Something was assumed, left out or found doubtful. The command line prints these warnings as notes.

    The attribute `severity` is "info", "warning" or "critical". A plugin adds a note of its own with
    `warnings.warn(PopctrlWarning(text, "warning"))`.
    """

    def __init__(self, text: str = "", severity: str = Severity.INFO) -> None:
        super().__init__(text)
        self.severity = Severity(severity)


def note(text: str, severity: Severity = Severity.INFO) -> None:
    """Raise `text` as a `PopctrlWarning` that points at the line from which the user called popctrl."""
    if _IS_MUTED.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(PopctrlWarning(text, severity), stacklevel=level)


def warn(text: str) -> None:
    """Raise a note of the severity `WARNING`."""
    note(text, Severity.WARNING)


@contextmanager
def muted() -> Iterator[None]:
    """Drop the notes of a block that only rehearses. Unlike `taking_notes`, this leaves other threads alone."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)


@contextmanager
def taking_notes(notes: list[Note], tell: Callable[[Note], object] = str) -> Iterator[None]:
    """Collect the block's notes in `notes` and do not raise them. `tell` is called with each new one."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, *details: Any, **more: Any) -> None:
            if not isinstance(message, PopctrlWarning):
                usual(message, *details, **more)
            elif (taken := Note(str(message), message.severity)) not in notes:
                notes.append(taken)
                tell(taken)

        warnings.simplefilter("always", PopctrlWarning)
        warnings.showwarning = show
        yield


@contextmanager
def holding_notes(reword: Callable[[str], str] = str) -> Iterator[list[Note]]:
    """Gather the block's notes in a list, and raise what the list holds when the block ends, even by an error."""
    held: list[Note] = []
    try:
        with taking_notes(held):
            yield held
    finally:
        for each in held:
            note(reword(each.text), each.severity)
