"""Expands the names of policies within another component, as in `policy.policies=[mpc,idle]`."""

from collections.abc import Iterator
from typing import Any

from popctrl.config.hydra.named_options import OptionLookup, name_and_settings
from popctrl.core import validate
from popctrl.core.errors import SettingError
from popctrl.storage.configs import Document

_LIST, _ONE = "policies", "against"
_SLOTS = {"popctrl.Guarded": _LIST, "popctrl.Adversary": _ONE, "popctrl.AdversarialDisturbance": _ONE}
_DEEPEST = 20  # a key with more parts than this belongs to a policy that contains itself


def policy_containers(node: Any, key: str = "") -> Iterator[tuple[str, Document]]:
    """Yield each config within `node` that contains policies, with its dotted key.

    The search enters a config only after yielding it, so it also finds containers that the caller has just expanded.
    """
    if isinstance(node, dict) and node.get(_SLOTS.get(str(node.get("_target_")))) is not None:
        if key.count(".") > _DEEPEST:
            raise SettingError(".".join(key.split(".")[:2]), "holds itself, through the policies within it.")
        yield key, node
    children = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    for name, child in children:
        yield from policy_containers(child, f"{key}.{name}".lstrip("."))


def expanded_policies(key: str, holder: Document, known: OptionLookup) -> Document:
    """Return the entry of `holder` that lists its policies, with a whole config in the place of each name."""
    if _SLOTS[holder["_target_"]] == _ONE:
        return {_ONE: _config(f"{key}.{_ONE}", holder[_ONE], known)}
    entries = enumerate(validate.sequence(f"{key}.{_LIST}", holder[_LIST], 1))
    return {_LIST: [_config(f"{key}.{_LIST}.{index}", entry, known) for index, entry in entries]}


def _config(key: str, entry: Any, known: OptionLookup) -> Document:
    """Return a policy's whole config. `entry` is a name, a name with settings, or a whole config."""
    if isinstance(entry, dict) and "_target_" in entry:
        return entry
    return known.config(key, "policy", *name_and_settings(key, entry, "policy"))
