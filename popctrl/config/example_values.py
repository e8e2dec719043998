"""Detects where a user's own model still holds a part of the example that its option is shipped with.

Hydra lays a preset over the option's file, so a line that is forgotten leaves the example's value in its place.
"""

from popctrl.config.catalog import BUILT_IN, Catalog
from popctrl.core.notes import warn
from popctrl.storage.configs import Document, keys_overlap
from popctrl.storage.summary import Origin

# For each option whose file holds an example: the keys that name a model's parts, and the keys that the names refer to.
_NAMED: dict[str, dict[str, tuple[str, ...]]] = {
    "replicator": {"names": ("payoff", "control_payoffs"), "controls": ("control_payoffs",)},
    "simplex_lds": {"names": ("A", "B")},
    "lds": {"names": ("A", "B")},
    "compartmental": {"compartments": ("flows",)},
}


def warn_of_example_values(catalog: Catalog, origin: Origin, document: Document) -> None:
    """Warn of each matrix or list of flows that is left as shipped, although what it refers to has been renamed."""
    given, option = document["dynamics"], origin.choices.get("dynamics")
    if not (isinstance(given, dict) and isinstance(option, str)):
        return
    is_shipped = catalog.options("dynamics").get(option, BUILT_IN).is_relative_to(BUILT_IN)
    in_own_file = {} if is_shipped else catalog.read(f"dynamics/{option}") or {}
    to_be_fitted = document.get("fit", {}).get("parameters")

    def is_meant(key: str) -> bool:
        is_set = key in in_own_file or any(keys_overlap(f"dynamics.{key}", each) for each in origin.keys_set)
        return is_set or (isinstance(to_be_fitted, list) and key in to_be_fitted)

    for name, named in _NAMED.items():
        example = Catalog().load("dynamics", name)
        if given.get("_target_") != example["_target_"] or (is_shipped and option != name):
            continue
        left: dict[str, str] = {}
        for names, keys in named.items():
            if _as_set(given.get(names)) != _as_set(example[names]):
                left = {key: names for key in keys if given.get(key) == example[key] and not is_meant(key)} | left
        for key, names in left.items():
            warn(
                f"dynamics.{names} is your own, but dynamics.{key} is not set, so it keeps the value of the example "
                f"in dynamics={name}. Give your own dynamics.{key}."
            )


def _as_set(names: object) -> set[str]:
    return set(map(str, names)) if isinstance(names, list) else set()
