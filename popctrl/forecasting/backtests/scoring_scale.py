"""The scale on which a backtest scores each series."""

from dataclasses import dataclass

from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.estimators.kalman.coordinates import Coordinates
from popctrl.forecasting.filtering.report_stream import ReportStream

_LEAST_VALUE = 1e-3  # if values are not counts, this share of the greatest early one stands in for a count of 1


@dataclass(frozen=True)
class ScoringScale:
    """A signal of unknown scale is scored by its logarithm, and any other series that is no count by its usual size."""

    of_counts: Coordinates
    is_count: Bool[Tensor, " k"]
    is_signal: Bool[Tensor, " k"]
    sizes: Float[Tensor, " k"]

    def encode(self, values: Float[Tensor, "... k"]) -> Float[Tensor, "... k"]:
        return self.of_counts.encode(values).where(
            self.is_count, values.log().where(self.is_signal, values / self.sizes)
        )

    def decode(self, codes: Float[Tensor, "... k"]) -> Float[Tensor, "... k"]:
        return self.of_counts.decode(codes).where(self.is_count, codes.exp().where(self.is_signal, codes * self.sizes))


def scoring_scale(stream: ReportStream, first_origin: int) -> ScoringScale:
    """Return the scale of the scores. For counts it is log(count + 1), or a linear one if one of them is negative."""
    early, is_count = stream.values[: first_origin + 1], stream.observation_model.is_count
    counts, sizes = early.nan_to_num(0) * is_count, early.abs().nanmean(0)
    people = stream.population or float(stream.samples[: first_origin + 1].nanmedian())
    offset = 1 / people if people > 0 else _LEAST_VALUE * (float(counts.max()) or 1)
    return ScoringScale(
        Coordinates(None if counts.min() < 0 else offset),
        is_count,
        stream.observation_model.is_scaled,
        sizes.where(sizes > 0, 1),
    )
