"""Handles Ctrl-C and SIGTERM, so that a job stops at a moment from which it can be resumed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Stopped(KeyboardInterrupt):
    """Raised after Ctrl-C or SIGTERM. `advice` tells the user how to resume."""

    number: int = signal.SIGINT
    advice: str = ""


class StopSignals:
    """Turns SIGINT and SIGTERM into `Stopped`: at once, or inside `deferred` at the next `check`."""

    def __init__(self) -> None:
        self.received: int | None = None
        self._waiting = False

    @contextmanager
    def installed(self) -> Iterator["StopSignals"]:
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield self
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _handle(self, number: int, frame: object) -> None:
        insistent, self.received = self.received is not None, number
        if insistent or not self._waiting:
            self.check()

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Within the block, a first signal waits for `check` or for the block's end. A second one acts at once."""
        self._waiting = True
        try:
            yield
        finally:
            self._waiting = False
        self.check()

    def check(self) -> None:
        if self.received is not None:
            stop = Stopped()
            stop.number = self.received
            raise stop
