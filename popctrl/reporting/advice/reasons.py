"""Why the advice is what it is, and what speaks against it, in sentences."""

from collections.abc import Iterator, Sequence

from popctrl.core.bound_labels import Bounded
from popctrl.core.errors import listed
from popctrl.forecasting.advice.names import BUDGET_SPENT, NOT_ACTED, REPRODUCTION
from popctrl.reporting.advice import wording
from popctrl.reporting.advice.gains import gain_beyond_bounds, lowered_peak
from popctrl.reporting.advice.outcomes import cost_of
from popctrl.reporting.courses import (
    accepted_risk,
    bounds_of,
    costs_less,
    course_label,
    expected_cost,
    focus_of,
    other_broken_limits,
    risk_of,
    unchanged_course,
)
from popctrl.storage.results.advice import StoredAdvice
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import PolicyTotals

_FEWEST_FOR_A_PERCENTAGE = 20
_FAR_BEYOND = 1.5  # a decision is far beyond the record if it is so many times the strongest one there
_CLEARLY = 0.02  # chances from an ensemble that differ by less may be the same


def situation(results: Results, advice: StoredAdvice) -> Iterator[str]:
    """Yield what was last reported, where the main quantity stands now, and whether an epidemic grows."""
    if (latest := advice.latest) is not None and (advice.now_bands or latest.before is not None):
        span, date = wording.length(latest.steps, advice.step).removeprefix("1 "), wording.day(latest.end, False)
        when = wording.at(latest.end, False) if latest.is_level or span == "day" else f"in the {span} to {date}"
        filling = " once the reports still to come are in" * latest.is_incomplete
        count = wording.rounded(latest.last, 3 if latest.is_incomplete or latest.last % 1 else 15)
        change = "" if latest.before is None else f", {_change(latest.before, latest.last)} the {span} before"
        yield f'{"Expected" if filling else "Reported"} "{latest.heading}": {count} {when}{filling}{change}.'
    if (name := focus_of(results, advice)[0]) in advice.now:
        subject = "Infectious now (I)" if wording.quantity(advice, name) != name else f"{name} now"
        if bands := advice.now_bands.get(name):
            (_, low, high), _ = wording.amounts(advice, name, [bands[2], bands[0], bands[-1]])
            yield f"{subject}: about {wording.amount(advice, name, bands[2])} (95% range {low} to {high})."
        else:
            yield f"{subject}: {wording.amount(advice, name, advice.now[name])}."
    if bands := advice.parameter_bands.get(REPRODUCTION):
        low, _, median, _, high = (f"{value:.2f}" for value in bands)
        others = f"about {median} others ({low} to {high})"
        if advice.today is not None and wording.stored_sentences(advice, NOT_ACTED):
            new = wording.measures(advice, advice.today)
            yield (
                f"Under today's new measures ({new}), each case would infect {others}. That is not the trend so far, "
                "as they have not acted yet."
            )
        else:
            yield f"Each case infects {others}, so {_trend(bands)}."


def _change(before: float, last: float) -> str:
    if before < _FEWEST_FOR_A_PERCENTAGE or last < 0 or round(100 * (last / before - 1)) == 0:
        return f"against {wording.rounded(before, 3 if before % 1 else 15)}"
    return f"{'up' if last > before else 'down'} {abs(last / before - 1):.0%} on"


def _trend(bands: Sequence[float]) -> str:
    """Say which way infections go, from the five quantiles of the reproduction number."""
    for inner, hedge in ((0, ""), (1, "probably ")):
        if bands[inner] > 1 or bands[-1 - inner] < 1:
            return f"infections are {hedge}{'rising' if bands[inner] > 1 else 'falling'}"
    return "infections may be rising or falling"


def _is_passed_now(advice: StoredAdvice, bound: Bounded) -> bool:
    """Return whether the bound is passed already, by the median if there are bands."""
    now = advice.now_bands[bound.name][2] if bound.name in advice.now_bands else advice.now.get(bound.name)
    level = advice.bounds.get(bound.label)
    return now is not None and level is not None and bound.sign * (now - level) > 0


def _bound(advice: StoredAdvice, bound: Bounded) -> str:
    return f"{wording.level_of(advice, bound)} on {wording.quantity(advice, bound.name)}"


