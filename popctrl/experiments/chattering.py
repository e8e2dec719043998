"""A note on controls that nobody could follow."""

from popctrl.constraints.limits import Limits
from popctrl.core.notes import note
from popctrl.dynamics.base import Dynamics
from popctrl.policies.base import Policy
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.guard.guarded import deciding
from popctrl.simulation.trajectory import Trajectory

_JUMP = 0.5  # of a control's range
_MOST_TURNS = 5


def note_chattering(name: str, policy: Policy, run: Trajectory, limits: Limits, dynamics: Dynamics) -> None:
    """A turn is a jump in the other direction than the last. The first replicate stands for all."""
    answers_to_shocks = isinstance(deciding(policy), DisturbanceAction)  # and so has no plan
    if answers_to_shocks or not (limits.control_set.upper - limits.control_set.lower).isfinite().all():
        return
    ranges = limits.control_set.corners().aminmax(dim=0)
    for control, moves, span in zip(
        dynamics.control_names, run.controls[0].diff(dim=0).T, ranges.max - ranges.min, strict=True
    ):
        jumps = moves[moves.abs() > _JUMP * span].sign()
        if span > 0 and (jumps.diff() != 0).sum() > _MOST_TURNS:
            longer = "limits.hold=7" if limits.hold == 1 else "a longer limits.hold"
            note(
                f"{name} jumps {len(jumps)} times between high and low {control}. For a plan that people can follow, "
                f"decide less often with {longer}; a planner also keeps to limits.change.{control}."
            )
            return
