"""The limits that reach back into the records: a budget counts their effort, and a change their last control."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.constraints.violations import Violation
from popctrl.core.notes import note, warn
from popctrl.core.shapes import State
from popctrl.simulation.trajectory import Trajectory

Applied = Float[Tensor, "past m"]  # the controls of the records' steps
_ROUNDING = 1e-9  # a budget of which a smaller share is left is spent


def violations_from_now(
    limits: Limits, names: Sequence[str], applied: Applied, course: Trajectory, final: State | None
) -> list[Violation]:
    """Return the limits that a course breaks, if it follows the `applied` controls, which have these `names`.

    Steps count from the course's first. A course is not blamed for what the records alone have broken.
    """
    spent, found = float(limits.spending(applied).sum()), []
    changes = torch.cat([applied[None, -1:], course.controls], 1).diff(dim=1).abs()
    for check in limits.checks(course.states, course.controls, final):
        kind, _, name = check.limit.partition(".")
        if kind == "budget":
            check = replace(check, values=spent + check.values, slack=max(spent - check.bound, 0))
        elif kind == "change" and len(applied):
            check = replace(check, values=changes[..., list(names).index(name)], first_step=1)
        found.append(check.violation())
    return [violation for violation in found if violation is not None]


def note_budget(limits: Limits, applied: Applied, plan: Float[Tensor, "steps m"]) -> None:
    """Say how much of the budget the records have spent and left, and warn if they have left none."""
    if limits.budget is None:
        return
    spent, planned = (float(limits.spending(controls).sum()) for controls in (applied, plan))
    account = f"record has spent {spent:.6g} of limits.budget={limits.budget:g}"
    if spent > 0 and spent >= limits.budget * (1 - _ROUNDING):
        warn(
            f"the {account}, so nothing is left for the plan. A budget counts from the record's first row: to allow "
            f"an amount from today, add {spent:.6g} to it."
        )
    else:
        note(f"The {account}, which leaves {limits.budget - spent:.6g}. The advice spends {planned:.4g}.")


def warn_of_forced_jumps(limits: Limits, names: Sequence[str], applied: Applied) -> None:
    """Warn of each control that the records leave so far outside its bounds that no allowed change reaches them."""
    if not len(applied):
        return
    last = applied[-1]
    for name, value, nearest in zip(names, last.tolist(), limits.control_set.project(last).tolist(), strict=True):
        if name in limits.change and abs(nearest - value) > limits.change[name] * (1 + _ROUNDING):
            warn(
                f"the record ends with {name} = {value:.4g}, and the nearest value within the bounds is {nearest:.4g}, "
                f"so the first decision cannot keep limits.change.{name}={limits.change[name]:g}. The bounds come "
                f"first, and the change is counted from {nearest:.4g}."
            )
