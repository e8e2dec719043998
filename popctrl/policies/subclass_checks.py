"""Warnings about a user's subclass of a policy that would otherwise run, and give other numbers than were meant."""

import dis
from difflib import get_close_matches
from types import FunctionType

from torch import nn

from popctrl.core.notes import warn

_PAPERS_STEPS = ("control", "recover_shock", "counterfactual_loss", "update", "mirror_map")  # they are not methods


def _methods(policy: nn.Module, ours: bool) -> dict[str, FunctionType]:
    """Return the methods that popctrl's classes give the policy, or else those that the user's classes give it."""
    classes = [cls for cls in type(policy).__mro__[::-1] if cls not in nn.Module.__mro__]
    chosen = [vars(cls) for cls in classes if cls.__module__.startswith("popctrl.") == ours]
    return {name: item for members in chosen for name, item in members.items() if isinstance(item, FunctionType)}


def warn_of_misnamed_methods(policy: nn.Module) -> None:
    """Warn of a method that nothing in its class calls, and whose name is close to one that could be overridden."""
    own, inherited = _methods(policy, ours=False), _methods(policy, ours=True)
    hooks = [name for name in inherited if not name.startswith("_")]
    called = {name for method in own.values() for name in method.__code__.co_names}
    for name in own.keys() - inherited.keys() - called - set(dir(nn.Module)):
        if meant := get_close_matches(name.lower(), hooks, 1, 0.8):
            warn(f"popctrl never calls {type(policy).__name__}.{name}. Did you mean {meant[0]}?")
        elif name in _PAPERS_STEPS and "loss" in hooks:
            warn(f"popctrl never calls {type(policy).__name__}.{name}. Override features, loss or gradient instead.")


def warn_of_unsaved_memory(policy: nn.Module) -> None:
    """Warn, as a run is resumed, of plain attributes that the user's methods assign during a run."""
    own = _methods(policy, ours=False)
    instructions = (each for name in own.keys() - {"__init__"} for each in dis.get_instructions(own[name]))
    unsaved = {each.argval for each in instructions if each.opname == "STORE_ATTR"} & vars(policy).keys()
    if unsaved and "get_extra_state" not in own:
        warn(
            f"{type(policy).__name__} keeps {', '.join(sorted(unsaved))} outside its state_dict, so the resumed run "
            "may differ from an unbroken one. Make each with register_buffer in reset."
        )
