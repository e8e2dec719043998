"""Tells the user where the idle control is only a guess, because every control of the model has an effect."""

import torch

from popctrl.core import tensors
from popctrl.core.notes import Severity, note
from popctrl.dynamics.base import Dynamics, idle_control, sample_points
from popctrl.dynamics.models.linear import SimplexLDS
from popctrl.dynamics.models.replicator import Replicator, RockPaperScissors
from popctrl.dynamics.symbolic.base import SymbolicDynamics

_TRIALS = 16


def how_to_idle(dynamics: Dynamics) -> str | None:
    """Return a sentence on how to give the model a true idle control, or None if its own is not in doubt.

    Only a built-in kind of model is judged. The empty text stands for a model that cannot be given such a control.
    """
    allowed = dynamics.control_set
    if allowed.min_strength < allowed.max_strength:
        return None
    is_even = idle_control(dynamics).allclose(allowed.centre())
    if isinstance(dynamics, Replicator) and is_even and dynamics.control_payoffs.flatten(1).any(1).all():
        if isinstance(dynamics, RockPaperScissors):
            return ""
        return "Add a control such as `nothing`, with a matrix of zeros in dynamics.control_payoffs."
    if isinstance(dynamics, SimplexLDS) and is_even and allowed.min_strength > 0:
        return "To allow for no control at all, set dynamics.min_strength=0."
    if isinstance(dynamics, SymbolicDynamics) and dynamics.idle_control is None and _last_control_acts(dynamics):
        return "If that is a measure, end dynamics.controls with a name that no formula reads, such as `nothing`."
    return None


@torch.no_grad()
def _last_control_acts(dynamics: Dynamics) -> bool:
    """Return whether all effort on the last control differs from no effort. The SIR's `contact` is known to be idle."""
    if dynamics.control_names == ("prevention", "contact"):
        return False
    x, _ = sample_points(dynamics, _TRIALS, "idle")
    x = x.to(next((each for each in dynamics.buffers() if each.is_floating_point()), x))
    idle = idle_control(dynamics).to(x).expand(_TRIALS, -1)
    return not torch.allclose(dynamics(x, idle), dynamics(x, 0 * idle), 1e-12, 0, equal_nan=True)


def note_guessed_idle(dynamics: Dynamics) -> None:
    """Say what is taken for no intervention, if that is a guess. Call this wherever a result rests on that control.

    In a game the guess is known to change the payoffs, so it gets a warning. Elsewhere it is often right.
    """
    if (way_out := how_to_idle(dynamics)) is None:
        return
    shown = tensors.describe(idle_control(dynamics), dynamics.control_names)
    text = f'"no intervention" (idle) is taken to be {shown}, which itself acts on the population. The efforts have'
    text += f" a fixed sum, so they cannot all be 0. {way_out}".rstrip()
    if isinstance(dynamics, Replicator) and way_out:
        note(text, Severity.WARNING)
    else:
        note(f"The control for {text}")


def warn_of_no_choice(dynamics: Dynamics) -> None:
    """Warn if the only control always has all the effort, unless it is known to do nothing."""
    if len(dynamics.control_names) == 1 and (way_out := how_to_idle(dynamics)) is not None:
        note(
            f"{dynamics.control_names[0]} is the only control, and the efforts have a fixed sum. So it is always "
            f"applied in full, and no policy has a choice. {way_out}",
            Severity.WARNING,
        )
