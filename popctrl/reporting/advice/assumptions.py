"""Sorts the notes of advice by their place in its report, and says in sentences what the advice rests on."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from popctrl.core.errors import listed
from popctrl.core.notes import Note, Severity
from popctrl.reporting.advice.wording import capitalised
from popctrl.storage.configs import Document, leaves

# A warning that makes advice untrustworthy is raised as CRITICAL. Older folders hold these as plain warnings.
_DISTRUST = re.compile("not to be trusted|may be incomplete|far too narrow")
_FIRST_CLAUSE = re.compile(r"[.:] |\n|, least of all|, and neither")
_MOST_SETTINGS, _MOST_FLOWS, _LONGEST_VALUE = 24, 12, 70
_NO_ASSUMPTIONS = ("states", "initial", "substeps", "method", "check_step", "on_simplex")  # advice has its own start
_PLAIN_LIMITS = {"hold": 1, "dwell": 1, "margin": 0.01}


@dataclass(frozen=True)
class SortedNotes:
    """The notes, by their place.

    Attributes:
        flags: a line for each warning that makes the advice untrustworthy. `warnings` has these in full, and first.
        assumed: the notes on what was assumed.
        log: the account of how the tables were read.
    """

    flags: list[str]
    warnings: list[Note]
    assumed: list[Note]
    log: list[Note]

    @classmethod
    def of(cls, notes: Sequence[Note]) -> "SortedNotes":
        warnings = [note for note in notes if note.severity is not Severity.INFO]
        grave = [note for note in warnings if note.severity is Severity.CRITICAL or _DISTRUST.search(note.text)]
        flags = [capitalised(_FIRST_CLAUSE.split(note.text)[0]).rstrip(".") + "." for note in grave]
        log = [note for note in notes if note not in warnings and note.text.startswith("Read ")]
        assumed = [note for note in notes if note not in warnings and note not in log]
        return cls(list(dict.fromkeys(flags)), grave + [note for note in warnings if note not in grave], assumed, log)


def as_configured(config: Document) -> Iterator[str]:
    """Yield a sentence each on the model, the reports, the cost and the limits, as the config sets them."""
    for key, subject in (("dynamics", "The model"), ("cost", "The cost")):
        if isinstance(section := config.get(key), dict):
            section = {key: value for key, value in section.items() if key not in _NO_ASSUMPTIONS}
            flows = section.pop("flows", None)
            if isinstance(section.get("parameters"), dict) and not section.keys() & section["parameters"]:
                section = section.pop("parameters") | section
            name, given = str(section.get("_target_")).removeprefix("popctrl."), _settings(section)
            yield f"{subject} is {name}{f', with {given}' * bool(given)}."
            if flows:
                yield f"Its flows are {_flows(flows)}."
    limits = {key: value for key, value in (config.get("limits") or {}).items() if value != _PLAIN_LIMITS.get(key)}
    sections = {"The limits are": limits, "The observables are": config.get("observables")}
    sections |= {
        "The inputs are": config.get("inputs"),
        "The noise, drawn afresh at each step, is": config.get("noise"),
    }
    sections |= {"The reports have": config.get("observation"), "The estimator has": config.get("estimator")}
    yield from (f"{subject} {given}." for subject, section in sections.items() if (given := _settings(section or {})))


def meaning_of_cost(config: Document, ahead: str) -> str:
    """Say what a course's cost over the time `ahead` means. A cost that is one short formula is quoted."""
    cost = config.get("cost") or {}
    formulas = [cost[key] for key in ("running", "terminal", "peak") if cost.get(key) is not None]
    is_quoted = formulas == [cost.get("running")] and len(str(formulas[0])) <= _LONGEST_VALUE
    measure = f", as measured by {formulas[0]} at each step" if is_quoted else ""
    return f"Cost is a course's harm over the {ahead}{measure}. It serves to compare the courses, and lower is better."


def _flows(flows: Any) -> str:
    """Write each flow between compartments as "S to E (rate = beta and contact = I)"."""
    if not isinstance(flows, list) or not all(isinstance(flow, dict) for flow in flows):
        return _settings({"flows": flows})
    told = []
    for flow in flows:
        rest = _settings({key: value for key, value in flow.items() if key not in ("from", "to")})
        told.append(f"{flow.get('from') or 'outside'} to {flow.get('to') or 'outside'} ({rest})")
    return listed(told, _MOST_FLOWS)


def _settings(section: Document) -> str:
    def short(value: Any) -> str:
        text = f"{value:.4g}" if isinstance(value, float) else str(value).replace("'", "")
        return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "..."

    found = leaves(section).items()
    given = [f"{key} = {short(value)}" for key, value in found if key and not key.endswith("_") and _is_set(value)]
    return listed(given[:_MOST_SETTINGS] + [f"{len(given) - _MOST_SETTINGS} more"] * (len(given) > _MOST_SETTINGS))


def _is_set(value: Any) -> bool:
    return not (value is None or value is False or value in ([], {}))
