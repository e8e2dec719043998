"""Whether a user's model follows its inputs in full. A config can tell, as it can build the model with other values."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import torch

from popctrl.core.components import accepted
from popctrl.core.notes import warn
from popctrl.dynamics.base import Dynamics, is_built_in, sample_points
from popctrl.dynamics.parameters import parameters_of, perturbed
from popctrl.dynamics.schedules import has_effect
from popctrl.native.models import with_parameters
from popctrl.probes.isolation import isolated

Rebuild = Callable[[dict[str, Any]], Dynamics]  # builds the model with these arguments changed
_TRIALS = 8


def warn_of_half_followed_inputs(dynamics: Dynamics, key: str, names: Iterable[str], rebuild: Rebuild) -> None:
    """Warn of each input that `forward` reads both itself and through a value that the constructor worked out."""
    if is_built_in(dynamics):
        return
    for name in accepted(type(dynamics), **dict.fromkeys(names)):
        if _is_half_followed(dynamics, name, rebuild):
            warn(
                f"{key}.{name} is followed only in part: {type(dynamics).__name__} gives other states when it is "
                f"built with another {name} than when self.{name} is set to that. Whatever the constructor works out "
                f"from {name}, have forward() work it out from self.{name}."
            )


def _is_half_followed(dynamics: Dynamics, name: str, rebuild: Rebuild) -> bool:
    with isolated(dynamics) as (twin, _), suppress(Exception):  # the constructor may refuse the other value
        own, (x, u) = parameters_of(twin)[name], sample_points(twin, _TRIALS, "inputs")

        def agrees_with(built: Dynamics) -> bool:
            given = with_parameters(twin, {name: parameters_of(built)[name]})
            return torch.allclose(given(x, u), built(x, u), rtol=1e-5, atol=1e-12, equal_nan=True)

        if not agrees_with(rebuild({name: perturbed(own).tolist()})):
            # A model that differs from build to build shows nothing, and one without any effect has its own warning.
            return agrees_with(rebuild({})) and has_effect(twin, name)
    return False
