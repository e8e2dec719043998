"""What is in doubt. A parameter is in doubt by a factor on its own value, or on its known course."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.parameters import parameters_of, range_of
from popctrl.dynamics.schedules import Schedules, described_inputs, has_effect, schedules

REPORTING = "reporting"  # the observation's setting that may be in doubt too
_GREATEST_DOUBT = 3.0
_DOUBT_OF_DRIFTING = 0.5  # about its first value, unless `unknown` says


@dataclass(frozen=True)
class Priors:
    """Each is the standard deviation of a logarithm. The parameters that drift come first among the `parameters`."""

    parameters: Mapping[str, float]
    starts: Mapping[str, float]
    drifting: tuple[str, ...]

    @classmethod
    def of(cls, dynamics: Dynamics, unknown: Mapping[str, float] | None, drift: Sequence[str] | None) -> "Priors":
        states = [*dynamics.state_names, *dynamics.state_groups()]
        parameters = [*(name for name in parameters_of(dynamics) if name not in ("dt", "substeps")), REPORTING]
        drifting = validate.names("drift", [drift] if isinstance(drift, str) else drift or [], 0)
        doubts = {validate.choice("drift", name, parameters): _DOUBT_OF_DRIFTING for name in drifting}
        for name, doubt in validate.mapping("unknown", unknown).items():
            validate.choice("unknown", name, [*parameters, *states])
            doubts[name] = validate.number(f"unknown.{name}", doubt, 0, _GREATEST_DOUBT)
        for name in doubts:
            if name in parameters_of(dynamics):
                _require_scalable(dynamics, "drift" if name in drifting else "unknown", name)
        starts = {name: doubts.pop(name) for name in list(doubts) if name not in parameters}
        return cls(doubts, starts, drifting)


def _require_scalable(dynamics: Dynamics, key: str, name: str) -> None:
    own = parameters_of(dynamics)[name].detach()
    if range_of(dynamics, name) == "stochastic":
        raise SettingError(key, f"the columns of {name} sum to 1, so it cannot be off by a factor. Estimate it by fit.")
    if not own.any() and name not in described_inputs(dynamics):
        raise SettingError(key, f"{name} is 0, which no factor changes. Give the model your best guess of it.")
    if not has_effect(dynamics, name):
        raise SettingError(key, f"the model gave the same under two values of {name}, so no report can tell of it.")


def scaled(dynamics: Dynamics, factors: Mapping[str, Float[Tensor, "*batch n"]], first: int, steps: int) -> Schedules:
    """The model's parameters times these factors, within their ranges. An axis of steps may have the length 1."""
    if not factors:
        return {}
    own, known, found = parameters_of(dynamics), schedules(dynamics, first, steps), {}
    for name in [name for name in factors if name in own]:
        factor = factors[name][(..., *[None] * own[name].ndim)]
        value = known.get(name, own[name]).detach()
        valid = range_of(dynamics, name)
        assert valid != "stochastic"
        low, high = (torch.as_tensor(bound, dtype=value.dtype) for bound in valid)
        # A range that is one point holds that entry.
        found[name] = (factor * value).clamp(low, high).where(low < high, value)
    return found
