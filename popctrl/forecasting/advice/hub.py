"""The coming reports as a forecast hub takes them: quantiles in the columns of the hubverse's model output.

The columns, the levels and the rule for the horizon are those of the CDC's FluSight hub, as `model-output/README.md` of
cdcepi/FluSight-forecast-hub gives them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.notes import note, warn
from popctrl.data.records import Records
from popctrl.data.table_columns import TableColumn
from popctrl.estimators.base import Estimator
from popctrl.forecasting.advice.coming_times import end_of
from popctrl.forecasting.filtering.forecasts import forecast_quantiles, usual_period
from popctrl.forecasting.filtering.report_stream import ReportStream
from popctrl.native.checking import checked
from popctrl.tables.durations import Duration, format_time

COLUMNS = (
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
)
HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)
_MOST_AHEAD = 100


@dataclass(frozen=True)
class ForecastRequest:
    """What a hub asks for. Each field is the config key of that name under `forecasts`."""

    ahead: int = 4
    period: int | None = None
    target: str | Mapping[str, str] | None = None
    location: str | None = None
    reference_date: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any] | None) -> "ForecastRequest":
        values = validate.mapping("forecasts", given)
        for key in values:
            validate.choice(f"forecasts.{key}", key, cls.__dataclass_fields__)
        request = cls(**values)
        steps = validate.integer("forecasts.ahead", request.ahead, 1, _MOST_AHEAD)
        if request.period is not None:
            validate.integer("forecasts.period", request.period, 1, validate.MAX_HORIZON // (_MOST_AHEAD * steps))
        if request.location is not None and not isinstance(request.location, str):
            problem = "give text, in quotes, since a number loses its leading zero: '\"06\"' in a shell, '06' in YAML."
            raise SettingError("forecasts.location", f"got {request.location!r}; {problem}")
        return request


@dataclass(frozen=True)
class Forecast:
    """Quantiles of the next reports, in the table's unit, if the control of the record's last step is kept.

    Attributes:
        targets: the name of each of the k series, which are those of the observation model.
        period: the number of steps in a period.
        ends: the time at which each period ends. The first has the horizon `first_horizon`.
        quantiles: the values at `HUB_LEVELS`.
    """

    targets: Sequence[str]
    location: str
    period: int
    ends: Sequence[str]
    reference_date: str
    first_horizon: int
    quantiles: Float[Tensor, "levels periods k"]

    def rows(self) -> Iterator[list[object]]:
        """Yield the rows under `COLUMNS`."""
        for target, of_target in zip(self.targets, self.quantiles.permute(2, 1, 0).tolist(), strict=True):
            for horizon, (end, values) in enumerate(zip(self.ends, of_target, strict=True), self.first_horizon):
                for level, value in zip(HUB_LEVELS, values, strict=True):
                    plain = int(value) if value.is_integer() else value
                    yield [self.reference_date, target, horizon, end, self.location, "quantile", level, plain]


def columns_of(records: Records, stream: ReportStream) -> list[TableColumn]:
    """Return the table's column behind each series of the stream. Records that were made by hand have none."""
    return [records.columns.get(title, TableColumn(title)) for title in stream.observation_model.titles]


def table_factors(records: Records, stream: ReportStream, period: int) -> Float[Tensor, " k"]:
    """Return the factor from each series of the stream, as a share over `period` steps, to the table's own unit.

    The counts of a sample stay shares, as the sizes of coming samples are unknown.
    """
    factors, is_count = stream.units.clone(), stream.observation_model.is_count
    for k, column in enumerate(columns_of(records, stream)):
        if column.whole is not None:
            factors[k] = column.whole
        elif is_count[k] and records.on_simplex and records.population is not None:
            factors[k] = records.population
        if column.is_daily_mean and records.step is not None:
            factors[k] /= period * Duration.of("step", records.step).amount
    return factors


@checked
@torch.no_grad()
def forecast_reports(
    estimator: Estimator, records: Records, stream: ReportStream, request: ForecastRequest
) -> Forecast | None:
    """Forecast the reports after the last row, from an estimator that has read all the rows, as a backtest does.

    If the model cannot be run so far, as when an input ends with the advice's horizon, say so and return None.
    """
    period, today = request.period or usual_period(records, stream), len(records.times) - 1
    columns, ends = (
        columns_of(records, stream),
        [end_of(records, today + period * n) for n in range(1, request.ahead + 1)],
    )
    targets, (reference_date, first_horizon) = _targets(request, stream, columns), _reference(request, records, period)
    try:
        found = forecast_quantiles(estimator, records, stream, today, period, request.ahead, HUB_LEVELS)
    except PopctrlError as error:
        tell = note if request == ForecastRequest() else warn
        tell(f"forecasts.csv is not written, as the model cannot be run up to {ends[-1]}. {error}")
        return None
    found = found / stream.units * table_factors(records, stream, period)
    are_counts = stream.population is not None or records.population is not None or not records.on_simplex
    found = found.round().where(torch.tensor([are_counts and column.is_integer for column in columns]), found)
    is_defined = found.abs() < torch.finfo(found.dtype).max / 4  # `quantiles` takes a NaN as the greatest number
    if not is_defined.all():
        warn("some quantiles of the coming reports are not finite, so forecasts.csv has blanks, which no hub accepts.")
    location = request.location or records.selection.get("location") or ", ".join(records.selection.values())
    return Forecast(targets, location, period, ends, reference_date, first_horizon, found.where(is_defined, torch.nan))


def _targets(request: ForecastRequest, stream: ReportStream, columns: Sequence[TableColumn]) -> list[str]:
    """Return each series' name in the hub. It is the table's heading, unless `forecasts.target` gives another."""
    titles, headings, given = stream.observation_model.titles, [column.heading for column in columns], request.target
    if len(set(headings)) < len(headings):  # joined tables may have a heading in common
        headings = list(titles)
    if isinstance(given, str):
        if len(headings) > 1:
            problem = f"the table has {len(headings)} series. Say which has this name, as in {{{headings[0]}:NAME}}."
            raise SettingError("forecasts.target", problem)
        given = {headings[0]: given}
    renamed = validate.mapping("forecasts.target", given)
    for heading in renamed:
        validate.choice("forecasts.target", heading, headings)
    return list(validate.names("forecasts.target", [renamed.get(heading, heading) for heading in headings]))


def _reference(request: ForecastRequest, records: Records, period: int) -> tuple[str, int]:
    """Return the reference date, and the horizon of the first period. By default that period ends on it, at 0."""
    today, given = len(records.times) - 1, request.reference_date
    if given is None:
        return end_of(records, today + period), 0
    try:
        wanted = format_time(datetime.fromisoformat(str(given))) if records.calendar else str(given)
    except ValueError:
        wanted = str(given)
    for periods in range(_MOST_AHEAD):
        if end_of(records, today + periods * period) == wanted:
            return wanted, 1 - periods
    examples = " or ".join(end_of(records, today + periods * period) for periods in range(3))
    raise SettingError(
        "forecasts.reference_date",
        f"got {given!r}; give the end of a period, such as {examples}. Periods follow the table's last row, which "
        "data.end chooses.",
    )
