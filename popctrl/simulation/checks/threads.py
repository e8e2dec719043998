"""A policy that remembers its run can play only one run at a time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

from popctrl.core.errors import PopctrlError
from popctrl.estimators.base import Estimator
from popctrl.policies.base import Policy
from popctrl.policies.wrapper import PolicyWrapper

_players: dict[int, int] = {}  # from the id of each part that is in a run to the thread that plays it
_lock = threading.Lock()


@contextmanager
def playing(policy: Policy) -> Iterator[None]:
    """Keep the policy for this thread during the block. Refuse it if another thread is playing it, or a part of it."""
    thread, parts = threading.get_ident(), [part for part in policy.modules() if _remembers(part)]
    with _lock:
        for part in parts:
            if _players.get(id(part), thread) != thread:
                raise PopctrlError(
                    f"This {type(part).__name__} is playing in another thread, and it remembers one run at a time. "
                    "Build a policy for each thread. They may share the model and the scenario."
                )
        taken = [id(part) for part in parts if id(part) not in _players]
        _players.update(dict.fromkeys(taken, thread))
    try:
        yield
    finally:
        with _lock:
            for key in taken:
                del _players[key]


def _remembers(part: nn.Module) -> bool:
    """Return whether the part is an estimator, or a policy with a `reset` or an `observe` of its own."""
    if not isinstance(part, Policy):
        return isinstance(part, Estimator)
    base = PolicyWrapper if isinstance(part, PolicyWrapper) else Policy
    return any(getattr(type(part), name) is not getattr(base, name) for name in ("reset", "observe"))