def _crossing(advice: StoredAdvice, bound: Bounded, ending: str) -> str:
    return f"{wording.crossing(bound, ending)} {_bound(advice, bound)}"


def reason(results: Results, advice: StoredAdvice) -> str:
    """Say what the advice achieves, beside leaving the measures as they are."""
    name = unchanged_course(results)
    advised, unchanged, label = results.policies[results.policy], results.policies[name], course_label(name)
    bounds = [bound for bound in bounds_of(results, advice) if not _is_passed_now(advice, bound)]
    cost, unchanged_cost = (cost_of(results, course) for course in (advised, unchanged))
    for bound in bounds:  # the one that is most at risk comes first
        ours, theirs = risk_of(advised, bound), risk_of(unchanged, bound)
        if theirs - ours >= _CLEARLY and bound.label not in advised.passing:
            return f"{wording.capitalised(label)} {_crossing(advice, bound, 's')}, and the advice keeps it."
        if theirs - ours >= _CLEARLY:
            within = f", within the {_percent(advice.risk)} accepted" if advice.risk and ours <= advice.risk else ""
            lead, theirs_named = "The advice", f"{wording.chance(theirs)} ({label})"
            if ours <= accepted_risk(advice) / 2 and costs_less(advised, unchanged):  # the bound does not explain it
                lead = f"The advice costs less than {label} ({cost} against {unchanged_cost}). It also"
                theirs_named = wording.chance(theirs)
            return (
                f"{lead} cuts the chance of {_crossing(advice, bound, 'ing')} from {theirs_named} "
                f"to {wording.chance(ours, advice.risk)}{within}."
            )
    if (gain := gain_beyond_bounds(results, advice)) is not None:
        return gain
    if cost == unchanged_cost or not (costs_less(advised, unchanged) or costs_less(unchanged, advised)):
        return f"The advice costs about the same as {label}{_safety(results, advice)}."
    if costs_less(advised, unchanged):
        return f"The advice costs less than {label} ({cost} against {unchanged_cost}){_safety(results, advice)}."
    return f"The advice costs more than {label}{_gain(advice, advised, unchanged)}."


def _safety(results: Results, advice: StoredAdvice) -> str:
    """Return the end of a sentence that says how safe the advice is, or nothing if it has no bound or may pass one."""
    advised, bounds = results.policies[results.policy], bounds_of(results, advice)
    bound = max(bounds, key=lambda each: risk_of(advised, each), default=None)
    if bound is None or risk_of(advised, bound) > accepted_risk(advice):
        return ""
    if bound.label not in advised.passing:
        return f", and keeps {_bound(advice, bound)}"
    return f", and its chance of {_crossing(advice, bound, 'ing')} is {wording.chance(risk_of(advised, bound))}"


def _gain(advice: StoredAdvice, advised: PolicyTotals, unchanged: PolicyTotals) -> str:
    """Return the end of a sentence that says what a dearer advice buys, or nothing if the summary shows no gain."""
    if broken := other_broken_limits(unchanged):
        return f", which breaks {listed(broken[:3])}"
    for name in (name for name in advice.focus if name in advice.bounds):
        if (gain := lowered_peak(advice, name, advised, unchanged)) is not None:
            return f", but {gain.what} from {gain.before} to {gain.after}"
    return ""


def _percent(share: float) -> str:
    return f"{wording.rounded(100 * share)}%"


