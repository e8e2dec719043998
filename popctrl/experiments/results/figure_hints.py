"""Collects what figures need to know of a scenario, so that they can be drawn from a run folder alone."""

import math
from dataclasses import replace

import torch

from popctrl.constraints.limits import Limits
from popctrl.core.control_set import Dials
from popctrl.costs.epidemic import HospitalCost
from popctrl.costs.formula import FormulaCost
from popctrl.costs.terminal_and_peak import describe_endings
from popctrl.dynamics.base import Dynamics
from popctrl.simulation.scenario import Scenario
from popctrl.storage.results.figure_hints import Dates, FigureHints, LimitHints


def _bounds(dynamics: Dynamics, limits: Limits, is_pair: bool) -> dict[str, list[float]]:
    """Return the bounds to draw for each control: the range of a dial, or what the limits set.

    If the controls are a pair that sums to 1, a bound on the second is drawn as a bound on the first too.
    """
    names, allowed = dynamics.control_names, limits.control_set
    if isinstance(allowed, Dials):
        ranges = torch.stack([allowed.lower, allowed.upper], -1).tolist()
        return {name: list(filter(math.isfinite, ends)) for name, ends in zip(names, ranges, strict=True)}
    bounds = {name: [side[name] for side in (limits.lower, limits.upper) if name in side] for name in names}
    if is_pair:
        bounds[names[0]] += [1 - bound for bound in bounds[names[1]]]
    return {name: values for name, values in bounds.items() if values}


def limit_hints(dynamics: Dynamics, limits: Limits) -> LimitHints:
    allowed = dynamics.control_set
    is_pair = allowed.size == 2 and allowed.min_strength == allowed.max_strength == 1
    return LimitHints(
        complement=dynamics.control_names[1] if is_pair else None,
        bounds=_bounds(dynamics, limits, is_pair),
        targets={name: list(filter(math.isfinite, ends)) for name, ends in limits.final.items()},
        floors=limits.floor,
        budget=limits.budget,
        effort=[] if limits.budget is None else limits.effort.tolist(),
    )


def figure_hints(scenario: Scenario, moving_average: int, reference_curve: str | None) -> FigureHints:
    dynamics, cost = scenario.dynamics, scenario.cost
    return FigureHints(
        on_simplex=bool(dynamics.on_simplex),
        groups={name: list(members) for name, members in dynamics.state_groups().items()},
        capacities=({cost.infected: cost.y_max} if isinstance(cost, HospitalCost) else {}) | scenario.limits.ceiling,
        moving_average=int(moving_average),
        ternary=bool(dynamics.on_simplex) and len(dynamics.state_names) == 3,
        ketcheson=reference_curve == "ketcheson",
        limits=limit_hints(dynamics, scenario.limits),
        closing=describe_endings([replace(ending, until=None) for ending in scenario.endings]) or None,
        dates=None if scenario.calendar is None else Dates(scenario.calendar.label(0), str(scenario.calendar.step)),
        discounted=any(isinstance(part, FormulaCost) and part.discount < 1 for part in cost.modules()),
    )
