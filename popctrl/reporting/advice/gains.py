"""What the advice improves over another course: the time beyond a ceiling or a floor, or a peak, a low or an end."""

from typing import NamedTuple

from popctrl.core.bound_labels import Bounded
from popctrl.forecasting.advice.names import DOING_NOTHING
from popctrl.reporting.advice import wording
from popctrl.reporting.courses import (
    accepted_risk,
    bounds_of,
    breach_of,
    costs_less,
    course_label,
    median_peak,
    risk_of,
    unchanged_course,
)
from popctrl.storage.results.advice import StoredAdvice
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import PolicyTotals

_CLEARLY = 0.02  # values that differ by a smaller share count as the same


class Gain(NamedTuple):
    """An improvement in words: `what` the advice does, from the other course's value `before` to its own `after`."""

    what: str
    before: str
    after: str


def gain_beyond_bounds(results: Results, advice: StoredAdvice) -> str | None:
    """Say how the advice shortens or lessens a breach that it does not prevent, or return None if it does neither.

    It is compared with keeping today's measures. If it costs the same as that, it is also compared with doing nothing.
    """
    courses, advised, unchanged = results.policies, results.policies[results.policy], unchanged_course(results)
    costs_differ = costs_less(advised, courses[unchanged]) or costs_less(courses[unchanged], advised)
    passed = [bound for bound in bounds_of(results, advice) if risk_of(advised, bound) > accepted_risk(advice)]
    for name in [unchanged] if costs_differ else [unchanged, DOING_NOTHING]:
        for bound in passed:
            if (gain := _lesser_breach(advice, bound, advised, courses[name])) is not None:
                return f"The advice {gain.what} from {gain.before} ({course_label(name)}) to {gain.after}."
    return None


def lowered_peak(advice: StoredAdvice, name: str, advised: PolicyTotals, other: PolicyTotals) -> Gain | None:
    """Return by how much the advice lowers the peak of a quantity, or None unless it clearly does."""
    old, new = (median_peak(course, name) for course in (other, advised))
    return _improvement(advice, Bounded("ceiling", name), f"the peak of {wording.quantity(advice, name)}", old, new)


def _lesser_breach(advice: StoredAdvice, bound: Bounded, advised: PolicyTotals, other: PolicyTotals) -> Gain | None:
    """Return how the advice passes a bound less than the other course does. Time goes before the excess."""
    ours, theirs = (breach_of(course, bound) for course in (advised, other))
    if theirs is None:
        return None
    name, level = wording.quantity(advice, bound.name), wording.level_of(advice, bound)
    if (steps := 0 if ours is None else ours.steps) < theirs.steps:
        times = (wording.time_in_steps(each, advice.step) for each in (theirs.steps, steps))
        return Gain(f"cuts the expected time that {name} is {wording.side(bound)} {level}", *times)
    if ours is None:
        return None
    if bound.kind == "ceiling":
        gain = lowered_peak(advice, bound.name, advised, other)
    else:
        gain = _improvement(advice, bound, f"the lowest value of {name}", theirs.worst, ours.worst)
    ends = (course.final.get(bound.name) for course in (other, advised))
    gain = gain or _improvement(advice, bound, f"{name} at the plan's end", *ends)
    return gain and gain._replace(what=f"does not keep {level}, but {gain.what}")


def _improvement(
    advice: StoredAdvice, bound: Bounded, subject: str, old: float | None, new: float | None
) -> Gain | None:
    """Return the change of `subject` from `old` to `new`, or None unless it is clearly toward the bound's safe side."""
    if old is None or new is None or not bound.sign * (old - new) > _CLEARLY * abs(old):
        return None
    verb = "lowers" if bound.kind == "ceiling" else "raises"
    return Gain(f"{verb} {subject}", wording.amount(advice, bound.name, old), wording.amount(advice, bound.name, new))
