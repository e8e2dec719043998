"""What a summary holds beside the numbers of advice, so that its first screen can be written from the summary alone."""

from collections.abc import Iterator
from dataclasses import replace

from jaxtyping import Float
from torch import Tensor

from popctrl.core.bound_labels import Bounded
from popctrl.core.errors import so_many
from popctrl.dynamics.base import idle_control
from popctrl.dynamics.observables import OutputMap
from popctrl.experiments.results.figure_hints import limit_hints
from popctrl.forecasting.advice.coming_times import end_of, label_of, start_after
from popctrl.forecasting.advice.courses import Advice
from popctrl.forecasting.advice.limits_from_now import budget_account
from popctrl.forecasting.advice.names import ADVISED, NOT_ACTED
from popctrl.forecasting.advice.observed_series import ObservedSeries
from popctrl.forecasting.advice.projection import bands_of
from popctrl.reporting.advice import wording
from popctrl.storage.results.advice import Decision, LatestReports, StoredAdvice
from popctrl.tables.durations import format_time

_INFECTIOUS = "I"


def decision(advice: Advice, step: int, control: Float[Tensor, " m"]) -> Decision:
    """Return the decision to apply this control, so many steps after the records' last row."""
    assert advice.records and advice.dynamics and advice.limits
    row, values = advice.history.steps + step, dict(zip(advice.dynamics.control_names, control.tolist(), strict=True))
    tier = _tier(values) if advice.limits.one_of else None
    return Decision(label_of(advice.records, row), values, tier, _start(advice, step))


def _start(advice: Advice, step: int) -> str | None:
    assert advice.records
    start = start_after(advice.records, advice.history.steps + step)
    return None if start is None else format_time(start)


def _tier(values: dict[str, float]) -> str:
    """Return the names of the controls that act, each with its level unless that is 1. A tier has one such control."""
    acting = (name if value == 1 else f"{name} at {value:.10g}" for name, value in values.items() if value)
    return " and ".join(acting) or "no control"


def add_context(found: StoredAdvice, advice: Advice, outputs: OutputMap) -> None:
    """Fill in the fields for the first screen. `outputs` are the quantities that the summary has values of."""
    records, dynamics, limits = advice.records, advice.dynamics, advice.limits
    assert records and dynamics and limits
    found.shares = [name for name in outputs.names if name in outputs.shares or name in limits.in_people]
    found.population = records.population if dynamics.on_simplex else None
    found.in_people = found.shares * (found.population is not None)
    found.bounds = {bound.label: level for bound, level in limits.state_bounds.levels.items()}
    found.back_within, found.focus = _back_within(advice, outputs), _focus(advice, outputs)
    labels = (f"{column} {label}" if label.isdigit() else label for column, label in records.selection.items())
    found.place, found.policy = ", ".join(labels) or None, advice.policy
    found.today, found.end = decision(advice, 0, records.controls[-1]), _start(advice, advice.steps_planned)
    found.last_day = end_of(records, advice.history.steps)
    found.idle = dict(zip(dynamics.control_names, idle_control(dynamics).tolist(), strict=True))
    applied = records.controls[: max(len(records.controls) - 1, 1)]  # the last row's control has not acted yet
    found.strongest = dict(zip(dynamics.control_names, applied.amax(0).tolist(), strict=True))
    found.complement = limit_hints(dynamics, limits).complement
    found.assumed = list(_end_of_record(found, advice))
    for name, run in advice.alternatives.items():
        controls = run.controls[0]
        changes = [0, *(controls.diff(dim=0).any(-1).nonzero().flatten() + 1).tolist()]
        found.alternatives[name] = [decision(advice, step, controls[step]) for step in changes]
    if (series := leading_series(advice, found.focus[0])) is not None:
        found.latest = _latest(advice, series)
    if (forecast := advice.forecast) is not None:
        found.forecasts = (
            f"forecasts.csv has the next {so_many(len(forecast.ends), 'period')} of {', '.join(forecast.targets[:6])}, "
            f"up to {forecast.ends[-1]}. "
            "It assumes that the measures of the last recorded step stay, whatever is advised."
        )


