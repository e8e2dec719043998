"""The design point: the values of the uncertain parameters at which a plan just meets its accepted risk.

The term is from reliability analysis (Hasofer and Lind, 1974). If the effect of a control is in doubt, the spread
grows with the control. A plan for the central values then never settles: more control widens the back-off, which asks
for more control. A plan for the design point needs little back-off, and one that hardly depends on the plan.
"""

import torch

from popctrl.constraints.limits import Limits
from popctrl.estimators.base import Estimate, Futures
from popctrl.estimators.effects import controls_behind

_FEWEST = 10  # members


def has_uncertain_effect(estimate: Estimate) -> bool:
    """Return whether the estimate has an uncertain factor that acts only through controls."""
    return any(controls_behind(estimate.dynamics, key) for key in estimate.factors)


def design_point(limits: Limits, estimate: Estimate, futures: Futures, tail: float) -> Estimate:
    """Return the estimate with the factors of only those members that about the share `tail` of all fare worse than.

    A member fares as badly as its greatest excess over a ceiling in its future, relative to the ceiling's size.
    """
    members, excess = futures.shape[-3], limits.state_bounds.relative_excess(futures)
    worst_first = excess.nan_to_num(torch.inf).amax((-2, -1)).argsort(dim=-1, descending=True, stable=True)
    first = int(tail * members / 2)
    near = worst_first[..., first : first + max(2 * first, _FEWEST)]
    factors = {name: factor.gather(-1, near) for name, factor in estimate.factors.items()}
    return Estimate(estimate.dynamics, estimate.step, estimate.states, factors, strengths=estimate.strengths)
