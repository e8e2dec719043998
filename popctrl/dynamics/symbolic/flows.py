"""One flow of a compartment model, from its description."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.dynamics.symbolic.base import for_each_group
from popctrl.dynamics.symbolic.vocabulary import Places, Vocabulary
from popctrl.formulas.formula import Formula

_KEYS = ("from", "to", "rate", "contact", "scaled_by", "reduced_by")


@dataclass(frozen=True)
class Flow:
    """A flow from one compartment to another, both given by their indices.

    `rate` is a parameter's name, a formula, or a number for each group. Each control is given by its indices in u.
    """

    source: int
    target: int
    rate: str | Formula | tuple[float, ...]
    met: tuple[float, ...] | None  # the weight of each compartment among the contacts
    scaled_by: tuple[Places, ...]
    reduced_by: tuple[Places, ...]

    @classmethod
    def of(cls, flow: Mapping[str, Any], compartments: Sequence[str], groups: int, vocabulary: Vocabulary) -> "Flow":
        for key in flow:
            validate.choice(key, key, _KEYS)
        source, target = (
            compartments.index(validate.choice(key, flow.get(key), compartments)) for key in ("from", "to")
        )
        if source == target:
            raise SettingError("to", f"is {flow['to']!r}, where the flow starts. Name another compartment.")
        met = _met(flow["contact"], compartments) if "contact" in flow else None
        scaled, reduced = (_controls(key, flow.get(key, []), vocabulary) for key in ("scaled_by", "reduced_by"))
        return cls(source, target, _rate(flow.get("rate"), groups, vocabulary), met, scaled, reduced)


def _rate(rate: Any, groups: int, vocabulary: Vocabulary) -> str | Formula | tuple[float, ...]:
    if isinstance(rate, str):
        # A parameter may share its name with a control or a compartment, which no formula could then use.
        return rate if rate in vocabulary.parameters else Formula.of("rate", rate, vocabulary.names(in_a_group=True))
    if isinstance(rate, Sequence):
        return tuple(for_each_group("rate", rate, groups, 0).tolist())
    return (validate.number("rate", rate, 0),)


def _met(contact: Any, compartments: Sequence[str]) -> tuple[float, ...]:
    if not isinstance(contact, Mapping):
        contact = dict.fromkeys(validate.names("contact", [contact] if isinstance(contact, str) else contact), 1)
    met = tensors.vector("contact", contact, compartments)
    if met.min() < 0:
        raise SettingError("contact", f"got {contact}; weights must be at least 0.")
    return tuple(met.tolist())


def _controls(key: str, given: Any, vocabulary: Vocabulary) -> tuple[Places, ...]:
    names = validate.names(key, [given] if isinstance(given, str) else given, 0)
    return tuple(vocabulary.controls[validate.choice(key, name, vocabulary.controls)] for name in names)
