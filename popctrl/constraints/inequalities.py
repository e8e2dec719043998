"""The limits that no projection keeps, as smooth quantities that a solver holds below 0."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.constraints.limits import Limits
from popctrl.core.shapes import Control, Controls, State, States
from popctrl.solvers.augmented_lagrangian import PRECISION

Excess = Float[Tensor, "*batch n columns"]
_SLACK = -1.0  # the excess at a step where a limit does not apply
_LONGEST_RAMP = 30  # in decisions; it stands in for a range that is far wider than a change, or infinite


@dataclass(frozen=True)
class Constraints:
    """The inequality constraints g <= 0 of a trajectory. For each step and limit, g is the relative excess.

    Args:
        margin: the share by which to aim below a ceiling. Every limit is aimed `PRECISION` inside at least.
        with_budget: whether the budget is among them, as the search's region does not keep it.
        reaches_end: whether the trajectory ends where the run does.
        before: the control before the first of the trajectory. NaN, or None, where there was none.
        ceilings: to aim at in the place of the limits' own, for each state after the first.
    """

    limits: Limits
    margin: float = 0.0
    with_budget: bool = False
    reaches_end: bool = True
    before: Control | None = None
    ceilings: Float[Tensor, "*batch n-1 ceilings"] | None = None

    def _ends(self) -> Iterator[tuple[int, float, float, float]]:
        """Yield, for each finite end of a final target, its place, the end, its sign, and the aim's distance."""
        for place, (low, high) in enumerate(self.limits.final.values()):
            for bound, sign in ((low, -1.0), (high, 1.0)):
                if math.isfinite(bound):
                    yield place, bound, sign, min(PRECISION, (high - low) / 2 / self.limits.unit(bound))

    def margins(self) -> list[float]:
        """Return, for each column, the excess at which the limit itself is reached."""
        limits, budgets = self.limits, int(self.with_budget and self.limits.budget is not None)
        others = len(list(self._ends())) + 2 * len(limits.change) + budgets
        return [max(self.margin, PRECISION)] * len(limits.ceiling) + [PRECISION] * others

    def __call__(self, states: States, controls: Controls, final: State) -> Excess:
        limits, steps = self.limits, controls.shape[-2]
        columns = [controls[..., :0]]
        if limits.ceiling:
            ceilings = limits.heights(states)
            aims = ceilings if self.ceilings is None else self.ceilings
            unit = aims if limits.on_simplex else ceilings.abs()
            over = (limits.watched(states[..., 1:, :]) - aims) / unit.where(unit != 0, 1)
            columns.append(pad(over + max(self.margin, PRECISION), (0, 0, 1, 0), value=_SLACK))  # x_1 is given
        for place, bound, sign, aim in self._ends():
            over = sign * (limits.targeted(final)[..., place] - bound) / limits.unit(bound) + aim
            columns.append(_at_last(over if self.reaches_end else torch.full_like(over, _SLACK), steps))
        if limits.change:
            columns += self._changes(controls)
        if self.with_budget and limits.budget is not None:
            over = (limits.spending(controls).sum(-1) - limits.budget) / (limits.budget or 1) + PRECISION
            columns.append(_at_last(over, steps))
        return torch.cat(columns, -1)

    def _changes(self, controls: Controls) -> list[Excess]:
        """Return the excess of the moves up and down. It is relative to a control's range, so that a ramp can shift."""
        allowed, first = self.limits.control_set, controls[..., :1, :]
        before = first if self.before is None else self.before.unsqueeze(-2)
        limited = self.limits.greatest_change.isfinite()
        moves = controls.diff(dim=-2, prepend=before.where(before.isfinite(), first))[..., limited]
        greatest = self.limits.greatest_change[limited].to(controls)
        unit = (allowed.upper - allowed.lower)[limited].to(controls).clamp(greatest, _LONGEST_RAMP * greatest)
        return [(sign * moves - greatest) / unit + PRECISION for sign in (1, -1)]


def _at_last(values: Float[Tensor, "*batch"], steps: int) -> Float[Tensor, "*batch n 1"]:
    return pad(values[..., None, None], (0, 0, steps - 1, 0), value=_SLACK)
