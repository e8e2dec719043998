"""Warnings about a user's subclass of a policy that would otherwise run, and give other numbers than were meant."""

import dis
from collections.abc import Iterator

from torch import nn

from popctrl.core.notes import warn
from popctrl.probes.subclasses import is_users_class, methods, misspelt_methods, names_used, uncalled_methods

_PAPERS_STEPS = ("control", "recover_shock", "counterfactual_loss", "update", "mirror_map")  # they are not methods


def subclass_faults(policy: nn.Module) -> Iterator[str]:
    """Yield a message for each method of the user's that is never called, or that hides one which must run."""
    if not is_users_class(type(policy)):
        return
    yield from misspelt_methods(policy)
    name = type(policy).__name__
    if "loss" in methods(policy, users=False):
        for step in set(uncalled_methods(policy)).intersection(_PAPERS_STEPS):
            yield f"popctrl never calls {name}.{step}. Override features, loss or gradient instead."
    if "observe" in methods(policy, users=True) and "observe" not in names_used(policy) and _inherits_learning(policy):
        yield f"{name}.observe does not call super().observe(step), so what it builds on never sees a step."


def _inherits_learning(policy: nn.Module) -> bool:
    """Return whether popctrl's own `observe` of this policy does anything. A wrapper's only passes the step on."""
    owner = methods(policy, users=False)["observe"].__qualname__.partition(".")[0]
    if owner != "PolicyWrapper":
        return owner != "Policy"
    inner = policy.get_submodule("policy")
    return "observe" in methods(inner, users=True) or _inherits_learning(inner)


def warn_of_subclass_faults(policy: nn.Module) -> None:
    for fault in subclass_faults(policy):
        warn(fault)


def warn_of_unsaved_memory(policy: nn.Module) -> None:
    """Warn, as a run is resumed, of plain attributes that the user's methods assign during a run."""
    own = methods(policy, users=True)
    instructions = (each for name in own.keys() - {"__init__"} for each in dis.get_instructions(own[name]))
    unsaved = {each.argval for each in instructions if each.opname == "STORE_ATTR"} & vars(policy).keys()
    if unsaved and "get_extra_state" not in own:
        warn(
            f"{type(policy).__name__} keeps {', '.join(sorted(unsaved))} outside its state_dict, so the resumed run "
            "may differ from an unbroken one. Make each with register_buffer in reset."
        )
