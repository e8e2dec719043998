"""The values that a scenario's draws give its noisy parameters, and the check that its cost needs none of them."""

from dataclasses import dataclass

import torch

from popctrl.core.errors import SettingError
from popctrl.core.notes import note, warn
from popctrl.costs.base import Cost, parameters_read_by
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.noise.formulas import Draws, draw_size, has_noise, noisy_values, require_in_range
from popctrl.dynamics.schedules import Schedules, values_behind

_TRIED, _EXTREME = 16, 6.0  # replicates, and standard deviations


@dataclass(frozen=True, eq=False)
class NoisyValues:
    """The `values` of a run's noisy parameters, with the `draws` and the `source` from which they were worked out."""

    draws: Draws
    source: list[object]
    values: Schedules

    @classmethod
    def of(cls, dynamics: Dynamics, draws: Draws, before: "NoisyValues | None") -> "NoisyValues":
        """Return the checked values. They are those from `before`, unless something that they rest on was edited."""
        formulas = metadata(dynamics).noise
        read = [name for formula in formulas.values() for name in formula.names]
        source = [*formulas.items(), *values_behind(dynamics, read)] if formulas else []
        if before is not None and before.draws is draws and before.source == source:
            return before
        if draw_size(dynamics) != draws.shape[-1]:
            raise SettingError("dynamics", "has other noise than the Scenario has drawn. Build the Scenario anew.")
        with torch.inference_mode(False), torch.no_grad():
            values = noisy_values(dynamics, draws)
        require_in_range(dynamics, values, batch="replicate")
        return cls(draws, source, values)


@torch.no_grad()
def warn_of_constant_noise(dynamics: Dynamics, draws: Draws) -> None:
    """Warn of a formula that gives the same under the run's first draws and under the least and the greatest ones."""
    first = draws[:_TRIED]
    extremes = [torch.full_like(first[:1], each) for each in (-_EXTREME, 0, _EXTREME)]
    for name, values in noisy_values(dynamics, torch.cat([first, *extremes])).items():
        if (values == values[:1]).all():
            warn(f"noise.{name} gives the same under every draw that was tried. Mind that uniform lies from 0 to 1.")


def require_cost_without_noise(cost: Cost, dynamics: Dynamics) -> None:
    """Refuse a cost whose formulas read a noisy parameter. Note one in Python that may, as it holds the model."""
    for name in sorted(parameters_read_by(cost) & set(metadata(dynamics).noise)):
        raise SettingError(
            f"noise.{name}",
            f"the cost reads {name}, itself or through a definition, and a cost is not told the draws. To charge what "
            f"was drawn, add a state that takes it up, and charge that state. To charge the usual value of {name}, "
            "write that number in the cost.",
        )
    for part in cost.modules():
        holds_model = any(isinstance(child, Dynamics) and has_noise(child) for child in part.children())
        if holds_model and not type(part).__module__.startswith("popctrl."):
            note(f"{type(part).__name__} holds the model, in which it finds the parameters' own values and no draw.")
            return
