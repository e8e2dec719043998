"""The errors that name a user's mistake, and the notes that name an assumption."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

MISFIT = "Warning: the curve misses the data"  # how the note begins that a report puts first
_NOT_THE_USER = ("popctrl", "torch", "contextlib", "functools")
_HANDED = ("horizon", "limits", "data", "inputs", "optimizer", "observation", "population", "estimator", "backtest")


class PopctrlError(ValueError):
    """Input that popctrl cannot work with. The message names the cause and the fix."""


class SettingError(PopctrlError):
    """A bad value for one argument or config key."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


class PopctrlWarning(UserWarning):
    """Something that was assumed, passed over or found doubtful. The command line prints these as notes."""


def note(text: str) -> None:
    """Python shows a line of code with each warning. That is the user's own, from which we were called."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(text, PopctrlWarning, stacklevel=level)


@contextmanager
def taking_notes(notes: list[str], tell: Callable[[str], object] = str) -> Iterator[None]:
    """Within the block our warnings are not raised. Each new one is added to `notes`, and told."""
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
            if not issubclass(category, PopctrlWarning):
                usual(message, category, *details, **more)
            elif str(message) not in notes:
                notes.append(str(message))
                tell(str(message))

        warnings.simplefilter("always", PopctrlWarning)
        warnings.showwarning = show
        yield


@contextmanager
def holding_notes(reword: Callable[[str], str] = str) -> Iterator[list[str]]:
    """The block's notes gather in a list, and are raised from it when the block ends, in whichever way."""
    held: list[str] = []
    try:
        with taking_notes(held):
            yield held
    finally:
        for text in held:
            note(reword(text))


@contextmanager
def under(parent: str) -> Iterator[None]:
    """Report errors inside the block against `parent`, so that `beta` reads `dynamics.beta`."""
    try:
        yield
    except SettingError as error:
        # A component that objects to what it was handed names that key, which is not its own.
        handed = error.key.split(".")[0] in (*_HANDED, parent) or error.key.startswith("dynamics.")
        handed &= (parent, error.key) != ("data", "population")  # a table has one of its own
        raise SettingError(error.key if handed else f"{parent}.{error.key}", error.problem) from None
    except PopctrlError as error:
        raise SettingError(parent, str(error)) from None


def so_many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def suggest(word: object, choices: Iterable[str]) -> str:
    """The nearest of `choices` to a misspelt word, then the choices themselves."""
    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(word).casefold(), folded, n=1)
    hint = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    more = f", and {len(known) - 30} more" if len(known) > 30 else ""
    return f"{hint}Choose from: {', '.join(known[:30]) or '(none)'}{more}."
