"""What is uncertain about the controls: their strengths, and the parameters that act only through them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.dynamics.parameters import parameters_of, perturbed
from popctrl.dynamics.strengths import StrengthMap, acting_controls, trial_points
from popctrl.native.models import with_parameters

EVERY_CONTROL = "controls"  # in `estimator.unknown`, it stands for each control that is not named itself
USUAL_SD = 0.3  # of a strength's logarithm. A tenth of the prior then lies under 68%, and a tenth over 147%.
_PREFIX = "strength of "
_ROUNDING = 1e-12


def strength_key(name: str) -> str:
    """Return the name of the factor that is the strength of this control, or group of controls."""
    return _PREFIX + name


def control_of(key: str) -> str | None:
    """Return the control or group whose strength has this name, or None if the name is no strength's."""
    return key.removeprefix(_PREFIX) if key.startswith(_PREFIX) else None


def control_sets(dynamics: Dynamics) -> dict[str, tuple[str, ...]]:
    """Return each name that can have a strength, with its controls. Groups come first."""
    return {**dynamics.control_groups(), **{name: (name,) for name in dynamics.control_names}}


@dataclass(frozen=True)
class Strengths:
    """The uncertain strengths of a model's controls. `places` gives the controls that each factor is for."""

    map: StrengthMap
    places: Mapping[str, tuple[int, ...]]

    @classmethod
    def of(cls, dynamics: Dynamics, keys: Collection[str]) -> "Strengths | None":
        """Return the strengths among these names of factors, or None if there are none."""
        sets, index = control_sets(dynamics), dynamics.control_names.index
        places = {key: tuple(map(index, sets[name])) for key in keys if (name := control_of(key))}
        return cls(StrengthMap.of(dynamics), places) if places else None

    def vector(self, factors: Mapping[str, Float[Tensor, "*batch"]]) -> Float[Tensor, "*batch m"]:
        """Return the strength of each control. That of a group multiplies that of each of its controls."""
        found, indices = torch.ones_like(self.map.idle), torch.arange(len(self.map.idle))
        for key, places in self.places.items():
            found = found * factors[key].unsqueeze(-1).where(torch.isin(indices, torch.tensor(places)), 1)
        return found

    def acting(self, u: Control, factors: Mapping[str, Float[Tensor, "*batch"]]) -> Control:
        """Return the control that the model is given in the place of u. Costs and limits keep u itself."""
        return self.map(u, self.vector(factors))


def require_acting(dynamics: Dynamics, key: str, name: str) -> None:
    """Refuse to doubt a control whose strength changes nothing."""
    acting = acting_controls(dynamics, StrengthMap.of(dynamics))
    if not set(control_sets(dynamics)[name]) & set(acting):
        others = f" Name one of: {', '.join(acting[:12])}." * bool(acting)
        raise SettingError(key, f"{name} does just what no intervention does, so it has no strength.{others}")


@torch.no_grad()
def controls_behind(dynamics: Dynamics, key: str) -> tuple[str, ...]:
    """Return the controls through which alone this factor acts. There are none if it acts without intervention too."""
    if (name := control_of(key)) is not None:
        return control_sets(dynamics)[name]
    if key not in parameters_of(dynamics):
        return ()
    (x, u), idle, size = trial_points(dynamics), idle_control(dynamics), len(dynamics.control_names)
    other = with_parameters(dynamics, {key: perturbed(parameters_of(dynamics)[key].detach())})

    def matters(control: Control) -> bool:
        control = control.expand_as(u)
        return not other(x, control).allclose(dynamics(x, control), _ROUNDING, 0, equal_nan=True)

    if matters(idle):
        return ()
    strength_map = StrengthMap.of(dynamics)
    each_alone = (strength_map(u, strengths) for strengths in torch.eye(size, dtype=u.dtype))
    return tuple(name for name, alone in zip(dynamics.control_names, each_alone, strict=True) if matters(alone))


def other_controls(dynamics: Dynamics, settled: Collection[str]) -> list[str]:
    """Return the controls that act and are not `settled`. A group stands for its controls, if none of them is."""
    acting, taken, found = acting_controls(dynamics, StrengthMap.of(dynamics)), set(settled), []
    for name, controls in control_sets(dynamics).items():
        if not taken & set(controls) and set(acting) & set(controls):
            found.append(name)
            taken |= set(controls)
    return found


def applied_controls(dynamics: Dynamics, controls: Float[Tensor, "steps m"]) -> list[str]:
    """Return the names of the controls that were in force at some of these steps."""
    is_applied = (StrengthMap.of(dynamics).amounts(controls).abs() > _ROUNDING).any(0)
    return [name for name, applied in zip(dynamics.control_names, is_applied, strict=True) if applied]
