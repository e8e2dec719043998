"""Detects chattering: a control that switches back and forth too often for people to follow."""

from popctrl.constraints.limits import Limits
from popctrl.core.notes import note
from popctrl.dynamics.base import Dynamics
from popctrl.policies.base import Policy
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.guard.guarded import deciding
from popctrl.simulation.trajectory import Trajectory

_SWITCH = 0.5  # of a control's range
_MOST_REVERSALS = 5


def note_chattering(name: str, policy: Policy, run: Trajectory, limits: Limits, dynamics: Dynamics) -> None:
    """Raise a note if a control in the first replicate keeps reversing by more than half of its range.

    Where there are levels, jumps are what the user asked for. So only reversals at the very next decision count, and
    `limits.dwell` forbids those.
    """
    is_disturbance_action = isinstance(deciding(policy), DisturbanceAction)  # it reacts to shocks, and has no plan
    if is_disturbance_action or not (limits.control_set.upper - limits.control_set.lower).isfinite().all():
        return
    ranges = limits.control_set.corners().aminmax(dim=0)
    changes = run.controls[0].diff(dim=0).T
    spans = ranges.max - ranges.min
    for control, moves, span, has_levels in zip(dynamics.control_names, changes, spans, limits.has_levels, strict=True):
        jumps = moves.sign() * (moves.abs() > _SWITCH * span)
        switches = jumps[jumps != 0]
        if has_levels or limits.dwell > 1:
            if (undone := int((jumps[limits.hold :] * jumps[: -limits.hold] < 0).sum())) > _MOST_REVERSALS:
                note(
                    f"{name} undoes a change of {control} at the next decision {undone} times. For a plan that people "
                    "can follow, have each value stand for some decisions, as with limits.dwell=3."
                )
                return
        elif span > 0 and (switches.diff() != 0).sum() > _MOST_REVERSALS:
            note(
                f"{name} jumps {len(switches)} times between high and low {control}. For a plan that people can "
                "follow, raise limits.hold, the number of steps for which a decision stands. A planner also keeps to "
                f"limits.change.{control}."
            )
            return
