"""An estimator's priors. An uncertain parameter is its own value, or its schedule, times a lognormal factor."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import state_sums
from popctrl.dynamics.parameters import parameters_of, range_of
from popctrl.dynamics.schedules import Schedules, described_inputs, has_effect, schedules
from popctrl.estimators.effects import (
    EVERY_CONTROL,
    Strengths,
    control_of,
    control_sets,
    controls_behind,
    other_controls,
    require_acting,
    strength_key,
)
from popctrl.observations.model import ObservationModel

REPORTING = "reporting"  # the one setting of the observation model that may be uncertain too
LARGE_SHARE = 0.05  # a share's uncertainty grows with it only up to this size, or large shares would swamp small ones
_GREATEST_SD = 3.0
_SD_OF_DRIFTING = 0.5  # the prior of a drifting parameter's first value, unless `unknown` gives one
_SD_OF_SCALE = 20.0  # the scale of a signal may be anything, so that its first report sets it


@dataclass(frozen=True)
class Priors:
    """The prior standard deviations of the logarithms of the uncertain `parameters` and of the uncertain `starts`.

    The `drifting` parameters come first among the `parameters`. The strength of a control is a parameter too.

    Attributes:
        effects: for each parameter that acts only through some controls, those controls.
        sure_controls: the controls whose strength was given the standard deviation 0.
        strengths: how the parameters that are strengths act, if there are any.
    """

    parameters: Mapping[str, float]
    starts: Mapping[str, float]
    drifting: tuple[str, ...]
    effects: Mapping[str, tuple[str, ...]]
    sure_controls: tuple[str, ...]
    strengths: Strengths | None

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        unknown: Mapping[str, float] | None,
        drift: Sequence[str] | None,
        observation: ObservationModel | None = None,
    ) -> "Priors":
        """Check the settings. The scale of each signal that is observed is a parameter too, under the signal's name."""
        states, signals = list(state_sums(dynamics)), observation.signal_names if observation else ()
        unscaled = [name for name in signals if observation and observation.reports.value_of("scale", name) is None]
        parameters = [
            *(name for name in parameters_of(dynamics) if name not in ("dt", "substeps")),
            REPORTING,
            *signals,
        ]
        drifting = validate.names("drift", [drift] if isinstance(drift, str) else drift or [], 0)
        controls = [name for name in control_sets(dynamics) if name not in (*parameters, *states)]
        sds = {validate.choice("drift", name, [*parameters, *controls]): _SD_OF_DRIFTING for name in drifting}
        for name, sd in validate.mapping("unknown", unknown).items():
            validate.choice("unknown", name, [*parameters, *states, *controls, EVERY_CONTROL])
            sds[name] = validate.number(f"unknown.{name}", sd, 0, _GREATEST_SD)
            if name in unscaled:
                raise SettingError(f"unknown.{name}", "is the doubt of a scale that is given. Set observation.scale.")
        sds |= dict.fromkeys(unscaled, _SD_OF_SCALE)
        for name in sds:
            if name in parameters_of(dynamics):
                _require_scalable(dynamics, "drift" if name in drifting else "unknown", name)
            elif name in controls and sds[name]:
                require_acting(dynamics, "drift" if name in drifting else "unknown", name)
        starts = {name: sds.pop(name) for name in list(sds) if name in states and name not in parameters}
        of_others = None if EVERY_CONTROL in (*parameters, *controls) else sds.pop(EVERY_CONTROL, None)
        keys = {name: strength_key(name) if name in controls else name for name in sds}
        empty = cls({}, starts, tuple(keys[name] for name in drifting), {}, (), None)
        found = empty._with(dynamics, {keys[name]: sd for name, sd in sds.items()})
        return found if of_others is None else found.doubting_others(dynamics, of_others)

    def doubting_others(self, dynamics: Dynamics, sd: float) -> "Priors":
        """Return the priors with this doubt of the strength of each control of whose effect they say nothing yet."""
        settled = {*self.sure_controls, *(name for controls in self.effects.values() for name in controls)}
        return self._with(dynamics, {strength_key(name): sd for name in other_controls(dynamics, settled)})

    def _with(self, dynamics: Dynamics, sds: Mapping[str, float]) -> "Priors":
        """Return the priors with these further parameters, among which a strength that is sure takes no place."""
        behind = {key: controls_behind(dynamics, key) for key in sds}
        sure = [key for key, sd in sds.items() if control_of(key) and not sd and key not in self.drifting]
        parameters = {**self.parameters, **{key: sd for key, sd in sds.items() if key not in sure}}
        return replace(
            self,
            parameters=parameters,
            effects={**self.effects, **{key: behind[key] for key in sds if behind[key] and key not in sure}},
            sure_controls=(*self.sure_controls, *(name for key in sure for name in behind[key])),
            strengths=Strengths.of(dynamics, parameters),
        )

    def places_of_effects(self, applied: Collection[str]) -> list[int]:
        """Return the places among the `parameters` of the uncertain effects of these controls."""
        acts = (sd > 0 and set(self.effects.get(key, ())) & set(applied) for key, sd in self.parameters.items())
        return [place for place, does in enumerate(acts) if does]


def _require_scalable(dynamics: Dynamics, key: str, name: str) -> None:
    own = parameters_of(dynamics)[name].detach()
    if range_of(dynamics, name) == "stochastic":
        raise SettingError(key, f"the columns of {name} sum to 1, so it cannot be off by a factor. Estimate it by fit.")
    if not own.any() and name not in described_inputs(dynamics):
        raise SettingError(key, f"{name} is 0, which no factor changes. Give the model your best guess of it.")
    if not has_effect(dynamics, name):
        raise SettingError(key, f"the model gave the same under two values of {name}, so no report can tell of it.")


def scaled(dynamics: Dynamics, factors: Mapping[str, Float[Tensor, "*batch n"]], first: int, steps: int) -> Schedules:
    """Return the model's parameters times these factors, within their ranges. The axis of steps may have length 1."""
    if not factors:
        return {}
    own, known, found = parameters_of(dynamics), schedules(dynamics, first, steps), {}
    for name in [name for name in factors if name in own]:
        factor = factors[name][(..., *[None] * own[name].ndim)]
        value = known.get(name, own[name]).detach()
        valid = range_of(dynamics, name)
        assert valid != "stochastic"
        low, high = (torch.as_tensor(bound, dtype=value.dtype) for bound in valid)
        # An entry whose range is a single point keeps its value.
        found[name] = (factor * value).clamp(low, high).where(low < high, value)
    return found
