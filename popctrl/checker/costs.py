"""The checks of a cost that a user has written: batching, determinism and gradients, for each of its terms."""

from collections.abc import Callable, Iterator

import torch

from popctrl.checker.findings import Finding, findings, require_passed, try_batches
from popctrl.core.autograd import value_and_gradient
from popctrl.core.errors import PopctrlError
from popctrl.costs.base import Cost
from popctrl.dynamics.base import Dynamics
from popctrl.probes.components import POINTS, named_terms, term_probe, trial_points
from popctrl.probes.function import Fault, FunctionProbe
from popctrl.probes.subclasses import misspelt_methods


class _Checks:
    """The checks, one to a method. Each raises a `PopctrlError` at the first term that fails."""

    def __init__(self, cost: Cost, dynamics: Dynamics, seed: int) -> None:
        self.cost, self.dynamics, self.points = cost, dynamics, trial_points(dynamics, seed=seed)

    def _try_each_term(self, *trials: Callable[[FunctionProbe], None]) -> None:
        for _, name, term in named_terms(self.cost):
            with term_probe(term, self.dynamics, *self.points, POINTS) as probe:
                for trial in trials:
                    try:
                        trial(probe)
                    except Fault as fault:
                        raise PopctrlError(f"in {name}, {fault}") from None

    def methods(self) -> None:
        for part in self.cost.modules():
            if isinstance(part, Cost) and (faults := list(misspelt_methods(part))):
                raise PopctrlError(" ".join(faults))

    def batching(self) -> None:
        self._try_each_term(try_batches)

    def determinism(self) -> None:
        self._try_each_term(FunctionProbe.arguments, FunctionProbe.determinism)

    def gradients(self) -> None:
        self._try_each_term(_finite_within, FunctionProbe.gradients)


def _finite_within(probe: FunctionProbe) -> None:
    """Try whether the gradient is finite wherever the cost is. The start is left out, as it may be on the boundary."""
    size = probe.x.shape[-1]
    for point in torch.cat([probe.x, probe.u], -1)[1:]:
        value, gradient = value_and_gradient(lambda z: probe(z[None, :size], z[None, size:]), point)
        if value.isfinite().all() and not gradient.isfinite().all():
            raise Fault(f"at x = {point[:size].tolist()} and u = {point[size:].tolist()}, the gradient is not finite")


def run_checks(cost: Cost, dynamics: Dynamics, seed: int = 0) -> Iterator[Finding]:
    """Yield the outcome of each check of the cost."""
    checks = _Checks(cost, dynamics, seed)
    return findings([checks.methods, checks.batching, checks.determinism, checks.gradients], "cost ")


def check_cost(cost: Cost, dynamics: Dynamics, seed: int = 0) -> None:
    """Check the running, terminal and peak terms of a cost: misspelt methods, batching, determinism and gradients.

    `seed` draws the states and controls of `dynamics` that are tried.

    Raises:
        PopctrlError: naming each check that fails, with an input on which it does.
    """
    require_passed(cost, run_checks(cost, dynamics, seed))
