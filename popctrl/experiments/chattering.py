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
    """Raise a note if a control in the first replicate keeps reversing by more than half of its range."""
    is_disturbance_action = isinstance(deciding(policy), DisturbanceAction)  # it reacts to shocks, and has no plan
    if is_disturbance_action or not (limits.control_set.upper - limits.control_set.lower).isfinite().all():
        return
    ranges = limits.control_set.corners().aminmax(dim=0)
    changes = run.controls[0].diff(dim=0).T
    for control, moves, span in zip(dynamics.control_names, changes, ranges.max - ranges.min, strict=True):
        switches = moves[moves.abs() > _SWITCH * span].sign()
        if span > 0 and (switches.diff() != 0).sum() > _MOST_REVERSALS:
            longer = "limits.hold=7" if limits.hold == 1 else "a longer limits.hold"
            note(
                f"{name} jumps {len(switches)} times between high and low {control}. For a plan that people can "
                f"follow, decide less often with {longer}; a planner also keeps to limits.change.{control}."
            )
            return
