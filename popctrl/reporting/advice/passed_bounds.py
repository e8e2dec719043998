"""What the advice gains where it passes a ceiling or a floor too: less time beyond it, or less of an excess."""

from popctrl.core.bound_labels import Bounded
from popctrl.reporting.advice import wording
from popctrl.reporting.advice.outcomes import accepted_risk, bounds_of, breach_of, median_peak, risk_of
from popctrl.reporting.tables.advice import costs_less, course_label
from popctrl.storage.results.advice import StoredAdvice
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import PolicyTotals

_CLEARLY = 0.02  # values that differ by a smaller share count as the same


def gain_beyond(results: Results, advice: StoredAdvice) -> str | None:
    """Say how the advice shortens or lessens a breach that it does not prevent, or return None if it does neither.

    It is compared with keeping today's measures. If it costs the same as that, it is also compared with doing nothing.
    """
    courses, advised = results.policies, results.policies[results.policy]
    others = [name for name in ("keeping_measures", "doing_nothing") if name in courses]
    if costs_less(advised, courses[others[0]]) or costs_less(courses[others[0]], advised):
        others = others[:1]
    passed = [bound for bound in bounds_of(results, advice) if risk_of(advised, bound) > accepted_risk(advice)]
    for name in others:
        for bound in passed:
            if (gain := _gain(advice, bound, advised, courses[name])) is not None:
                what, theirs, ours = gain
                return f"The advice {what} from {theirs} ({course_label(name)}) to {ours}."
    return None


def _gain(
    advice: StoredAdvice, bound: Bounded, advised: PolicyTotals, other: PolicyTotals
) -> tuple[str, str, str] | None:
    """Return what the advice improves, and the other course's value and its own. Time goes before the excess."""
    ours, theirs = (breach_of(course, bound) for course in (advised, other))
    if theirs is None:
        return None
    name, is_ceiling = wording.quantity(advice, bound.name), bound.kind == "ceiling"
    if (steps := 0 if ours is None else ours.steps) < theirs.steps:
        what = f"cuts the expected time that {name} is {wording.side(bound)} {wording.level_of(advice, bound)}"
        return what, wording.time_in_steps(theirs.steps, advice.step), wording.time_in_steps(steps, advice.step)
    if ours is None:
        return None
    verb, values = "lowers" if is_ceiling else "raises", dict[str, list[float | None]]()
    if is_ceiling:
        values[f"the peak of {name}"] = [median_peak(course, bound.name) for course in (advised, other)]
    else:
        values[f"the lowest value of {name}"] = [ours.worst, theirs.worst]
    values[f"{name} at the plan's end"] = [course.final.get(bound.name) for course in (advised, other)]
    for subject, (new, old) in values.items():
        if new is not None and old is not None and bound.sign * (old - new) > _CLEARLY * abs(old):
            what = f"does not keep {wording.level_of(advice, bound)}, but {verb} {subject}"
            return what, wording.amount(advice, bound.name, old), wording.amount(advice, bound.name, new)
    return None
