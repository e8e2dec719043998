"""Finding the flows in differential equations. A flow is a term that one state loses and another gains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from jaxtyping import Float
from torch import Tensor

from popctrl.formulas.formula import Formula

_MOST_COMBINED = 16  # among more terms than these, only single ones are matched
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Term:
    """A term of a state's derivative, with its values at some trial points."""

    state: str
    formula: Formula
    values: Float[Tensor, " trials"]


Pair = tuple[str, str, Formula]  # a source, a target, and the flow's rate


def paired(terms: Sequence[Term]) -> tuple[Pair, ...]:
    """Return the flows that account for all the terms, or none if a term is left over.

    One term may also cancel the sum of several, as births cancel the deaths of all states.
    """
    left, pairs = [term for term in terms if term.values.any()], []
    if any(term.values.min() < 0 < term.values.max() for term in left):
        return ()
    for count in range(1, _MOST_COMBINED):
        while (count == 1 or len(left) <= _MOST_COMBINED) and (found := next(_matches(left, count), None)):
            whole, parts = found
            for part in parts:
                source, target = (part, whole) if part.values.sum() < 0 else (whole, part)
                rate = Formula(f"-({part.formula.text})") if source is part else part.formula
                pairs += [(source.state, target.state, rate)] * (source.state != target.state)
            left = [term for term in left if term is not whole and term not in parts]
    return () if left else tuple(pairs)


def _matches(terms: Sequence[Term], count: int) -> Iterator[tuple[Term, Sequence[Term]]]:
    """Yield each term that `count` other terms cancel, with those terms."""
    for whole in terms:
        opposite = [term for term in terms if term.values.sum() * whole.values.sum() < 0]
        for parts in combinations(opposite, count):
            rest = sum((part.values for part in parts), whole.values)
            if (rest.abs() <= _ROUNDING * whole.values.abs()).all():
                yield whole, parts
