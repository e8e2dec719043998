"""From a GPC's parameter z to its control.

GPC-Simplex plays a dial as a simplex of its own, of the weights on the dial's high end and its low end.
"""

from jaxtyping import Float
from torch import Tensor, nn

from popctrl.algorithm import Features, control
from popctrl.core.shapes import Control, Gain, Rows, State
from popctrl.native.rowwise import Rowwise
from popctrl.rollout.interface import closed_loop_controls

Dials = tuple[Float[Tensor, " m"], Float[Tensor, " m"]] | None  # each dial's low end and range; None without dials


def controls_of(z: Tensor, dials: Dials) -> Rows:
    """Return the controls that z stands for, one for each feature."""
    return z if dials is None else dials[0].to(z) + dials[1].to(z) * z[..., 0].mT


def gradient_in_z(gradient_in_controls: Rows, dials: Dials) -> Tensor:
    """Apply the chain rule through `controls_of`."""
    if dials is None:
        return gradient_in_controls
    return nn.functional.pad((gradient_in_controls * dials[1].to(gradient_in_controls)).mT.unsqueeze(-1), (0, 1))


def played_control(phi: Features, controls: Rows, x: State, gain: Gain | None = None) -> tuple[Control]:
    """Return `u_t = K x_t + phi_t z`, where `controls` are those that z stands for."""
    return (closed_loop_controls(control(phi.unsqueeze(-2), controls), gain, x.unsqueeze(-2)).squeeze(-2),)


_WITHOUT_GAIN, _WITH_GAIN = Rowwise(played_control, (1, 2, 1)), Rowwise(played_control, (1, 2, 1, 2))


def compiled_control(phi: Features, controls: Rows, x: State, gain: Gain | None) -> Control:
    """Return `played_control` by compiled code where that can be used, so that a single step rounds as a block does."""
    return (_WITHOUT_GAIN(phi, controls, x) if gain is None else _WITH_GAIN(phi, controls, x, gain))[0]
