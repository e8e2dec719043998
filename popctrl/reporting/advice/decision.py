"""What the advice is to do now, until when, and what follows, in words."""

from collections.abc import Sequence
from itertools import groupby

from popctrl.core.errors import listed, so_many
from popctrl.forecasting.advice.names import NOT_ACTED
from popctrl.reporting.advice import wording
from popctrl.storage.results.advice import Decision, StoredAdvice

_MOST_CHANGES = 2


def changes(advice: StoredAdvice, plan: Sequence[Decision]) -> list[Decision]:
    """Return the first decision, and each that reads otherwise than the one before it."""
    return [next(alike) for _, alike in groupby(plan, lambda decision: wording.settings(advice, decision))]


def _advised(advice: StoredAdvice) -> list[Decision]:
    return changes(advice, advice.plan or [Decision(advice.after, advice.control)])


def action(advice: StoredAdvice) -> str:
    """Say what to do now, as a change from today's measures if the summary holds those and they are in force."""
    first, today = _advised(advice)[0], None if wording.stored_sentences(advice, NOT_ACTED) else advice.today
    new, old = wording.settings(advice, first), wording.settings(advice, today) if today else None
    wanted = wording.measures(advice, first)
    if first.tier is not None:
        if today is None:
            return f"Apply the tier {wanted}"
        return f"Stay at the tier {wanted}" if new == old else f"Move to the tier {wanted}"
    if new == old:
        return f"Keep {wanted}"
    if old is None or len(new) > 1:
        changed = [name for name in new if old and new[name] != old[name]]
        ended = [f"{name} at {new[name]}" for name in changed if f"{name} at " not in wanted]
        is_complete = not (wanted.endswith(" more controls") or wanted.startswith("every control "))
        return f"Set {wanted}" + f", and {listed(ended)}" * (bool(ended) and is_complete)
    ((name, value),) = new.items()
    assert today is not None
    return f"{'Raise' if first.control[name] > today.control[name] else 'Lower'} {name} to {value}"


def period(advice: StoredAdvice) -> str:
    """Say from when and until when the first decision stands."""
    first, *later = _advised(advice)
    if later and later[0].start is None:
        return f"{wording.beginning(first)}, until {wording.day(later[0].after)}"
    if (following := later[0].start if later else advice.end) is None:
        return f"{wording.beginning(first, with_year=True)}" + ", for as long as the plan runs" * bool(advice.plan)
    last = wording.last_day(following, advice.step)
    if last == first.start:
        return f"on {wording.day(last)}" + ", when the plan ends" * (not later)
    is_same_year = (first.start or "")[:4] == last[:4]
    span = f"{wording.beginning(first, not is_same_year)} until {wording.day(last)}"
    return span + ", when the plan ends" * (not later)


def in_sequence(advice: StoredAdvice, decisions: Sequence[Decision], most: int = _MOST_CHANGES) -> str:
    """Write the first few decisions with their dates, and count the rest."""
    told = [f"{wording.measures(advice, each)} {wording.beginning(each)}" for each in decisions[:most]]
    if len(names := list(wording.settings(advice, decisions[0]))) == 1 and told[0].startswith(f"{names[0]} at "):
        told[1:] = [each.removeprefix(f"{names[0]} at ") for each in told[1:]]
    return "; ".join(told + [so_many(len(decisions) - most, "further change")] * (len(decisions) > most))


def afterwards(advice: StoredAdvice) -> str:
    """Say what today's measures are, unless they are kept, and how the plan goes on."""
    (first, *later), today = _advised(advice), advice.today
    is_kept = today is not None and wording.settings(advice, today) == wording.settings(advice, first)
    now = [] if today is None or is_kept else [f"Today: {wording.measures(advice, today)}."]
    now = wording.stored_sentences(advice, NOT_ACTED) or now
    most = _MOST_CHANGES if len(wording.measures(advice, first)) < 30 else 1
    then = [f"Then, as it looks now: {in_sequence(advice, later, most)}."] if later else []
    return " ".join([*now, *then, "Decide again with each new report."])
