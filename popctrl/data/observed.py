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
from popctrl.dynamics.base import Dynamics, is_state
from popctrl.dynamics.inputs import predict


class ObservedDisturbance(Disturbance):
    """The gamma and w under which the recorded controls give the recorded shares. After the record it is calm.

    gamma is the smallest that keeps w in the simplex. With `growing`, the totals are a population
    that only gains members, and gamma = (N' - N) / N' wherever that can explain the step. Off the
    simplex, gamma is 1 and w is what the model missed.

    Attributes:
        states: the recorded shares, with the model's help where some were not observed.
    """

    states: Float[Tensor, "rows d"]

    @torch.no_grad()
    def __init__(self, dynamics: Dynamics, records: Records, growing: bool = False) -> None:
        super().__init__()
        if validate.flag("data.growing", growing) and not records.on_simplex:
            raise SettingError("data.growing", "is for a model of shares. This one's states may grow as they are.")
        if growing and not records.are_counts:
            raise SettingError("data.growing", "shares carry no totals. Give counts, or data.population as a column.")
        states, predictions = [records.start(dynamics)], []
        for row, control in enumerate(records.controls):
            predictions.append(predict(dynamics, row + 1, states[-1], control))
            if not is_state(dynamics, predictions[-1]):
                state = tensors.describe(states[-1], dynamics.state_names)
                failure = "leaves the simplex" if dynamics.on_simplex else "gives no finite state"
                raise SettingError("data.path", f"the model {failure} from the row of {records.times[row]} ({state}).")
            if row + 1 < len(records.times):
                states.append(records.shares(row + 1, predictions[-1]))
        self.states, predicted = torch.stack(states), torch.stack(predictions)[:-1]
        if dynamics.on_simplex:
            self._recover(records, predicted, growing)
        else:
            self.gamma, self.w = torch.ones_like(records.totals[1:]), self.states[1:] - predicted
        self._report(records)

    def _recover(self, records: Records, predicted: Float[Tensor, "steps d"], growing: bool) -> None:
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

    def _report(self, records: Records) -> None:
        filled = records.open_rows()
        if not records.on_simplex:
            if filled.any():
                note(f"{int(filled.sum())} of {len(filled)} rows do not give every state. The model predicts the rest.")
            return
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
