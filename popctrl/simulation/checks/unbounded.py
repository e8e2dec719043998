"""Finds a cost that falls without end along a dial that has no bound, so that a search has no best control to find."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.constraints.stopping import checks_until
from popctrl.core.control_set import Dials
from popctrl.core.notes import warn
from popctrl.dynamics.base import is_state
from popctrl.simulation.rollouts import path_under, total_cost
from popctrl.simulation.scenario import Scenario

Run = Float[Tensor, "replicates steps m"]
_STRETCHES = (1.0, 1e3, 1e6, 1e9, 1e12, 1e15, 1e18)  # so far, as a search may have stopped well short of a minimum
_FURTHEST = 0.01  # a step is among the furthest out if it has gone this share of the greatest way
_DWINDLING = 0.5  # a cost has a limit if each stretch gains less than this share of what the one before did
_RUN_OFF = 1e100  # a search that has come to such a control or gain was stopped only by the range of floating point


def runs_away(scenario: Scenario, controls: Run) -> bool:
    """Return whether the total cost keeps falling, within the limits, as these controls are stretched. If so, warn."""
    allowed = scenario.limits.control_set
    if not isinstance(allowed, Dials) or allowed.is_box:
        return False
    way = controls - allowed.centre().to(controls)
    is_open = torch.where(way > 0, allowed.upper.isinf().to(way.device), allowed.lower.isinf().to(way.device))
    way = way.where(is_open, 0)
    furthest = way.where(way.abs() >= _FURTHEST * way.abs().amax(1, keepdim=True), 0)
    names, alone = scenario.dynamics.control_names, torch.eye(allowed.size).to(way)
    moved = [k for k in range(allowed.size) if way[..., k].any()]
    for dials in [[k] for k in moved] + [moved] * (len(moved) > 1):
        directions = [each * alone[dials].sum(0) for each in (way, furthest)]
        if directions[0].abs().max() > _RUN_OFF or any(_falls(scenario, controls, d).any() for d in directions):
            warn(
                f"the cost falls without end along the dial {' and '.join(names[k] for k in dials)}, so no control is "
                "best, and a total shows only where its search stopped. Give the dial a bound, or a cost that grows "
                "with it."
            )
            return True
    return False


@torch.no_grad()
def _falls(scenario: Scenario, controls: Run, direction: Run) -> Bool[Tensor, " replicates"]:
    """Return where each stretch in this direction keeps the limits, and gains about as much as the last, or more."""
    stretched = torch.stack([controls + (stretch - 1) * direction for stretch in _STRETCHES])
    path = path_under(scenario, stretched)
    states, final, totals = path[..., :-1, :], path[..., -1, :], total_cost(scenario, path, stretched)
    gains = -totals.diff(dim=0)
    falls = (gains[0] > 0) & ((gains[1:] >= _DWINDLING * gains[:-1]) | (totals[2:] == -torch.inf)).all(0)
    falls &= is_state(scenario.dynamics, path).all(-1).all(0)
    for check in checks_until(scenario.terminal_and_peak.stop(states), scenario.limits, states, stretched, final):
        falls &= ~check.broken()[1:].any(-1).any(0)
    return falls | (totals[0] < -_RUN_OFF)
