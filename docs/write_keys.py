"""Writes reference/keys.md from the files in conf/. Run it after a change to one of them.

An option's meaning is the first comment of its file, which `popctrl list` shows too. A key's meaning is the comment at
the end of its line. A key that is commented out is one that the class accepts, and that a config has only if it is set.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from popctrl.config.catalog import BUILT_IN, Catalog, describe

DOCS = Path(__file__).resolve().parent
PAGE = DOCS / "reference" / "keys.md"
INTRODUCTION = """\
# Every key

This page lists every key of a config with its default, and every option with its settings.
[Configuration](configuration.md) says how to set them, and the [glossary](glossary.md) explains the words.
`null` means that a key is not set. A default such as `${cost}` is the value of that other key.

`python docs/write_keys.py` writes this page from the comments in `conf/`, so edit those and not the page."""
SECTIONS = {"hindsight": "Searches in hindsight", "limits": "Limits", "data": "Tables of data"}
VERBS = ("fit", "advise", "backtest")
GROUPS = {
    "dynamics": "Dynamics",
    "cost": "Costs",
    "disturbance": "Shocks",
    "policy": "Policies",
    "optimizer": "Optimizers",
    "observation": "Observations",
    "estimator": "Estimators",
    "comparator": "Comparators",
    "experiment": "Presets",
    "hydra/launcher": "Launchers",
}
# The keys and options that each page explains. A section or a group stands for those of its own that are not named.
EXPLAINED = {
    "how-to/run.md": "horizon seed replicates initial_state checkpoint_seconds experiment",
    "how-to/equations.md": "dynamics=equations",
    "how-to/compartments.md": "dynamics=compartmental dynamics=seir dynamics=seir_vaccination dynamics=age_sir",
    "how-to/costs.md": "cost=formula",
    "how-to/inputs.md": "inputs",
    "how-to/observables.md": "observables",
    "how-to/noise.md": "noise experiment=reed experiment=tipping_point",
    "how-to/limits.md": "limits",
    "how-to/discrete-decisions.md": "limits.levels limits.one_of limits.dwell",
    "how-to/choosing-a-policy.md": "policy optimizer",
    "how-to/guard.md": "policy=guarded policy=presets/guarded",
    "how-to/rules.md": "policy=rule comparator=rule policy=presets/escapement policy=presets/adaptive_therapy "
    "policy=presets/two_thresholds",
    "how-to/dynamic-programming.md": "policy=dp",
    "how-to/adversaries.md": "cost=adversary disturbance=adversary experiment=adversary",
    "how-to/hidden.md": "hidden_inputs feedback policy=gpc_bandit policy=gpc_sysid policy=gpc_partial "
    "experiment=partial_observation",
    "how-to/reports.md": "population model observation estimator limits.risk experiment=steering",
    "how-to/comparing.md": "comparators comparator figure_format",
    "how-to/sweeps.md": "hydra/launcher",
    "how-to/tensorboard.md": "tensorboard",
    "how-to/speed.md": "threads",
    "how-to/fit.md": "fit",
    "how-to/replay.md": "disturbance=observed policy=recorded",
    "how-to/advice.md": "advise alternatives",
    "how-to/backtest.md": "backtest forecasts",
    "reference/fit.md": "data.growing data.gamma",
    "reference/searches.md": "hindsight",
    "results/noise.md": "experiment=cage",
    "reference/tables.md": "data",
    "reference/configuration.md": "baselines dynamics cost disturbance=file",
    "mathematics/problem.md": "disturbance hindsight.tau hindsight.memory",
    "reference/run-folder.md": "figures moving_average",
    "results/paper.md": "reference_curve experiment=hospital experiment=hospital_tuned experiment=sir experiment=rps "
    "experiment=sir_imports experiment=sir_random_noise experiment=rps_random_cost experiment=simplex_lds "
    "experiment=lower_bound_lds experiment=lower_bound_simplex optimizer=presets/hospital_tuned "
    "dynamics=lower_bound_lds dynamics=lower_bound_simplex",
}
PAGE_OF = {name: page for page, names in EXPLAINED.items() for name in names.split()}
CATALOG = Catalog()


class MissingMeaningError(Exception):
    """A key or an option has no comment that says what it means."""


def comments(name: str) -> dict[str, str]:
    """Return the meaning of each key that has one in the config file `name`. A nested key is `section.key`."""
    found, section = {}, ""
    for line in (BUILT_IN / f"{name}.yaml").read_text(encoding="utf-8").splitlines():
        if match := re.fullmatch(r"(  |# )?(\w+):.*?(?:  # (.*))?", line):
            prefix, key, meaning = match.groups()
            section = section if prefix else key
            if meaning and not key.startswith("_"):
                found[f"{section}.{key}" if prefix == "  " else key] = meaning
    return found


def _text(words: str) -> str:
    """Return a comment as Markdown, in which only its backticks have a meaning."""
    parts = words.split("`")
    parts[::2] = [re.sub(r"[|*]", r"\\\g<0>", part).replace("<", "&lt;") for part in parts[::2]]
    return "`".join(parts)


def _value(value: Any, longest: int = 32) -> str:
    if value == "???":
        return "must be given"
    text = json.dumps(value, separators=(",", ":")).replace('"', "")
    text = re.sub(r"\$\{oc\.select:([\w.]+),null\}", r"${\1}", text)
    if fallback := re.fullmatch(r"\$\{oc\.select:([\w.]+),(.*)\}", text):
        return f"`${{{fallback[1]}}}`, or else `{fallback[2]}`"
    return f"`{text}`" if len(text) <= longest else "see `--cfg job`"


def _link(*names: str) -> str:
    """Return a link to the page of the first of `names` that has one."""
    page = next((PAGE_OF[name] for name in names if name in PAGE_OF), None)
    if page is None:
        raise MissingMeaningError(f"{names[0]} has no page. Add it to EXPLAINED in docs/write_keys.py.")
    address = f"../{page}".removeprefix("../reference/")
    return f"[{Path(page).stem.replace('-', ' ')}]({address})"


def _table(headings: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [headings, ["---"] * len(headings), *rows])


def _rows(name: str, values: dict[str, Any], meanings: dict[str, str], prefix: str = "") -> list[list[str]]:
    """Return the key, the default and the meaning of each of `values`, which are from the config file `name`."""
    if missing := [key for key in values if key not in meanings]:
        raise MissingMeaningError(f"conf/{name}.yaml: end the line of {missing[0]} with `  # what it means`.")
    return [[f"`{prefix}{key}`", _value(value), _text(meanings[key])] for key, value in values.items()]


def _keys(name: str, section: str | None, subject: str | None = None) -> str:
    """Return the table of one section of the config file `name`, or that of its keys outside any section."""
    content = CATALOG.read(name)
    if section is None:
        values = {key: value for key, value in content.items() if not isinstance(value, dict) and key != "defaults"}
    else:
        values = {f"{section}.{key}": value for key, value in content[section].items()}
    rows = zip(_rows(name, values, comments(name)), values, strict=True)
    linked = [[*row, _link(subject or key, section or key)] for row, key in rows]
    return _table(["key", "default", "meaning", "explained in"], linked)


def _settings(group: str, name: str) -> dict[str, Any]:
    return {key: value for key, value in CATALOG.load(group, name).items() if key != group and key[0] != "_"}


def _differences(values: dict[str, Any], owner: str, usual: dict[str, Any]) -> str:
    """Return a sentence on how an option's settings differ from those of the option `owner`."""
    changed = {key: value for key, value in values.items() if value != usual.get(key)}
    own = {key: _value(value, 120) if key == "parameters" else _value(value) for key, value in changed.items()}
    listed = ", ".join(f"`{key}={text[1:]}" if text[0] == "`" else f"its own `{key}`" for key, text in own.items())
    return f" It is `{owner}` with {listed}." if own else ""


