"""The controls that dynamic programming tries: every level, and a grid over the controls that are continuous."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float

from popctrl.constraints.levels import combinations
from popctrl.constraints.limits import Limits
from popctrl.policies.dp.population import Rows
from popctrl.solvers.grid import Axis, Grid, concentrated, spread, thinned

_OPEN_REACH = 8  # how far an open side of a dial lies at first, in the dial's sizes
_DECADES = 2  # below its range or its size, over which a dial's nodes reach down to 0
_EVEN_SHARE, _VISITED_SHARE = 0.8, 0.5


def continuous_controls(limits: Limits) -> list[int]:
    """Return the controls that need an axis. Where their sum is fixed, the last of a simplex takes the rest."""
    allowed = limits.control_set
    free = (~limits.has_levels & (allowed.upper > allowed.lower)).nonzero().flatten().tolist()
    return free[:-1] if allowed.min_strength == allowed.max_strength else free


def level_count(limits: Limits) -> int:
    """Return the number of combinations of the controls that have levels."""
    return math.prod(len(choice.values) for choice in limits.choices)


def control_axes(limits: Limits, played: Rows | None = None) -> list[Axis]:
    """Return a fine axis for each continuous control. It is denser at the controls that were `played`.

    The open side of a dial reaches at least four times as far as any of those.
    """
    allowed, axes = limits.control_set, []
    for k in continuous_controls(limits):
        low, high = float(allowed.lower[k]), float(allowed.upper[k])
        origin, seen = min(max(0, low), high), np.empty(0) if played is None else played[:, k]
        if math.isfinite(high - low):
            axis = spread(low, high, origin, (high - low) / 10**_DECADES, 1 if allowed.is_bounded else _EVEN_SHARE)
        else:
            size = 1.0 if allowed.sizes is None else float(allowed.sizes[k])
            reach = max(_OPEN_REACH * size, 4 * np.abs(seen - origin).max(initial=0))
            low, high = (end if math.isfinite(end) else origin + math.copysign(reach, end) for end in (low, high))
            axis = spread(low, high, origin, size / 10**_DECADES, 1 - _EVEN_SHARE)
        axes.append(concentrated(axis, seen[(seen > low) & (seen < high)], _VISITED_SHARE))  # the ends are nodes anyway
    return axes


class ControlGrid:
    """The controls at `count` nodes of each of the fine `axes`, with every combination of the levels.

    Attributes:
        controls: a row for each. The first spends least, and so it also wins a tie.
    """

    def __init__(self, limits: Limits, axes: Sequence[Axis], count: int) -> None:
        self._limits, self._columns = limits, continuous_controls(limits)
        self.axes = [thinned(axis, count) for axis in axes]
        allowed = limits.control_set
        least = limits.snapped(torch.zeros_like(allowed.lower))
        for k, axis in enumerate(self.axes):
            if axis[0] < 0 < axis[-1]:  # a dial can be left at rest
                axis[1 + np.abs(axis[1:-1]).argmin()] = 0
                self.axes[k] = np.unique(axis)
        nodes = Grid(self.axes).nodes()
        continuous = self._placed(np.tile(least.numpy(), (len(nodes), 1)), nodes)
        found = combinations(limits.choices, torch.from_numpy(continuous))
        if limits.budget is not None:
            found = torch.cat([limits.cheapest(allowed.centre())[None], found])
        distinct = found.numpy()[np.sort(np.unique(found.numpy().round(14), axis=0, return_index=True)[1])]
        self.controls = distinct[limits.spending(torch.from_numpy(distinct)).argsort(stable=True).numpy()]

    def _placed(self, controls: Rows, values: Rows) -> Rows:
        """Return the allowed controls nearest to these, once the continuous ones have been given the `values`."""
        allowed, controls = self._limits.control_set, controls.copy()
        controls[:, self._columns] = values
        if self._columns and allowed.min_strength == allowed.max_strength:
            rest = int((allowed.upper > allowed.lower).nonzero()[-1])
            controls[:, rest] += allowed.max_strength - controls.sum(-1)
        is_inside = not allowed.has_own_projection and bool(allowed.contains(torch.from_numpy(controls)).all())
        return (
            controls.clip(allowed.lower.numpy(), allowed.upper.numpy())
            if is_inside
            else allowed.project(torch.from_numpy(controls)).numpy()
        )

    def around(self, controls: Rows, reach: float, count: int) -> Float[np.ndarray, "rows tried m"]:
        """Return, for each control, a grid of `count` values a side around it, out to `reach` nodes of each axis.

        The control itself comes first.
        """
        offsets = Grid([np.linspace(-reach, reach, count)] * len(self.axes)).nodes()
        offsets = offsets[np.abs(offsets).sum(-1) > 1e-9 * reach]
        values = []
        for k, column, axis in zip(range(len(self.axes)), self._columns, self.axes, strict=True):
            places = np.arange(len(axis))
            values.append(np.interp(np.interp(controls[:, column, None], axis, places) + offsets[:, k], places, axis))
        tried = self._placed(controls.repeat(len(offsets), 0), np.stack(values, -1).reshape(-1, len(self.axes)))
        return np.concatenate([controls[:, None], tried.reshape(len(controls), len(offsets), -1)], 1)

    def is_at_open_end(self, controls: Rows) -> list[int]:
        """Return the dials that some of these controls hold at an end of their axis, where they have no bound."""
        allowed = self._limits.control_set
        return [
            k
            for k, axis in zip(self._columns, self.axes, strict=True)
            if (allowed.lower[k].isinf() and (controls[:, k] <= axis[0]).any())
            or (allowed.upper[k].isinf() and (controls[:, k] >= axis[-1]).any())
        ]
