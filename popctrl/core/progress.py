"""Records what a thread is doing and how far it has come. `core/progress_display.py` shows that to the user.

Work only writes to its stage, which costs next to nothing. Another thread reads the stages, so a stage that never
advances is shown too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class Status(NamedTuple):
    what: str
    done: int = 0
    total: int | None = None


class Stage:
    """A part of the work. `wording` words its count, which is left out while nothing is done and no total is known."""

    def __init__(self, what: str, total: int | None = None, wording: str = "{done} of {total}") -> None:
        self.wording, self._status = wording, Status(what, 0, total)

    def advance(self, what: str, done: int, total: int | None) -> None:
        self._status = Status(what, done, total)

    def count(self) -> None:
        """Record that one more piece is done."""
        what, done, total = self._status
        self.advance(what, done + 1, total)

    def status(self) -> Status:
        return self._status

    def __str__(self) -> str:
        what, done, total = self.status()
        return f"{what}, {self.wording.format(done=done, total=total)}" if done or total else what


STAGES: ContextVar[list[Stage] | None] = ContextVar("stages", default=None)  # the outermost first. None: none is shown


def advance(what: str, done: int, total: int | None) -> None:
    """Advance the innermost stage, if there is one."""
    if stages := STAGES.get():
        stages[-1].advance(what, done, total)


@contextmanager
def during(stage: Stage) -> Iterator[Stage]:
    """Make `stage` the innermost stage within the block."""
    if (stages := STAGES.get()) is None:
        stages = []
    stages.append(stage)
    try:
        yield stage
    finally:
        stages.pop()