def _default_option(group: str) -> Iterator[str]:
    """Yield a sentence that names the default option of `group`, if it has one."""
    for entry in CATALOG.read("popctrl")["defaults"]:
        if isinstance(entry, dict) and (name := entry.get(group)):
            suggested = re.fullmatch(r"\$\{.*,(\w+)\}", name)
            yield (
                f"The default is `{suggested[1]}`, unless the dynamics brings another."
                if suggested
                else f"The default is `{name}`."
            )


def _group(group: str) -> Iterator[str]:
    """Yield the table of a group's options, and then a table for each option that has settings of its own."""
    files = sorted((BUILT_IN / group).rglob("*.yaml"), key=lambda path: (len(path.parts), path.stem))
    options = {path.relative_to(BUILT_IN / group).with_suffix("").as_posix(): describe(path) for path in files}
    has_settings = group not in ("experiment", "hydra/launcher")  # those set the keys of others
    targets = {name: CATALOG.load(group, name).get("_target_") for name in options if has_settings and "/" not in name}
    # Of the options that share a class, the one with the most comments explains the settings.
    owners = {targets[name]: name for name in sorted(targets, key=lambda name: len(comments(f"{group}/{name}")))}
    overview, tables = [], []
    for name, meaning in options.items():
        if not meaning:
            raise MissingMeaningError(f"conf/{group}/{name}.yaml: begin it with a comment that says what it is.")
        label, text = f"`{name}`", _text(meaning)
        if name in targets and (values := _settings(group, name)):
            owner = owners[targets[name]]
            title = f"comparators=[{owner}]" if group == "comparator" else f"{group}={owner}"
            label, meanings = f"[{label}](#{re.sub(r'[][=]', '', title)})", comments(f"{group}/{owner}")
            prefix = f"{group}." if group != "comparator" and targets[name] else ""
            rows = _rows(f"{group}/{owner}", dict.fromkeys(meanings) | values, meanings, prefix)
            if name == owner:
                tables += [f"### `{title}`", _table(["key", "default", "meaning"], rows)]
            else:
                text += _differences(values, owner, _settings(group, owner))
        gallery = "[gallery](../how-to/gallery.md)" if meaning.startswith("Gallery:") else None
        overview.append([label, text, gallery or _link(f"{group}={name}", group)])
    heading = "`comparators=[...]`" if group == "comparator" else f"`{group}=`"
    yield from (f"## {GROUPS[group]}", *_default_option(group))
    yield from (_table([heading, "what it is", "explained in"], overview), *tables)


def page() -> str:
    parts = [INTRODUCTION, "## The run", _keys("popctrl", None)]
    for section, title in SECTIONS.items():
        parts += [f"## {title}", _keys("popctrl", section)]
    for verb in VERBS:
        has_section = verb in CATALOG.read(f"verb/{verb}")
        parts += [f"## `popctrl {verb}`", _keys(f"verb/{verb}", verb if has_section else None, verb)]
    return "\n\n".join([*parts, *(part for group in GROUPS for part in _group(group))]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
