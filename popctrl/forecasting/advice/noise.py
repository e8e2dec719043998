"""Advice for a model with noise: its courses follow the noise's mean, and its bands hold fresh draws of it."""

from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import muted, note
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import described_noise, has_noise
from popctrl.dynamics.noise.quadrature import mean_values
from popctrl.dynamics.schedules import with_inputs
from popctrl.estimators.base import Estimate

_MEMBERS = 2000


def with_mean_noise(dynamics: Dynamics, steps: int) -> Dynamics:
    """Return the model in which each noisy parameter is an input that follows its mean, for a run that draws none."""
    if not has_noise(dynamics):
        return dynamics
    with muted():  # `with_noise` has warned of a parameter without effect
        return with_inputs(dynamics, {name: mean.detach() for name, mean in mean_values(dynamics, 1, steps).items()})


def exact_estimate(dynamics: Dynamics, step: int, state: Float[Tensor, " d"]) -> Estimate | None:
    """Return an ensemble that starts from this very state, so that only the noise spreads it. Without noise, None."""
    if not has_noise(dynamics):
        return None
    note(
        f"The bands hold only the noise of {', '.join(described_noise(dynamics))}. They take today's state and the "
        "parameters as exact. To doubt those too, add observation=reports and estimator.unknown."
    )
    return Estimate(dynamics, step, state.expand(1, _MEMBERS, -1), {}, is_last=True)
