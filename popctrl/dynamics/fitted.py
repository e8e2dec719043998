"""What a fitted model remembers: its step, at which alone its rates hold, and a start that no row of levels gave."""

from jaxtyping import Float
from torch import Tensor

from popctrl.core.errors import SettingError
from popctrl.dynamics.base import Dynamics, checked_state, metadata
from popctrl.tables.durations import Duration


def likely_start(dynamics: Dynamics) -> Float[Tensor, " d"]:
    """For a record that does not give one: where the fit began, or else the model's own."""
    return checked_state(dynamics, "initial_state", metadata(dynamics).fitted_start)


def fitted_step(dynamics: Dynamics) -> Duration | None:
    step = metadata(dynamics).fitted_step
    return None if step is None else Duration.of("dynamics", step)


def require_step(dynamics: Dynamics, step: str | None) -> None:
    """A step in plain numbers cannot be compared with one in days. The reader of the table says what it took."""
    own, given = fitted_step(dynamics), None if step is None else Duration.of("data.step", step)
    if own and given and not own.equals(given) and (own.scale == "numbers") == (given.scale == "numbers"):
        raise SettingError(
            "data.step",
            f"is {given}, but the model was fitted with steps of {own}, and its rates are for those. "
            f"Set data.step={own}, or fit the model as it was before with data.step={given}.",
        )
