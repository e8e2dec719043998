"""The reported series in the table's own unit and by period, as a figure shows them beside a forecast."""

from dataclasses import dataclass

from jaxtyping import Bool, Float, Int
from torch import Tensor

from popctrl.data.records import Records
from popctrl.forecasting.advice.hub import columns_of, table_factors
from popctrl.forecasting.filtering.report_stream import ReportStream


@dataclass(frozen=True)
class ObservedSeries:
    """The values of one series, on the `rows` that have one. New cases are scaled to a period of `period` steps.

    Attributes:
        name: the state, group or observable that the series tells of. `heading` is its name in the table.
        is_exact: whether it is that quantity's own level: all of it, at once, and no mean over time.
        unit: the factor from the model's unit to the table's, in which the `values` are.
        is_whole: marks the values that cover a whole period, and so were not scaled.
        is_incomplete: marks the counts that are still filling. Their values are the expected final ones.
    """

    name: str
    heading: str
    is_level: bool
    is_exact: bool
    unit: float
    period: int
    rows: Int[Tensor, " n"]
    values: Float[Tensor, " n"]
    is_whole: Bool[Tensor, " n"]
    is_incomplete: Bool[Tensor, " n"]


def observed_series(records: Records, stream: ReportStream, period: int) -> list[ObservedSeries]:
    """Return each series of the stream, in its order. New cases are added up within periods that end with the table."""
    model, found = stream.observation_model, []
    pooled, factors = stream.pooled(period, len(stream.values) - 1), table_factors(records, stream, period).tolist()
    for k, (name, column) in enumerate(zip(model.names, columns_of(records, stream), strict=True)):
        rows, is_level = pooled.values[:, k].isfinite().nonzero().flatten(), k < len(model.levels)
        spans = pooled.spans[rows, k]
        values = factors[k] * pooled.values[rows, k] * (1 if is_level else period) / spans
        is_prompt = model.reporting[k] == 1 and model.delay[k] + model.spread[k] == 0 and not model.is_scaled[k]
        is_exact, is_whole = bool(is_level and is_prompt and (spans == 1).all()), (spans == period) | is_level
        marks = is_whole, pooled.completeness[rows, k] != 1
        found.append(ObservedSeries(name, column.heading, is_level, is_exact, factors[k], period, rows, values, *marks))
    return found
