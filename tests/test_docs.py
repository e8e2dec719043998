"""Each page is followed as a reader would: files are written, and commands and snippets run in order."""

import doctest
import importlib
import re
import shlex
import shutil
from pathlib import Path

import pytest
from support import ROOT, summary, write

from popctrl.config.catalog import GROUPS, Catalog
from popctrl.config.hydra.overrides import expanded, readable
from popctrl.config.settings import KEYS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = ("advice", "benchmark", "data", "guard", "incomplete", "limits", "reports", "sweeps")
# These need a cluster or minutes. Their keys are checked, and other tests run them on a smaller scale.
NOT_RUN = ("hydra/launcher=slurm", "optimizer.floor=0,", "popctrl reproduce", "popctrl benchmark --quick")
# A part of each warning that a page's examples deserve. Any other one is a false alarm.
WARRANTED = {
    "README": ("the record cannot show the effect of",),
    "incomplete": ("the record cannot show the effect of",),
    "advice": ("the record cannot show the effect of",),
    "data": ("gamma is large", "'ill' never falls"),  # the table ends before the peak, so it looks like a total
}


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES]
)
def test_page(page, cli, blank_figures, recwarn):
    shutil.copytree(ROOT / "examples", "examples")
    text, names, said = page.read_text(encoding="utf-8"), {}, ""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if path := re.match(r"(?:# @package .*\n)?# (\S+/\S+)\n", block):
            write(path[1], block)
        elif language == "python":
            exec(block, names)
        elif language == "text":
            assert set(re.findall(r"-?\d+\.\d{4}\b", block)) <= set(said.split())
        elif language == "bash":
            said = ""
            for line in block.replace("\\\n", " ").splitlines():
                line = re.sub(r'^make run(?: ARGS="(.*)")?', r"popctrl \1", line)
                program, *words = shlex.split(line, comments=True) or [None]
                if any(mark in line for mark in NOT_RUN):
                    expanded([readable(word) for word in words if "=" in word], [*KEYS, "hydra"], GROUPS)
                elif program == "popctrl":
                    said += cli("", *words).out
    stored = [text for path in Path().rglob("summary.json") for text in summary(path.parent)["notes"]]
    raised = [f"Warning: {each.message}" for each in recwarn if getattr(each.message, "severity", "info") != "info"]
    alarms = {text for text in [*stored, *raised] if text.startswith("Warning: ")}
    assert not [text for text in alarms if not any(part in text for part in WARRANTED.get(page.stem, ()))]
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or re.search(rf"^#+ {anchor.replace('-', '.')}$", linked.read_text("utf-8"), re.I | re.M), (
            anchor
        )


@pytest.mark.slow
@pytest.mark.parametrize("preset", Catalog().options("experiment"))
def test_a_preset_raises_no_alarm(preset, cli):
    cli(f"experiment={preset} figures=false hydra.run.dir=run")
    stored = summary("run")
    assert not [text for text in stored["notes"] if text.startswith("Warning: ")]
    searches = {entry.get("search") for kind in ("policies", "comparators") for entry in stored[kind].values()}
    assert not searches & {"no_gradient", "not_finite"}


@pytest.mark.parametrize(
    "path",
    [p for p in sorted((ROOT / "popctrl").rglob("*.py")) if ">>> " in p.read_text("utf-8")],
    ids=lambda p: p.stem,
)
def test_docstring_examples(path):
    outcome = doctest.testmod(importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)))
    assert outcome.attempted and not outcome.failed


def test_the_architecture_names_only_files_that_exist():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    files = [path.as_posix() for top in ("popctrl", "tests") for path in (ROOT / top).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", text)
    assert named and not [name for name in named if not any(file.endswith(f"/{name}") for file in files)]
