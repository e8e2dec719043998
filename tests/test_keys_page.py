"""The page of keys is complete and up to date, and the glossary names only keys that exist."""

import inspect
import re
import runpy
import shutil
from dataclasses import fields

import pytest
from support import ROOT

import popctrl
from popctrl.cli.command_line import VERBS
from popctrl.config.catalog import BUILT_IN, GROUPS, Catalog
from popctrl.config.settings import KEYS, SECTIONS

SCRIPT = runpy.run_path(str(ROOT / "docs" / "write_keys.py"))
PAGE = SCRIPT["PAGE"].read_text(encoding="utf-8")
LISTED = set(re.findall(r"^\| `([\w.]+)` \|", PAGE, re.MULTILINE))
# The arguments that a run fills in, which are therefore no keys.
FILLED_IN = {"dynamics", "horizon", "limits", "observation", "estimator", "population", "optimizer", "scenario"}
FILLED_IN_BY_GROUP = {"optimizer": {"params", "min_strength", "max_strength"}, "comparator": {"memory", "tau"}}


def test_the_page_is_up_to_date():
    assert SCRIPT["page"]() == PAGE, "docs/reference/keys.md is stale. Run `python docs/write_keys.py`."


def test_a_key_without_a_meaning_is_refused(tmp_path, monkeypatch):
    conf = shutil.copytree(BUILT_IN, tmp_path / "conf")
    sir = conf / "dynamics" / "sir.yaml"
    sir.write_text(re.sub(r"(theta: \S+).*", r"\1", sir.read_text(encoding="utf-8")), encoding="utf-8")
    monkeypatch.setitem(SCRIPT["page"].__globals__, "BUILT_IN", conf)
    with pytest.raises(SCRIPT["MissingMeaningError"], match="conf/dynamics/sir.yaml: end the line of theta"):
        SCRIPT["page"]()


def test_the_page_has_every_key_of_the_settings():
    nested = {f"{name}.{entry.name}" for name, section in SECTIONS.items() for entry in fields(section)}
    assert not ({*KEYS, *nested} - {*SECTIONS, *GROUPS}) - LISTED
    assert set(GROUPS) <= set(SCRIPT["GROUPS"])


@pytest.mark.parametrize("group", [group for group in GROUPS if group != "experiment"])
def test_the_page_has_every_argument_of_a_component(group):
    catalog, explained = Catalog(), {}
    for name in set(catalog.options(group)) - {"recorded"}:  # its controls come from a table
        if target := catalog.load(group, name).get("_target_"):
            explained.setdefault(target, set()).update(SCRIPT["comments"](f"{group}/{name}"))
    for target, keys in explained.items():
        arguments = set(inspect.signature(getattr(popctrl, target.removeprefix("popctrl."))).parameters)
        assert arguments - FILLED_IN - FILLED_IN_BY_GROUP.get(group, set()) <= keys <= arguments, target


def exists(code):
    """Whether `code` from the glossary is a command, a public name, a key, or a group with one of its options."""
    key, _, value = code.partition("=")
    if code.startswith("popctrl "):
        return code.split()[1] in (*VERBS, "-m")
    if code.startswith("popctrl."):
        return code.removeprefix("popctrl.") in popctrl.__all__
    if key in ("comparators", "baselines") and value:
        return value.strip("[]") in Catalog().options("policy" if key == "baselines" else "comparator")
    if key in GROUPS:
        return not value or (BUILT_IN / key / f"{value}.yaml").is_file()
    return key.removesuffix(".NAME") in {*LISTED, *SECTIONS}


def test_the_glossary_names_only_keys_that_exist():
    named = re.findall(r"`([^`]+)`", (ROOT / "docs" / "reference" / "glossary.md").read_text(encoding="utf-8"))
    assert len(named) > 100 and not [code for code in named if not exists(code)]
    assert not any(map(exists, ["limits.roof", "policy=pid", "comparators=[best]", "popctrl go", "popctrl.Pid"]))
