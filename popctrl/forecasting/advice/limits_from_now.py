"""The limits of advice that count from within the records: a budget, a limit on change, and a dwell."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.dwell import has_moved, run_lengths, shifted
from popctrl.constraints.limits import Limits
from popctrl.constraints.stopping import until_stop
from popctrl.constraints.violations import Violation
from popctrl.core.errors import so_many
from popctrl.core.notes import note, warn
from popctrl.core.shapes import State
from popctrl.forecasting.advice.names import BUDGET_SPENT
from popctrl.policies.base import Policy
from popctrl.policies.wrapper import unwrapped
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
        elif kind == "dwell" and len(applied):
            whole = limits.checks(course.states, torch.cat([applied[None], course.controls], 1))
            values = next(each.values for each in whole if each.limit == "dwell")
            check = replace(check, values=values[..., len(applied) - 1 :], first_step=1)
        found.append(until_stop(course.stop, check).violation())
    return [violation for violation in found if violation is not None]


def warn_of_unmet_limits(adviser: Policy, broken: Sequence[Violation], unmet: Sequence[str]) -> None:
    """Warn of each limit that the advice breaks, among the `unmet` ones that its policy does not undertake to keep."""
    for violation in broken:
        if violation.limit in unmet:
            warn(
                f"the advice of {type(unwrapped(adviser)).__name__} does not keep the limits: {violation}. "
                "The default policy, the planner, steers for them all."
            )


def budget_account(limits: Limits, applied: Applied, plan: Float[Tensor, "steps m"]) -> str:
    """Return sentences that say how much of the budget the records have spent, and what that leaves for the plan."""
    assert limits.budget is not None
    spent, planned = (float(limits.spending(controls).sum()) for controls in (applied, plan))
    account = f"{BUDGET_SPENT} {spent:.6g} of limits.budget={limits.budget:g}"
    if _is_spent(limits.budget, spent):
        return f"{account}, so nothing is left for the plan."
    return f"{account}, which leaves {limits.budget - spent:.6g}. The advice spends {planned:.4g}."


def _is_spent(budget: float, spent: float) -> bool:
    return spent > 0 and spent >= budget * (1 - _ROUNDING)


def note_budget(limits: Limits, applied: Applied, plan: Float[Tensor, "steps m"]) -> None:
    """Say how much of the budget the records have spent and left, and warn if they have left none."""
    if limits.budget is None:
        return
    account, spent = budget_account(limits, applied, plan), float(limits.spending(applied).sum())
    if _is_spent(limits.budget, spent):
        warn(
            f"{account[0].lower()}{account[1:]} A budget counts from the record's first row: to allow an amount from "
            f"today, add {spent:.6g} to it."
        )
    else:
        note(account)


def note_dwell(limits: Limits, names: Sequence[str], applied: Applied) -> None:
    """Say which of the records' last values `limits.dwell` holds in force, and for how long."""
    if limits.dwell == 1 or not len(applied):
        return
    steps = run_lengths(has_moved(limits.control_set, shifted(applied), applied))[-1]
    waits = (limits.dwell - steps // limits.hold).where(limits.allows(applied[-1]), 0)
    subjects = ["control"] if limits.control_set.is_bounded else [f"value of {name}" for name in names]
    for subject, stood, wait in zip(subjects, steps.tolist(), waits.tolist(), strict=False):
        if wait > 0:
            note(
                f"The record's last {subject} has stood for {so_many(stood, 'step')}, so limits.dwell={limits.dwell} "
                f"keeps it for the first {so_many(wait, 'decision')} of the advice."
            )


def note_last_row(limits: Limits, controls: Float[Tensor, "rows m"]) -> None:
    """Say that the last row's control is today's, if a dwell or a change counts from another one before it."""
    if (limits.dwell > 1 or limits.change) and len(controls) > 1 and not controls[-1].equal(controls[-2]):
        note(
            "The control in the record's last row has not acted yet, and the advice takes its place. So limits.dwell "
            "and limits.change count from the row before, while keeping today's measures keeps the last row's."
        )


def warn_of_forced_jumps(limits: Limits, names: Sequence[str], applied: Applied) -> None:
    """Warn of each control that the records leave so far from its allowed values that no change reaches one."""
    if not len(applied):
        return
    last, what = applied[-1], "levels" if limits.choices else "bounds"
    for name, value, nearest in zip(names, last.tolist(), limits.snapped(last).tolist(), strict=True):
        if name in limits.change and abs(nearest - value) > limits.change[name] * (1 + _ROUNDING):
            warn(
                f"the record ends with {name} = {value:.4g}, and the nearest value within the {what} is {nearest:.4g}, "
                f"so the first decision cannot keep limits.change.{name}={limits.change[name]:g}. The {what} come "
                f"first, and the change is counted from {nearest:.4g}."
            )
