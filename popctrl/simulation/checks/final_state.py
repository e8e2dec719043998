"""Tells the user of a final state beyond a ceiling or a floor, as those bind only the states before it."""

import math

import torch

from popctrl.constraints.limits import Limits
from popctrl.core.bound_labels import Bounded
from popctrl.core.notes import Severity, note
from popctrl.core.shapes import State
from popctrl.core.shell import pasteable
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

_FAR = 0.5  # of a bound's height. A plan that rides a bound, or a last shock, usually ends nearer to it


@torch.no_grad()
def note_final_breach(name: str, scenario: Scenario, run: Trajectory) -> None:
    """Do as `note_breach_at` does, for a whole run of the scenario."""
    if scenario.limits.state_bounds:
        note_breach_at(scenario.state_after(run), name, run, scenario.limits)


def note_breach_at(final: State, name: str, run: Trajectory, limits: Limits) -> None:
    """Raise a note for each ceiling and floor that held in a replicate, and that its `final` state passes.

    It is a warning if at least half of the replicates so end far beyond the bound. A bound that `limits.final` repeats
    is left out, as a miss of that is reported as a violation.
    """
    bounds, last = limits.state_bounds, final.unsqueeze(-2)
    if not bounds:
        return
    excesses = bounds.relative_excess(last)[:, 0].unbind(-1)
    checks = zip(bounds.levels, bounds.checks(run.counted_states), bounds.checks(last), excesses, strict=True)
    for bound, before, after, excess in checks:
        passes = after.broken()[:, 0] & ~before.broken().any(-1)
        if not passes.any() or (target := _final_target(limits, bound)) is None:
            continue
        worst = bound.sign * float((bound.sign * after.values[passes]).max())
        where = f"in {int(passes.sum())} of {len(passes)} replicates, at worst " * (len(passes) > 1)
        room = " In a random run, ask there for more than you need." * (len(final.unique(dim=0)) > 1)
        is_far = 2 * int((passes & (excess > _FAR)).sum()) >= len(passes)
        note(
            f"{name} keeps limits.{bound.key}={after.bound:g} until its last step, but ends beyond it, {where}at "
            f"{bound.name} = {worst:.6g}. A {bound.kind} does not bind the state after the last step. "
            f"To bind that too, add {pasteable([target])}.{room}",
            Severity.WARNING if is_far else Severity.INFO,
        )


def _final_target(limits: Limits, bound: Bounded) -> str | None:
    """Return the override that extends the bound to the final state, or None if a target has that end already."""
    ends = list(limits.final.get(bound.name, (-math.inf, math.inf)))
    side = int(bound.kind == "ceiling")
    if math.isfinite(ends[side]):
        return None
    ends[side] = limits.state_bounds.levels[bound]
    if ends[0] > ends[1]:  # the user wants the run to end beyond the bound
        return None
    return f"limits.final.{bound.name}=[{','.join(f'{end:g}' if math.isfinite(end) else 'null' for end in ends)}]"
