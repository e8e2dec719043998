"""How a numerical search ended. Solvers report it, and summaries and tables show it."""

from collections.abc import Iterable
from enum import StrEnum


class SearchStatus(StrEnum):
    """The members are in order from the best to the worst."""

    CONVERGED = "converged"
    WARM_STARTED = "warm_started"  # a planner took only a few iterations from its last plan, as it is designed to
    SAMPLED = "sampled"  # the best that a search without a gradient found
    OUT_OF_ITERATIONS = "out_of_iterations"
    STALLED = "stalled"  # no step gained what the gradient promised, as at a kink of the cost
    NO_GRADIENT = "no_gradient"  # the cost changes in a way that its gradient does not show
    NOT_FINITE = "not_finite"  # the gradient or the cost was NaN or infinite where the search ended
    UNBOUNDED = "unbounded"  # the cost falls without end along a dial that has no bound

    @property
    def rank(self) -> int:
        """The member's place in the order, which stands for it in a tensor."""
        return _IN_ORDER.index(self)

    @property
    def has_failed(self) -> bool:
        """Whether the search had no gradient to follow or no minimum to find, so that its result means little."""
        return self.rank >= SearchStatus.NO_GRADIENT.rank

    @classmethod
    def of_rank(cls, rank: int) -> "SearchStatus":
        return _IN_ORDER[rank]


_IN_ORDER = list(SearchStatus)


def worst(statuses: Iterable[str | None]) -> SearchStatus | None:
    """Return the worst of the statuses, or None if there is none."""
    return max((SearchStatus(status) for status in statuses if status is not None), key=_IN_ORDER.index, default=None)
