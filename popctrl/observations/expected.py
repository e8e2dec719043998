"""The mean report of a state, for a policy that reads reports itself."""

from popctrl.core.errors import SettingError
from popctrl.core.shapes import State
from popctrl.dynamics.base import Dynamics
from popctrl.observations.model import ObservationModel, Signals
from popctrl.observations.reports import Reports


def expected_report(dynamics: Dynamics, observation: Reports, x: State) -> Signals:
    """Return the mean of `step.report.values` after a step that ends in the state `x`.

    Reports that are delayed, or that count arrivals, depend on more than one state, and are refused.

    Examples:
        >>> import torch
        >>> from popctrl import SIR
        >>> expected_report(SIR(), Reports(0.5, levels=["I"]), torch.tensor([0.5, 0.25, 0.25])).tolist()
        [0.125]
    """
    model = ObservationModel(dynamics, observation)
    if model.of_new.any() or model.delay.any() or model.spread.any():
        raise SettingError(
            "observation.new" if model.of_new.any() else "observation.delay",
            "makes a report depend on earlier steps, but this policy needs reports of the present state. "
            "Report levels without delay, or use a policy behind an estimator, such as gpc_simplex.",
        )
    return sum(model.split(model.signals(x, x[..., :0])), x.new_zeros(())) * model.scale.to(x)
