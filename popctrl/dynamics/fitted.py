"""What follows from a model having been fitted: the length of step for which its rates hold, and its likely start."""

import math
from collections.abc import Mapping
from typing import Any

from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.errors import SettingError
from popctrl.core.notes import note
from popctrl.core.shapes import VectorLike
from popctrl.dynamics.base import Dynamics, checked_state, metadata
from popctrl.tables.durations import Duration


def likely_start(dynamics: Dynamics) -> Float[Tensor, " d"]:
    """Return the start to assume for data that give none: where the fit began, or else the model's own."""
    return checked_state(dynamics, "initial_state", metadata(dynamics).fitted_start)


def start_of_run(dynamics: Dynamics, given: VectorLike | None) -> Float[Tensor, " d"]:
    """Return the `given` start, or else the one that a fit was asked to estimate, or else the model's own."""
    if given is not None or not metadata(dynamics).starts_as_fitted:
        return checked_state(dynamics, "initial_state", given)
    start = likely_start(dynamics)
    shown = tensors.describe(start, dynamics.state_names)
    note(f"The run begins at the fitted start: {shown}. To choose another, set initial_state.")
    return start


def relative_errors(values: Mapping[str, Any], errors: Mapping[str, Any]) -> dict[str, float]:
    """Return each standard error over the size of its estimate, for the parameters that are one identified number."""
    return {
        name: errors[name] / abs(value)
        for name, value in values.items()
        if isinstance(value, float) and isinstance(errors[name], float) and value and 0 < errors[name] < math.inf
    }


def fitted_step(dynamics: Dynamics) -> Duration | None:
    """Return the length of the steps to which the model was fitted, or None if it was not fitted."""
    step = metadata(dynamics).fitted_step
    return None if step is None else Duration.of("dynamics", step)


def require_step(dynamics: Dynamics, step: str | None) -> None:
    """Refuse data whose `step` differs from the one to which the model was fitted.

    A step in plain numbers cannot be compared with one in days, so such a pair passes.
    """
    own, given = fitted_step(dynamics), None if step is None else Duration.of("data.step", step)
    if own and given and not own.equals(given) and (own.scale == "numbers") == (given.scale == "numbers"):
        raise SettingError(
            "data.step",
            f"is {given}, but the model was fitted with steps of {own}, and its rates are for those. "
            f"Set data.step={own}, or fit the model as it was before with data.step={given}.",
        )
