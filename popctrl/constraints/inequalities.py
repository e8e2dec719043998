"""The limits that no projection keeps, as smooth quantities that a solver holds below 0."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.constraints.limits import Limits
from popctrl.core.shapes import Control, Controls, State, States
from popctrl.core.stop import Stop
from popctrl.solvers.augmented_lagrangian import PRECISION

Excess = Float[Tensor, "*batch n columns"]
Path = Float[Tensor, "*batch n+1 d"]
_SLACK = -1.0  # the excess at a step where a limit does not apply
_LONGEST_RAMP = 30  # in decisions; it stands in for a range that is far wider than a change, or infinite


class _End(NamedTuple):
    """One end of the final target at `place`. A solver aims inside it by `aim` times the `unit`."""

    place: int
    bound: float
    sign: float
    unit: float
    aim: float


@dataclass(frozen=True)
class Constraints:
    """The inequality constraints g <= 0 of a trajectory. For each step and limit, g is the relative excess.

    The first columns are those of `limits.state_bounds`, in which a floor counts as a ceiling on its mirror image.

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

    def _ends(self) -> Iterator[_End]:
        """Yield each finite end of a final target."""
        for place, (name, (low, high)) in enumerate(self.limits.final.items()):
            for bound, sign in ((low, -1.0), (high, 1.0)):
                if math.isfinite(bound):
                    unit = self.limits.unit(name, bound)
                    yield _End(place, bound, sign, unit, min(PRECISION, (high - low) / 2 / unit))

    def margins(self) -> list[float]:
        """Return, for each column, the excess at which the limit itself is reached."""
        limits, budgets = self.limits, int(self.with_budget and self.limits.budget is not None)
        others = len(list(self._ends())) + 2 * len(limits.change) + budgets
        return [max(self.margin, PRECISION)] * len(limits.state_bounds) + [PRECISION] * others

    def _ceiling_aims(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ceilings to aim at, and the sizes against which an excess over them counts."""
        ceilings = self.limits.state_bounds.heights(like)
        aims = ceilings if self.ceilings is None else self.ceilings
        unit = aims.where(self.limits.state_bounds.are_shares(like), ceilings).abs()
        return aims, unit.where(unit != 0, 1)

    def __call__(self, states: States, controls: Controls, final: State, stop: Stop | None = None) -> Excess:
        """Return the excess at each step. No limit applies after the `stop`, and `final` is the state there."""
        limits, steps = self.limits, controls.shape[-2]
        counted = None if stop is None else stop.counted(steps).unsqueeze(-1)
        states = states if stop is None else stop.held_detached(states)

        def until_stop(values: Tensor, later: float = _SLACK) -> Tensor:
            return values if counted is None else values.where(counted, later)

        columns = [controls[..., :0]]
        if limits.state_bounds:
            aims, unit = self._ceiling_aims(states)
            over = (limits.state_bounds.mirrored(states[..., 1:, :]) - aims) / unit
            over = pad(over + max(self.margin, PRECISION), (0, 0, 1, 0), value=_SLACK)  # x_1 is given
            columns.append(until_stop(over))
        for place, bound, sign, size, aim in self._ends():
            over = sign * (limits.targeted(final)[..., place] - bound) / size + aim
            if not self.reaches_end:
                over = torch.full_like(over, _SLACK) if stop is None else over.where(stop.stopped, _SLACK)
            columns.append(_at_last(over, steps))
        if limits.change:
            columns += map(until_stop, self._changes(controls))
        if self.with_budget and limits.budget is not None:
            over = (limits.spending(until_stop(controls, 0)).sum(-1) - limits.budget) / (limits.budget or 1) + PRECISION
            columns.append(_at_last(over, steps))
        return torch.cat(columns, -1)

    @cached_property
    def _limited_moves(self) -> tuple[Bool[Tensor, " m"], Float[Tensor, " limited"], Float[Tensor, " limited"]]:
        """Which controls may change by so much only, how much that is, and the size against which an excess counts.

        That size is a control's range, so that a ramp can shift.
        """
        allowed, limited = self.limits.control_set, self.limits.greatest_change.isfinite()
        greatest = self.limits.greatest_change[limited]
        return limited, greatest, (allowed.upper - allowed.lower)[limited].clamp(greatest, _LONGEST_RAMP * greatest)

    def _changes(self, controls: Controls) -> list[Excess]:
        """Return the excess of the moves up and down."""
        (limited, greatest, unit), first = self._limited_moves, controls[..., :1, :]
        before = first if self.before is None else self.before.unsqueeze(-2)
        moves = controls.diff(dim=-2, prepend=before.where(before.isfinite(), first))[..., limited]
        return [(sign * moves - greatest.to(moves)) / unit.to(moves) + PRECISION for sign in (1, -1)]

    def pullback(self, like: State) -> Callable[[Path, Excess], tuple[Path, Controls | None]]:
        """Return the map from a path and weights to the gradients of sum(weights * excess), in it and the controls.

        The excess is affine in the controls, so the map does not need them. That does not hold `with_budget`.
        """
        assert not self.with_budget
        limits, ends, unit = self.limits, list(self._ends()), self._ceiling_aims(like)[1]
        slopes = like.new_zeros(len(ends), len(limits.final))  # of each end's excess, in the targeted quantities
        for row, end in enumerate(ends):
            slopes[row, end.place] = end.sign / end.unit
        sizes = [len(limits.state_bounds), len(ends), 2 * len(limits.change)]

        def gradients(path: Path, weights: Excess) -> tuple[Path, Controls | None]:
            of_ceilings, of_targets, of_changes = weights.split_with_sizes(sizes, -1)
            of_path = weights.new_zeros(*weights.shape[:-2], *path.shape[-2:])
            if limits.state_bounds:
                of_path[..., 1:-1, :] = limits.state_bounds.pullback(path[..., 1:-1, :], of_ceilings[..., 1:, :] / unit)
            if ends and self.reaches_end:
                of_path[..., -1, :] = limits.targeted_pullback(path[..., -1, :], of_targets[..., -1, :] @ slopes)
            return of_path, self._gradient_of_changes(of_changes) if limits.change else None

        return gradients

    def _gradient_of_changes(self, weights: Excess) -> Controls:
        (limited, _, unit), (up, down) = self._limited_moves, weights.chunk(2, -1)
        of_moves = weights.new_zeros(*weights.shape[:-1], len(limited))
        of_moves[..., limited] = (up - down) / unit.to(weights)
        of_moves[..., 0, :] = 0 if self.before is None else of_moves[..., 0, :].where(self.before.isfinite(), 0)
        return -pad(of_moves, (0, 0, 0, 1)).diff(dim=-2)


def _at_last(values: Float[Tensor, "*batch"], steps: int) -> Float[Tensor, "*batch n 1"]:
    return pad(values[..., None, None], (0, 0, steps - 1, 0), value=_SLACK)
