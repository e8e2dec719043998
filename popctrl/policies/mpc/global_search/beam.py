"""Beam search: forward dynamic programming over the states that plans really reach.

At each decision every partial plan tries several controls, and `solvers/aggregation.py` picks those that go on. A plan
that breaks a limit on states is dropped as long as another keeps it, so a breach comes as late as the beam can make it.
"""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.core.progress import Stage, during
from popctrl.core.shapes import Rows
from popctrl.policies.mpc.global_search.candidates import Candidates
from popctrl.policies.mpc.global_search.merit import margins_on_states
from popctrl.policies.mpc.global_search.partial_plans import PartialPlans, extended, taken
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.solvers import aggregation

_BREACH_WEIGHT = 1e4  # of a squared relative excess, against the whole spread of the plans' costs
_CLASSES = 2**16
_PLANS, _FAR = 4, 0.3  # a plan is far from some others if it has this share of the greatest distance from them
Places = Int[Tensor, "kept *batch"]


def beam_search(
    problem: OptimalControlProblem,
    incumbent: Rows,
    candidates: Candidates,
    width: int,
    keeps_margin: Bool[Tensor, "*batch"],
    radius: float | None = None,
) -> Rows:
    """Return the best few plans of a beam of about `width` partial plans, which always holds the `incumbent`.

    The first axis counts them. The best comes first, and each later one is unlike those before it.

    Args:
        keeps_margin: where a plan must keep the aims of the limits, and not only the limits themselves.
        radius: makes the grid finer within this share of its range around the incumbent's states.
    """
    margins = incumbent.new_tensor(margins_on_states(problem))
    tolerated = margins * ~keeps_margin.unsqueeze(-1)
    plans, tree = PartialPlans.empty(problem), []
    with during(Stage("beam search", incumbent.shape[-2], "decision {done} of {total}")) as stage:
        for decision, planned in enumerate(incumbent.unbind(-2)):
            parents = PartialPlans(*(part.unsqueeze(1) for part in plans))
            u = candidates.following(parents.past, planned)
            plans = PartialPlans(*(part.flatten(0, 1) for part in extended(problem, parents, u, decision, tolerated)))
            is_alive = _survivors(plans)
            if decision + 1 == incumbent.shape[-2]:
                scores = _scores(plans, is_alive)
                kept = scores.topk(min(width, len(scores)), 0, largest=False).indices
            else:
                kept = _thinned(problem, plans, is_alive, width, radius)
            plans = plans.at(kept)
            tree.append((kept // candidates.count, plans.before))
            stage.count()
    place, decisions = _first(len(kept), kept), []
    for parent, control in reversed(tree):
        decisions.append(taken(control, place))
        place = taken(parent, place)
    return _unlike(torch.stack(decisions[::-1], -2), taken(is_alive, kept))


def _first(count: int, like: Tensor) -> Places:
    """Return the places of so many first plans. `like` has a value for each plan and problem."""
    return torch.arange(count, device=like.device).reshape(-1, *[1] * (like.ndim - 1)).expand(-1, *like.shape[1:])


def _unlike(plans: Rows, is_alive: Bool[Tensor, "plans *batch"]) -> Rows:
    """Return a few of the plans, which are given best first: each is the best that lies far from those before it."""
    spent = plans.cumsum(-2)  # plans that chatter around the same mean are alike
    spent = (spent / (spent.amax(0) - spent.amin(0)).amax(-2, keepdim=True)).nan_to_num(0, 0, 0)
    places, nearest = [_first(1, is_alive)], torch.full_like(spent[..., 0, 0], torch.inf).where(is_alive, 0)
    for _ in range(_PLANS - 1):
        nearest = nearest.minimum((spent - taken(spent, places[-1])).abs().sum((-2, -1)))
        places.append((nearest >= _FAR * nearest.amax(0)).byte().argmax(0, keepdim=True))
    return taken(plans, torch.cat(places))


def _survivors(plans: PartialPlans) -> Bool[Tensor, "plans *batch"]:
    """Return which plans are allowed, and have put off their first breach as long as any has."""
    first_breach = plans.first_breach.where(plans.cost.isfinite(), -1)
    return (first_breach == first_breach.amax(0)) & plans.cost.isfinite()


def _scores(plans: PartialPlans, is_alive: Bool[Tensor, "plans *batch"]) -> Float[Tensor, "plans *batch"]:
    """Return the costs on a scale from 0 to 1, plus a high price for a breach."""
    total = plans.total()
    low, high = total.where(is_alive, torch.inf).amin(0), total.where(is_alive, -torch.inf).amax(0)
    return (((total - low) / (high - low)).nan_to_num(0) + _BREACH_WEIGHT * plans.breach).where(is_alive, torch.inf)


@np.errstate(all="ignore")
def _thinned(
    problem: OptimalControlProblem, plans: PartialPlans, is_alive: Tensor, width: int, radius: float | None
) -> Places:
    """Return the places of the plans that go on."""
    count, *batch = plans.cost.shape
    if count <= width:
        return _first(count, is_alive)

    def by_problem(values: Tensor) -> np.ndarray:
        return np.ascontiguousarray(values.reshape(count, -1, *values.shape[1 + len(batch) :]).movedim(0, -1).cpu())

    coordinates, classes = _position(problem, plans)
    counts = by_problem(is_alive & ~plans.has_stopped)
    points = aggregation.on_even_scales(by_problem(coordinates), counts)
    if radius is not None:
        points = aggregation.magnified(points, points[..., :1], radius, counts)
    scores = by_problem(_scores(plans, is_alive))
    arguments = aggregation.principal_axes(points, counts), by_problem(classes), scores, by_problem(is_alive)
    kept = np.pad(aggregation.representatives(*arguments, width), ((0, 0), (1, 0)))  # the incumbent is at 0
    return torch.from_numpy(kept).T.reshape(-1, *batch).to(is_alive.device)


def _position(problem: OptimalControlProblem, plans: PartialPlans) -> tuple[Float[Tensor, "plans *batch k"], Places]:
    """Return all that decides a plan's future, as continuous coordinates and as the number of a class."""
    limits, state = problem.limits, plans.state
    coordinates = [state[..., :-1] if problem.dynamics.on_simplex and state.shape[-1] > 1 else state, plans.peaks]
    classes = torch.zeros_like(plans.stood[..., 0])
    if limits.change or limits.dwell > 1:
        coordinates.append(plans.before[..., ~limits.has_levels])
        for choice in limits.choices:
            classes = classes * len(choice.values) + choice.distances(plans.before).argmin(-1)
        for stood in plans.stood.unbind(-1):
            classes = classes * limits.dwell + stood - 1
    if limits.budget is not None:
        coordinates.append(plans.spent.unsqueeze(-1))
    return torch.cat(coordinates, -1), (1 + classes % _CLASSES) * ~plans.has_stopped
