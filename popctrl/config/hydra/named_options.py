"""Reads the entries of lists such as `baselines=[idle,{gpc_simplex:{memory:2}}]`, which name options of a group.

An entry is an option's name, or a name with settings. Two settings are popctrl's own: `label` names the entry in the
results, and `optimizer` gives a policy an optimizer other than the run's.
"""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from popctrl.config.catalog import Catalog
from popctrl.core import validate
from popctrl.core.errors import SettingError, under
from popctrl.storage.configs import Document, as_text

_LONGEST_LABEL = 60  # a file's name keeps no more of it


def name_and_settings(key: str, entry: Any, group: str) -> tuple[str, Document]:
    """Split an entry into the option's name and the settings that are laid over that option."""
    named = {entry: None} if isinstance(entry, str) else entry
    if not isinstance(named, dict) or len(named) != 1:
        raise SettingError(key, f"got {entry!r}; give a {group}'s name, or {{name: {{key: value}}}}.")
    ((name, given),) = named.items()
    return str(name), validate.mapping(f"{key}.{name}", given)


def default_label(name: str, settings: Document) -> str:
    """Return a label such as "gpc_simplex(memory=2)". A long one is cut short, and ends in a digest of the whole."""

    def spelt(value: Any) -> str:
        if not isinstance(value, Mapping):
            return as_text(value)
        if len(value) == 1 and isinstance(inner := next(iter(value.values())), Mapping):
            return default_label(str(next(iter(value))), dict(inner))
        return f"({','.join(f'{key}={spelt(item)}' for key, item in value.items())})"

    label = name + (f"({','.join(f'{key}={spelt(value)}' for key, value in settings.items())})" if settings else "")
    if len(label) <= _LONGEST_LABEL:
        return label
    return f"{label[: _LONGEST_LABEL - 10]}...{hashlib.sha256(label.encode()).hexdigest()[:6]})"


def with_rule_of(policy: Any, label: str, comparator: Document) -> Document:
    """Return a comparator's config. A class of rules without controls of its own takes the main policy's rule."""
    if comparator.get("_target_") != "popctrl.BestRule" or comparator.get("controls") is not None:
        return comparator
    if not isinstance(policy, dict) or policy.get("_target_") != "popctrl.Rule":
        raise SettingError(
            f"{label}.controls", "is missing. Set policy=rule, or give the class as {rule:{controls:{...},tune:{...}}}."
        )
    fixed, ranges = (validate.mapping(f"{label}.{key}", comparator.get(key)) for key in ("parameters", "tune"))
    given, tuned = (value if isinstance(value := policy.get(key), dict) else {} for key in ("parameters", "tune"))
    ranges = {name: ends for name, ends in tuned.items() if name not in fixed} | ranges
    return comparator | {"controls": policy.get("controls"), "parameters": given | fixed, "tune": ranges}


@dataclass
class OptionLookup:
    """Looks up the entries of one job's config.

    Attributes:
        optimizer: the config of the run's optimizer.
        has_read_optimizer: whether an entry has taken a changed copy of that optimizer.
    """

    catalog: Catalog
    optimizer: Document
    has_read_optimizer: bool = False

    def config(self, key: str, group: str, name: str, settings: Document) -> Document:
        """Return the whole config of the option `name` under these settings. Errors are reported under `key`."""
        with under(key):
            config = self.catalog.load(group, name)
        if group != "policy" or isinstance(config.get("optimizer"), str):  # a plugin may have another use for the word
            return config | settings
        changes = {k.removeprefix("optimizer."): v for k, v in settings.items() if k.startswith("optimizer.")}
        plain = {k: v for k, v in settings.items() if not k.startswith("optimizer.")}
        if changes or plain.get("optimizer") is not None:
            where = f"{key}.{name}.optimizer"
            plain["optimizer"] = self._optimizer(where, plain.get("optimizer"), changes, config.get("optimizer"))
        return config | plain

    def with_named_optimizer(self, policy: Any) -> Any:
        """Return the main policy's config, with a whole config in the place of an optimizer that it names."""
        is_ours = isinstance(policy, dict) and str(policy.get("_target_")).startswith("popctrl.")
        given = policy.get("optimizer") if is_ours else None
        if given is None or (isinstance(given, dict) and "_target_" in given):
            return policy
        if isinstance(given, dict) and [type(value) for value in given.values()] != [dict]:
            problem = "names no optimizer. Give its name and settings together, as in {mirror_descent:{lr:0.5}}."
            raise SettingError("policy.optimizer", f"{given} {problem}")
        return policy | {"optimizer": self._optimizer("policy.optimizer", given, {}, None)}

    def _optimizer(self, key: str, given: Any, changes: Document, usual: Document | None) -> Document:
        """Return the config of a policy's own optimizer, which `given` names, spells out, or takes from `usual`."""
        if isinstance(given, dict) and given.get("_partial_"):
            return given | changes
        is_named = False
        if isinstance(given, dict) and len(given) == 1:  # {adaptive: {lr: 2}} names an option, and {lr: 2} does not
            ((word, value),) = given.items()
            is_named = word not in (usual or self.optimizer) and isinstance(value, dict | None)
        if is_named or not isinstance(given, dict | None):
            name, settings = name_and_settings(key, given, "optimizer")
            config = self.config(key, "optimizer", name, settings)
        elif given is not None and "_target_" in given:
            config = given
        else:
            self.has_read_optimizer |= usual is None
            config = (usual or self.optimizer) | (given or {})
        # As for the run's optimizer, a setting that is null is left for the policy to choose.
        return {k: v for k, v in (config | changes).items() if v is not None} | {"_partial_": True}

    def labelled(self, key: str, group: str, entries: Any, taken: Collection[str] = ()) -> tuple[list[Any], Document]:
        """Return the list `key` with a label in the place of each entry that has settings, and those labels' configs.

        A plain name stays as it is, and so does a comparator's whole config. No label may be one of `taken`.
        """
        labels, configs = [], {}
        for index, entry in enumerate(validate.sequence(key, entries)):
            is_whole = isinstance(entry, dict) and "_target_" in entry
            if not isinstance(entry, dict) or (is_whole and group == "comparator"):
                labels.append(entry)
                continue
            if is_whole:
                problem = "is a whole config. Put it in a file policy/NAME.yaml, and give that name here."
                raise SettingError(f"{key}.{index}", problem)
            name, settings = name_and_settings(f"{key}.{index}", entry, group)
            chosen = settings.pop("label", None)
            label = default_label(name, settings) if chosen is None else as_text(chosen)
            if settings or label != name:
                if label in taken or label in self.catalog.options(group):
                    problem = f"{label!r} is already the name of a {group}. Choose another label."
                    raise SettingError(f"{key}.{index}.{name}.label", problem)
                configs[label] = self.config(f"{key}.{index}", group, name, settings)
            labels.append(label)
        validate.names(key, [label for label in labels if isinstance(label, str)], 0)
        return labels, configs
