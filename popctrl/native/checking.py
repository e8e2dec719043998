"""When a model is compared with its compiled code again, and what follows if a result differs from plain torch's.

Within a function that is `checked`, such as a run, a search or a fit, each model is compared at its first use. Outside
one, a model with a plugin's code is compared at every use, as its caller may have changed whatever that code reads.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import NoReturn, ParamSpec, TypeVar

from torch import Tensor

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import note
from popctrl.core.randomness import global_state, set_global_state

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Check = Callable[[Tensor, Tensor], None]  # it is given states and controls, with one in each row
now = itertools.count().__next__  # a clock that only orders events, in all threads alike


class _Mismatch(Exception):
    """Ends the first attempt at checked work. It is no `PopctrlError`, so that nothing on the way rewords it."""


@dataclass
class _Work:
    """One call of a `checked` function."""

    is_plain: bool  # whether compiled code and every other shortcut are off
    began: int = field(default_factory=now)
    interrupted: int = 0  # when a user's code last ran between two uses of a model
    is_final: bool = False
    can_be_redone: bool = True
    findings: dict[Hashable, bool] = field(default_factory=dict)
    at_the_end: dict[Hashable, Check] = field(default_factory=dict)


_work: ContextVar[_Work | None] = ContextVar("checked_work", default=None)


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate work that uses compiled code. After `reject` it is called again, with plain torch alone."""

    @wraps(function)
    def checked_function(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        random_state = global_state()
        try:
            with _working(is_plain()):
                return function(*args, **kwargs)
        except _Mismatch as mismatch:
            note(f"{mismatch}, so the work was done again by the slower plain loop.")
        set_global_state(random_state)
        with _working(True):
            return function(*args, **kwargs)

    return checked_function


@contextmanager
def _working(plainly: bool) -> Iterator[None]:
    token = _work.set(_Work(plainly))
    try:
        yield
    finally:
        _work.reset(token)


def reject(finding: str) -> NoReturn:
    """Abandon work whose result differs from plain torch's. It is done again, or else ends in an error."""
    work = _work.get()
    if work is not None and work.can_be_redone and not work.is_plain:
        raise _Mismatch(finding)
    raise PopctrlError(
        f"{finding}, so the steps so far are not to be trusted. Begin again, with POPCTRL_NATIVE=0 in the environment."
    )


def forbid_redoing() -> None:
    """Say that the present work goes on from a state that it could not restore, as a resumed run does."""
    if (work := _work.get()) is not None:
        work.can_be_redone = False


def is_plain() -> bool:
    """Return whether work is being done again after a mismatch, so that no shortcut may be taken."""
    work = _work.get()
    return work is not None and work.is_plain


def is_due(compared_at: int, has_plugin_code: bool) -> bool:
    """Return whether a model must be compared again, although none of its attributes has changed."""
    work = _work.get()
    if work is None:
        return has_plugin_code
    return compared_at < work.began or (has_plugin_code and compared_at < work.interrupted)


def interrupt() -> None:
    """Say that a user's code has run, such as an observer. It may have changed anything that a plugin reads."""
    if (work := _work.get()) is not None:
        work.interrupted = now()


def once(key: Hashable, test: Callable[[], bool]) -> bool:
    """Return the outcome of a test, which is run once in the present work, or at every call outside any."""
    work = _work.get()
    if work is None:
        return test()
    if key not in work.findings:
        work.findings[key] = test()
    return work.findings[key]


def is_first(key: Hashable) -> bool:
    """Return True at the first call with this key in the present work, and False outside any."""
    work = _work.get()
    if work is None or key in work.findings:
        return False
    work.findings[key] = True
    return True


def check_at_the_end(key: Hashable, check: Check) -> None:
    """Keep a check for the end of the present run, when the states that it passed are known. A key keeps its last."""
    if (work := _work.get()) is not None:
        work.at_the_end[key] = check


def final_checks() -> list[Check]:
    work = _work.get()
    return [] if work is None else list(work.at_the_end.values())


@contextmanager
def final_answer() -> Iterator[None]:
    """Have every step of each rollout in the block compared with plain torch. A difference is rejected."""
    work = _work.get()
    assert work is not None, "only checked work can be done again"
    work.is_final = True
    try:
        yield
    finally:
        work.is_final = False


def is_final() -> bool:
    work = _work.get()
    return work is not None and work.is_final
