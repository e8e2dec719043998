"""What a cost reads from the model over a whole run, kept up to date with the model's parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import CostFunction
from popctrl.costs.base import Ending, known_to, parts_of, timed_terms
from popctrl.costs.formula import discounting_from, present_step
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import values_behind


class Known(NamedTuple):
    """The numbers that the `running` terms read at each step, the terminal and peak costs, and what both came from."""

    running: Float[Tensor, "horizon any"] | None
    terminal_and_peak: TerminalAndPeakCosts
    source: list[object]


class KnownCache:
    """Computes the `Known` of a run, and does so again after an edit of a parameter that the cost reads."""

    def __init__(self, terms: Sequence[CostFunction], endings: Sequence[Ending], horizon: int) -> None:
        self._terms, self._endings, self._horizon, self._present = terms, endings, horizon, present_step()
        timed = timed_terms([*terms, *parts_of(endings)])
        self._is_timed = any(term.width for term in timed)
        self._names = sorted({name for term in timed for name in term.parameters_read})
        self._known: Known | None = None

    def current(self, dynamics: Dynamics) -> Known:
        known, source = self._known, values_behind(dynamics, self._names) if self._is_timed else []
        if known is None or known.source != source:
            with discounting_from(self._present), torch.inference_mode(False):
                running = known_to(self._terms, dynamics, 1, self._horizon)
                endings = TerminalAndPeakCosts(self._endings, dynamics, 1, self._horizon)
            known = self._known = Known(running, endings, source)
        return known
