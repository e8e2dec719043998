"""The shocks that make a model reproduce a record."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError, note
from popctrl.core.step import explains, recover_shock
from popctrl.data.records import Records
from popctrl.disturbances.base import Disturbance, Shocks
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.inputs import predict


class ObservedDisturbance(Disturbance):
    """The gamma and w under which the recorded controls give the recorded shares. After the record it is calm.

    gamma is the smallest that keeps w in the simplex. With `growing`, the totals are a population
    that only gains members, and gamma = (N' - N) / N' wherever that can explain the step.

    Attributes:
        states: the recorded shares, with the model's help where some were not observed.
    """

    states: Float[Tensor, "rows d"]

    @torch.no_grad()
    def __init__(self, dynamics: Dynamics, records: Records, growing: bool = False) -> None:
        super().__init__()
        if validate.flag("data.growing", growing) and not records.are_counts:
            raise SettingError("data.growing", "shares carry no totals. Give counts, or data.population as a column.")
        states, predictions = [records.shares(0)], []
        for row, control in enumerate(records.controls):
            predictions.append(predict(dynamics, row + 1, states[-1], control))
            if tensors.off_simplex(predictions[-1]):
                state = tensors.describe(states[-1], dynamics.state_names)
                raise SettingError(
                    "data.path", f"the model leaves the simplex from the row of {records.times[row]} ({state})."
                )
            if row + 1 < len(records.times):
                states.append(records.shares(row + 1, predictions[-1]))
        self.states, predicted = torch.stack(states), torch.stack(predictions)[:-1]
        gamma = torch.zeros_like(records.totals[1:])
        if growing:
            gamma = records.totals.diff() / records.totals[1:]
            failed = [records.times[row] for row in np.flatnonzero(~explains(gamma, predicted, self.states[1:]))]
            if failed:
                note(
                    f"Growth cannot explain {len(failed)} of {len(gamma)} steps (from {', '.join(failed[:8])}"
                    f"{', ...' * (len(failed) > 8)}). They fall back to the smallest gamma that does."
                )
        gamma, inflow = recover_shock(predicted, self.states[1:], gamma)
        mass = inflow.sum(-1, keepdim=True)
        self.gamma, self.w = gamma * (mass[:, 0] > 0), torch.where(mass > 0, inflow / mass, 0)
        self._report(records)

    def _report(self, records: Records) -> None:
        filled = (records.values.isnan().sum(1) > records.totals.isfinite()) | records.totals.isnan()
        if filled.any():
            note(
                f"{int(filled.sum())} of {len(filled)} rows do not give every share. The model's prediction divides "
                "what is not observed; in the first row, the first such state takes it all."
            )
        if len(self.gamma) and (self.gamma.mean() > 0.05 or self.gamma.max() > 0.25):
            note(
                f"Warning: gamma is large (mean {self.gamma.mean():.2g}; {self.gamma.max():.2g} after "
                f"{records.times[int(self.gamma.argmax())]}). The model explains little of this record, and every "
                "counterfactual is pulled toward it. Fit the model first, or take a shorter range."
            )

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        missing = horizon - len(self.gamma)
        return pad(self.gamma, (0, missing)), pad(self.w, (0, 0, 0, missing))
