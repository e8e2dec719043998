"""The delay buffer: the latest controls and reports, looked up by the step that they describe."""

from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control
from popctrl.core.step import Report
from popctrl.estimators.kalman.measurement_model import Precision
from popctrl.observations.model import ObservationModel


class DelayBuffer(nn.Module):
    """Keeps controls and reports until the slowest series has reported on their step.

    Each buffer is a ring, in which step t has the place t modulo its length. Their names are keys of a checkpoint.
    """

    controls: Float[Tensor, "kept *batch m"]
    values: Float[Tensor, "kept *batch k"]
    pooled: Bool[Tensor, "kept k"]
    samples: Float[Tensor, " kept"]
    completeness: Float[Tensor, "kept k"]
    log_sds: Float[Tensor, "kept k"]
    count: Tensor

    def __init__(self, model: ObservationModel, batch: Sequence[int], controls: int) -> None:
        super().__init__()
        self._titles, self._delays, self._kept = model.titles, model.delay.tolist(), model.memory
        self.longest_delay: int = max(self._delays)
        self.register_buffer("controls", torch.zeros(self._kept, *batch, controls, dtype=torch.float64))
        self.register_buffer("values", self.controls.new_zeros(self._kept, *batch, len(self._delays)))
        self.register_buffer("pooled", torch.zeros(self._kept, len(self._delays), dtype=torch.bool))
        self.register_buffer("samples", self.controls.new_zeros(self._kept))
        self.register_buffer("count", torch.tensor(0))
        # Only a table's reports have these two, and the filtering of a table is never resumed from a checkpoint.
        self.register_buffer("completeness", self.controls.new_ones(self.pooled.shape), persistent=False)
        self.register_buffer("log_sds", torch.full_like(self.completeness, torch.nan), persistent=False)

    @property
    def steps(self) -> int:
        return int(self.count)

    def add(self, control: Control, report: Report) -> None:
        values = torch.as_tensor(report.values, dtype=torch.float64)
        if values.shape[-1:] != (len(self._titles),) or values.isinf().any():
            wanted = f"a finite number, or NaN, for each of: {', '.join(self._titles[:12])}"
            raise SettingError("report", f"has the shape {tuple(values.shape)}; its last axis must hold {wanted}.")
        self.count += 1
        place = self.steps % self._kept
        self.controls[place], self.values[place] = torch.as_tensor(control, dtype=torch.float64), values
        self.pooled[place] = False if report.goes_on is None else torch.as_tensor(report.goes_on)
        self.samples[place] = report.sample or torch.nan
        self.completeness[place] = 1 if report.completeness is None else report.completeness
        self.log_sds[place] = torch.nan if report.log_sd is None else report.log_sd

    def control(self, step: int) -> Control:
        return self.controls[step % self._kept]

    def goes_on(self, step: int) -> Bool[Tensor, " k"]:
        """Return which series pool their count of this step into a later report."""
        places = [(step + delay) % self._kept for delay in self._delays]
        return self.pooled[places, range(len(places))] & (step > 0)

    def reports(self, step: int) -> Iterator[tuple[int, Float[Tensor, "*batch"], Precision]]:
        """Yield each series that has reported on this step: its index, the value, and its precision."""
        for series, delay in enumerate(self._delays):
            place = (step + delay) % self._kept
            if step + delay <= self.steps and self.values[place, ..., series].isfinite().any():
                known = self.samples[place], self.completeness[place, series], self.log_sds[place, series]
                yield series, self.values[place, ..., series], Precision(*map(float, known))
