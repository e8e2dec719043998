"""Reads the courses of advice from a stored summary: what each costs and risks, and which of them changes nothing.

The first screen, the tables and a sweep's table all ask here, so that they agree. This module does not import torch.
"""

from popctrl.core.bound_labels import Bounded
from popctrl.forecasting.advice.names import DOING_NOTHING, KEEPING
from popctrl.storage.results.advice import StoredAdvice
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import BrokenLimit, PolicyTotals

_LIKELY = 0.1  # without `limits.risk`, a greater chance of passing a ceiling or a floor is remarked on
_CHEAPER = 1e-3  # costs that differ by a smaller share are the same


def course_label(course: str) -> str:
    return "keeping today's measures" if course == KEEPING else course.replace("_", " ").strip() or course


def unchanged_course(results: Results) -> str:
    """Return the name of the course that keeps today's measures. If there are none, that is doing nothing."""
    return KEEPING if KEEPING in results.policies else DOING_NOTHING


def expected_cost(course: PolicyTotals) -> float:
    return course.total if course.expected_cost is None else course.expected_cost


def costs_less(course: PolicyTotals, other: PolicyTotals) -> bool:
    return expected_cost(course) < expected_cost(other) - _CHEAPER * abs(expected_cost(other))


def bounds_of(results: Results, advice: StoredAdvice) -> list[Bounded]:
    """Return the ceilings and floors, those on the `focus` first. An old summary names only some of them."""
    broken = [each.limit for course in results.policies.values() for each in course.violations]
    labels = [*advice.bounds, *results.policies[results.policy].passing]
    labels += [key.removeprefix("ceiling.") for key in broken if key.startswith(("ceiling.", "floor."))]
    order = {name: place for place, name in enumerate(advice.focus)}
    return sorted(map(Bounded.of, dict.fromkeys(labels)), key=lambda bound: order.get(bound.name, len(order)))


def focus_of(results: Results, advice: StoredAdvice) -> list[str]:
    """Return the quantities that matter most. An old summary names none, and gets those with a bound, or else I."""
    return advice.focus or [bound.name for bound in bounds_of(results, advice)] or ["I"]


def breach_of(course: PolicyTotals, bound: Bounded) -> BrokenLimit | None:
    """Return how the course's central projection passes a bound, or None if it keeps it."""
    return next((each for each in course.violations if each.limit == bound.key), None)


def risk_of(course: PolicyTotals, bound: Bounded) -> float:
    """Return the chance that a course passes a bound. Without an ensemble it is 0 or 1, by the one projection."""
    return course.passing.get(bound.label, float(breach_of(course, bound) is not None))


def median_peak(course: PolicyTotals, name: str) -> float | None:
    """Return the ensemble's median peak, or without an ensemble that of the one projection. None is not finite."""
    if course.expected_cost is None:
        return course.peak.get(name)
    return course.peak_bands[name][2] if name in course.peak_bands else None


def accepted_risk(advice: StoredAdvice) -> float:
    return _LIKELY if advice.risk is None else advice.risk


def other_broken_limits(course: PolicyTotals) -> list[str]:
    """Return the keys of the limits that a course breaks, other than ceilings and floors."""
    keys = [each.limit for each in course.violations if not each.limit.startswith(("ceiling.", "floor."))]
    return [f"limits.{key}" for key in dict.fromkeys(keys)]
