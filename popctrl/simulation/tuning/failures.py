"""Finds, by bisection, the candidates whose runs end in an error. One of them ends the run of its whole batch."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from torch import Tensor

from popctrl.core.errors import PopctrlError

Batch = TypeVar("Batch", Tensor, Sequence[tuple[float, ...]])
Result = TypeVar("Result")
FAILURES_IN_A_ROW = 24  # a search gives up if so many first candidates all end in an error


def results_or_errors(play: Callable[[Batch], Result], batch: Batch) -> Iterator[tuple[Batch, Result | PopctrlError]]:
    """Yield the parts of the batch in order, each with its result. A part with an error is a single candidate."""
    result: Result | PopctrlError
    try:
        result = play(batch)
    except PopctrlError as error:
        result = error
    if isinstance(result, PopctrlError) and len(batch) > 1:
        yield from results_or_errors(play, batch[: len(batch) // 2])
        yield from results_or_errors(play, batch[len(batch) // 2 :])
    else:
        yield batch, result
