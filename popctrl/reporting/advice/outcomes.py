"""The table that compares the courses of advice: the chance of passing each ceiling, the peak and the cost."""

import math
from dataclasses import dataclass

from popctrl.core.bound_labels import Bounded
from popctrl.core.errors import listed
from popctrl.forecasting.advice.names import DOING_NOTHING, KEEPING
from popctrl.reporting.advice import wording
from popctrl.reporting.advice.decision import changes, in_sequence
from popctrl.reporting.courses import (
    accepted_risk,
    bounds_of,
    breach_of,
    course_label,
    expected_cost,
    focus_of,
    median_peak,
    other_broken_limits,
    risk_of,
)
from popctrl.storage.results.advice import StoredAdvice
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import PolicyTotals

_MOST_BOUNDS = 4
_HOLD = "limits.hold"
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class Cell:
    """A cell with smaller words below its text. `is_bad` marks a risk that is not accepted, or a broken limit."""

    text: str
    detail: str = ""
    is_bad: bool = False


@dataclass(frozen=True)
class Outcomes:
    """A header, and a row for each course. The first row is the advice's."""

    header: list[Cell]
    rows: list[list[Cell]]


def cost_of(results: Results, course: PolicyTotals) -> str:
    """Write a course's cost. One that is negligible beside the greatest is written as 0."""
    cost, greatest = expected_cost(course), max(abs(expected_cost(each)) for each in results.policies.values())
    return "0" if abs(cost) < _NEGLIGIBLE * greatest < math.inf else wording.rounded(cost)


def outcomes(results: Results, advice: StoredAdvice) -> Outcomes:
    bounds, advised = bounds_of(results, advice), results.policies[results.policy]
    shown, has_bands = bounds[:_MOST_BOUNDS], advised.expected_cost is not None
    floors = {bound.name for bound in bounds} - {bound.name for bound in bounds if bound.kind == "ceiling"}
    peaks = [name for name in focus_of(results, advice) if name not in floors and name in advised.peak][:1]
    header = [Cell("Course")]
    for bound in shown:
        subject = wording.quantity(advice, bound.name)
        title = (
            f"Chance that {subject} {wording.crossing(bound, 's')}"
            if has_bands
            else f"Does {subject} {wording.crossing(bound)}"
        )
        header.append(Cell(title, wording.level_of(advice, bound) + "?" * (not has_bands)))
    for name in peaks:
        details = ["people" * (name in advice.in_people), "with 95% range" * has_bands]
        header.append(Cell(f"Peak of {wording.quantity(advice, name)}", ", ".join(filter(None, details))))
    header += [Cell("Chance of a stop" if has_bands else "Does it stop?")] * (advised.stopping is not None)
    rows = []
    for name, course in results.policies.items():
        row = [_course_cell(advice, name, course), *(_risk_cell(results, advice, course, bound) for bound in shown)]
        row += [_peak_cell(advice, course, each) for each in peaks]
        if (stop := course.stopping) is not None:
            row.append(Cell(wording.chance(stop.share) if has_bands else "yes" if stop.share else "no"))
        rows.append([*row, Cell(cost_of(results, course))])
    return Outcomes([*header, Cell("Cost", "expected" * has_bands)], rows)


def _course_cell(advice: StoredAdvice, name: str, course: PolicyTotals) -> Cell:
    plan, details = changes(advice, advice.alternatives.get(name, [])), []
    if len(plan) > 1 and advice.today and plan[0].control == advice.today.control:
        plan = plan[1:]
    if plan:
        details.append(in_sequence(advice, plan, most=2))
    elif name == KEEPING and advice.today is not None:
        details.append(wording.measures(advice, advice.today))
    elif name == DOING_NOTHING and advice.plan and advice.plan[0].tier and advice.idle:
        details.append(max(advice.idle, key=advice.idle.__getitem__))
    broken = other_broken_limits(course)
    if _HOLD in broken and advice.plan:
        details.append(f"changes between decisions, which fall {wording.decision_times(advice)}")
    if others := [key for key in broken if key != _HOLD or not advice.plan]:
        details.append(f"breaks {listed(others[:3])}")
    label = course_label(name)
    return Cell(label if name in advice.alternatives else wording.capitalised(label), "; ".join(details), bool(broken))


def _risk_cell(results: Results, advice: StoredAdvice, course: PolicyTotals, bound: Bounded) -> Cell:
    """Give the chance of passing a bound. Where the advice is expected to pass it too, add for how long."""
    risk, breach = risk_of(course, bound), breach_of(course, bound)
    is_unavoided = breach_of(results.policies[results.policy], bound) is not None
    time = ""
    if breach is not None and is_unavoided:
        is_throughout = breach.steps >= results.horizon
        time = "throughout" if is_throughout else f"for {wording.time_in_steps(breach.steps, advice.step)}"
    text = wording.chance(risk, advice.risk) if bound.label in course.passing else "yes" if risk else "no"
    return Cell(text, time, is_bad=risk > accepted_risk(advice))


def _peak_cell(advice: StoredAdvice, course: PolicyTotals, name: str) -> Cell:
    if (peak := median_peak(course, name)) is None:
        return Cell("not finite")
    (text, *ends), unit = wording.amounts(advice, name, [peak, *course.peak_bands.get(name, [])[::4]])
    return Cell(text + unit * (name not in advice.in_people), " to ".join(ends))