def _end_of_record(found: StoredAdvice, advice: Advice) -> Iterator[str]:
    """Yield what the records have left of a budget, and what was in force if their last row has other measures."""
    assert advice.records and advice.limits and found.today
    applied = advice.records.controls[:-1]
    if advice.limits.budget is not None and advice.limits.spending(applied).any():
        yield budget_account(advice.limits, applied, advice.projection.controls[0, : advice.steps_planned])
    if len(applied):
        new, old = (wording.measures(found, each) for each in (found.today, decision(advice, 0, applied[-1])))
        if new != old:
            yield (
                f"{NOT_ACTED} in the table ({new}) and have not acted yet. The advice takes their place, and starts "
                f"from what was in force until now: {old}."
            )


def _back_within(advice: Advice, outputs: OutputMap) -> dict[str, str]:
    """Return, for each bound that is passed now, the time from which the advised course's median keeps it."""
    assert advice.records and advice.limits
    found, projected = {}, advice.prospects.get(ADVISED)
    for bound, level in advice.limits.state_bounds.levels.items():
        if projected is None:
            values = outputs(advice.projection.states[0])[:, outputs.names.index(bound.name)]
        else:
            values = bands_of(projected, outputs, bound.name)[2]
        is_beyond = ~(bound.sign * (values[: advice.steps_planned + 1] - level) <= 0)
        if is_beyond[0] and not is_beyond[-1]:
            found[bound.label] = label_of(advice.records, advice.history.steps + int(is_beyond.nonzero().max()) + 1)
    return found


def _focus(advice: Advice, outputs: OutputMap) -> list[str]:
    """Return the quantities that have a ceiling or a floor, with the one that is most at risk first.

    Without any, return the infectious of an epidemic, or else the reported quantity that rises most if nothing is done.
    """
    assert advice.limits
    if bounds := list(advice.limits.state_bounds.levels):
        chances = [each.passing for each in advice.prospects.values()]

        def risk(bound: Bounded) -> float:
            return sum(passing[bound.label] for passing in chances)

        return list(dict.fromkeys(bound.name for bound in sorted(bounds, key=risk, reverse=True)))
    if _INFECTIOUS in outputs.names:
        return [_INFECTIOUS]
    names = [series.name for series in advice.observed if series.name in outputs.names] or list(outputs.names)
    values = outputs(advice.doing_nothing.counted_states[0])
    rises = ((values.amax(0) - values[0]) / values.abs().amax(0)).nan_to_num(0)
    return [max(names, key=lambda name: float(rises[outputs.names.index(name)]))]


def leading_series(advice: Advice, focus: str) -> ObservedSeries | None:
    """Return the series that tells most of the trend: new cases if there are any, and else the level of `focus`.

    It has the name of its forecast's target.
    """
    headings = advice.forecast.targets if advice.forecast else [series.heading for series in advice.observed]
    observed = [replace(series, heading=heading) for series, heading in zip(advice.observed, headings, strict=True)]
    reported = [series for series in observed if len(series.rows)]
    return min(reported, key=lambda series: (series.is_level, series.name != focus), default=None)


def _latest(advice: Advice, series: ObservedSeries) -> LatestReports | None:
    assert advice.records
    rows = series.rows.tolist()
    if not series.is_whole[-1]:
        return None
    earlier = rows.index(rows[-1] - series.period) if rows[-1] - series.period in rows else None
    before = None if earlier is None or not series.is_whole[earlier] else float(series.values[earlier])
    end, last = end_of(advice.records, rows[-1]), float(series.values[-1])
    return LatestReports(
        series.heading, end, series.period, last, before, bool(series.is_incomplete[-1]), series.is_level
    )
