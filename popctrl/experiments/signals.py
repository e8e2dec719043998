"""Handles Ctrl-C, SIGTERM and a cluster's signal, so that a job stops at a moment from which it can be resumed."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from popctrl.core.errors import PopctrlError

_GRACE_SECONDS = 10  # for the present step to end. A cluster kills a job as little as 30 seconds after its signal.


class Stopped(KeyboardInterrupt):
    """Raised after a signal to stop. `advice` tells the user how to resume."""

    number: int = signal.SIGINT
    advice: str = ""

    @property
    def is_by_cluster(self) -> bool:
        """Whether a time-out or a pre-emption stopped the job."""
        return self.number == _requeue_signal()


def _stop(number: int, frame: object = None) -> None:
    stop = Stopped()
    stop.number = number
    raise stop


def _requeue_signal() -> int | None:
    """Return the signal that announces a time-out or a pre-emption, or None unless submitit runs this process."""
    number = getattr(signal, f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2')}", None)
    is_handled = "SUBMITIT_EXECUTOR" in os.environ and number is not None and callable(signal.getsignal(number))
    return number if is_handled else None


@contextmanager
def requeueing() -> Iterator[None]:
    """Under submitit, hold its signal back until the job in the block has stopped and unlocked its folder.

    submitit's own handler requeues the job and then calls `sys.exit`, which within a job would be a plugin's failure.
    """
    number = _requeue_signal()
    if number is None:
        yield
        return
    requeue = signal.signal(number, _stop)
    assert callable(requeue)
    try:
        yield
    except Stopped as stop:
        if stop.number != number:
            raise
        signal.signal(number, signal.SIG_IGN)
        requeue(number, None)  # this ends the process, or raises an error if the job has timed out too often
        raise PopctrlError("The cluster stopped this task, and leaves it to the job's first task to requeue.") from None
    finally:
        signal.signal(number, requeue)


class StopSignals:
    """Turns the signals to stop into `Stopped`: at once, or inside `deferred` at the next `check`.

    Under submitit, SIGTERM only sets `wants_checkpoint`. Slurm sends it ahead of a pre-emption, and a job that stopped
    then would never be requeued.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self.wants_checkpoint = False
        self._waiting = False
        self._requeue = _requeue_signal()
        self._deadline: threading.Timer | None = None

    @contextmanager
    def installed(self) -> Iterator["StopSignals"]:
        is_main = threading.current_thread() is threading.main_thread()
        numbers = {number for number in (signal.SIGINT, signal.SIGTERM, self._requeue) if number and is_main}
        before = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield self
        finally:
            self._cancel_deadline()
            for number, handler in before.items():
                signal.signal(number, handler)

    def _handle(self, number: int, frame: object) -> None:
        self.wants_checkpoint = True
        if number == signal.SIGTERM and self._requeue not in (None, signal.SIGTERM):
            return
        insistent, self.received = self.received is not None, number
        if insistent or not self._waiting:
            self.check()
        if number == self._requeue:  # no user is there to signal again, if the step takes too long
            self._deadline = threading.Timer(_GRACE_SECONDS, signal.pthread_kill, (threading.get_ident(), number))
            self._deadline.start()

    def _cancel_deadline(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()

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
            self._cancel_deadline()
            _stop(self.received)