def objections(results: Results, advice: StoredAdvice) -> Iterator[str]:
    """Yield what must be known before the advice is followed: bounds that it may pass, and courses that do better."""
    advised = results.policies[results.policy]
    for bound in bounds_of(results, advice):
        risk, is_steered = risk_of(advised, bound), bound.label not in advice.unplanned_ceilings
        if _is_passed_now(advice, bound):
            back, side = advice.back_within.get(bound.label), wording.side(bound)
            end = f"back within it from {wording.day(back, False)}" if back else f"still {side} it when the plan ends"
            name = wording.quantity(advice, bound.name, begins_sentence=True)
            is_now = "is estimated to be" if advice.now_bands else "is"
            yield (
                f"{name} {is_now} {side} {wording.level_of(advice, bound)} already. Under the advice it is "
                f"expected to be {end}."
            )
        elif risk > accepted_risk(advice):
            how = _crossing(advice, bound, "s")
            if bound.label in advised.passing:
                how = f"has a chance of {wording.chance(risk, advice.risk)} of {_crossing(advice, bound, 'ing')}"
            if not is_steered:
                cause = "This policy does not steer for it."
            elif advice.risk is None and bound.label in advised.passing:
                cause = "No accepted risk (limits.risk) was set, so the plan allows for no error."
            else:
                kept = "it" if advice.risk is None else f"the accepted {_percent(advice.risk)}"
                cause = f"No plan was found that keeps {kept}."
            yield f"The advice {how}. {cause}"
    if broken := other_broken_limits(advised):
        yield f"The advice breaks {listed(broken[:3])}."
    yield from _untried(advice)
    yield from _better_courses(results, advice)


def _untried(advice: StoredAdvice) -> Iterator[str]:
    """Yield a caution if the first decision is far stronger than any that the record shows.

    A control that was never used is left out, as it has a warning of its own.
    """
    far = []
    for name, most in advice.strongest.items():
        idle = advice.idle[name]
        if name != advice.complement and most > idle and advice.control[name] - idle > _FAR_BEYOND * (most - idle):
            far.append(f"{name} at {wording.rounded(most)}")
    if far:
        yield (
            f"The advice goes far beyond the most that has been tried, {listed(far, 4)}. "
            "Only the model says what such measures would do."
        )


def _better_courses(results: Results, advice: StoredAdvice) -> Iterator[str]:
    """Yield the cheapest course that is as safe as is asked for, and the safest one where the advice is not."""
    advised, bounds = results.policies[results.policy], bounds_of(results, advice)
    allowed = {name: each for name, each in results.policies.items() if not other_broken_limits(each)}

    def is_as_safe(course: PolicyTotals) -> bool:
        return all(risk_of(course, bound) <= max(risk_of(advised, bound), advice.risk or 0) for bound in bounds)

    def worst(course: PolicyTotals) -> float:
        return max((risk_of(course, bound) for bound in bounds), default=0)

    def subject(name: str) -> str:
        return (
            f'The alternative "{course_label(name)}"'
            if name in advice.alternatives
            else wording.capitalised(course_label(name))
        )

    cheaper = [name for name, each in allowed.items() if costs_less(each, advised) and is_as_safe(each)]
    # Where a bound is passed in any case, the cheapest course only seems as safe as the advice.
    if cheaper and worst(advised) <= accepted_risk(advice):
        name = min(cheaper, key=lambda each: expected_cost(allowed[each]))
        is_safer = all(risk_of(allowed[name], bound) <= risk_of(advised, bound) for bound in bounds)
        safety = ", with no more risk" if is_safer else ", and keeps the accepted risk"
        yield f"{subject(name)} is expected to cost less than the advice{safety * bool(bounds)}. Consider it."
    safest = min(allowed, key=lambda name: worst(allowed[name]), default=results.policy)
    if worst(advised) > accepted_risk(advice) and worst(results.policies[safest]) <= worst(advised) - _CLEARLY:
        yield f"{subject(safest)} is safer than the advice. Consider it."


def sureness(results: Results, advice: StoredAdvice) -> list[str]:
    """Return what the chances allow for, and what they do not."""
    policy = [f"The advice is what the policy {advice.policy} does."] * (advice.policy is not None)
    model = "the model is taken as right" + ", also about what measures do" * (not advice.effects)
    assumed = [sentence for sentence in advice.assumed if not sentence.startswith((BUDGET_SPENT, NOT_ACTED))]
    if results.policies[results.policy].expected_cost is None:
        return [
            f"This is one projection, with no ranges. The table is taken as exact, and {model}.",
            *assumed,
            *policy,
        ]
    sources = ["noise in the reports", "doubt about today's state"] * bool(advice.now_bands)
    sources += ["the model's own noise"] * bool(results.noisy_parameters or not sources)
    rest = f"Beyond that, {model}. The plan is taken as never revised."
    return [f"The ranges allow for {listed(sources)}.", *assumed, rest, *policy]
