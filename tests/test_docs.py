"""Each page is followed as a reader would: files are written, and commands and snippets run in order.

A `text` block is the output of the block before it, and is compared with the real one. A picture whose title is
a path is a figure that the page's commands draw there; `pytest tests/test_docs.py -m "" --redraw` copies them anew.
"""

import contextlib
import doctest
import importlib
import io
import re
import shutil
from pathlib import Path

import pytest
from manual_commands import run_block
from manual_pages import PAGES, anchors, blocks, decimals_without_a_source, first_line_not_printed, links, name_of
from support import ROOT, rows, summary, write

from popctrl.config.catalog import Catalog

SLOW = re.compile(
    r"README|tutorials/|results/paper|how-to/(adversaries|advice|benchmark|comparing|guard|incomplete|limits|regions"
    r"|reports|rules|run$|sweeps|tensorboard)"
)
# A part of each warning that a page's examples deserve, but that it does not show. Any other one is a false alarm.
WARRANTED = {}


def follow(text, cli, monkeypatch):
    """Do what the page says, check the output that it shows, and return all that was printed."""
    shutil.copytree(ROOT / "examples", "examples")
    names, outputs = {}, []
    for block in blocks(text):
        if block.saved_as:
            write(block.saved_as, block.body)
        elif block.language == "bash":
            outputs.append(run_block(block.body, cli, monkeypatch))
        elif block.language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(block.body, names)
            outputs.append(printed.getvalue())
        elif block.language == "text":
            line = first_line_not_printed(block.body, outputs[-1], block.is_approximate)
            assert line is None, f"The page shows\n{line}\nbut the output is\n{outputs[-1]}"
        else:
            assert block.language, f"This block needs a language:\n{block.body}"
    return "\n".join(outputs)


def claims_shown(text):
    """The rows of the page's table of claims, without their emphasis."""
    _rule, *lines = text.split("| claim | measured | holds |\n")[1].split("\n\n")[0].splitlines()
    return [[cell.strip(" *") for cell in line.strip("|").split("|")] for line in lines]


def false_alarms(page, text, raised):
    stored = [note for path in Path().rglob("summary.json") for note in summary(path.parent)["notes"]]
    raised = [f"Warning: {each.message}" for each in raised if getattr(each.message, "severity", "info") != "info"]
    lines = [line for block in blocks(text) if block.language == "text" for line in block.body.splitlines()]
    shown = [line for line in lines if line.startswith("Warning: ")]
    return {
        note
        for note in [*stored, *raised]
        if note.startswith("Warning: ")
        and not any(part in note for part in WARRANTED.get(name_of(page), ()))
        and all(first_line_not_printed(line, note) for line in shown)
    }


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name_of(page), marks=[pytest.mark.slow] * bool(SLOW.match(name_of(page))))
        for page in PAGES
    ],
)
def test_page(page, cli, monkeypatch, recwarn, request):
    if not (redraws := request.config.getoption("--redraw")):
        request.getfixturevalue("blank_figures")
    text = page.read_text(encoding="utf-8")
    printed = follow(text, cli, monkeypatch)
    for target, _, drawn in links(text):
        assert not drawn or any(Path().glob(drawn)), f"No command draws {drawn}."  # `*` stands for a folder's time
        if drawn and redraws:
            (page.parent / target).parent.mkdir(exist_ok=True)
            shutil.copyfile(min(Path().glob(drawn)), page.parent / target)
    assert not false_alarms(page, text, recwarn)
    if page.parent.name == "tutorials":
        assert not decimals_without_a_source(text, printed)
    if name_of(page) == "results/paper":  # the printed table is too wide to be shown as it is
        assert claims_shown(text) == [list(row.values()) for row in rows("outputs/paper/claims.csv")]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links(page):
    for target, anchor, _ in links(page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked.read_text(encoding="utf-8")), f"{target}#{anchor}"


TABLE = """\
policy   total cost   seconds   peak
─────────────────────────────────────
gpc         151.558      0.07   0.25
It cost 151.6, in outputs/270101-045300-sir."""


@pytest.mark.parametrize(
    ("old", "new", "agrees"),
    [
        ("0.07", "12.31", True),
        ("045300", "101500", True),
        ("It cost", "It\ncost", True),
        ("151.558", "151.559", False),
        ("151.558", "-151.558", False),
        ("0.25", "0.251", False),
        ("151.6,", "151.7,", False),
        ("gpc", "mpc", False),
    ],
)
def test_the_comparison_of_output_ignores_only_times_and_spaces(old, new, agrees):
    assert (first_line_not_printed(TABLE, TABLE.replace(old, new)) is None) == agrees


@pytest.mark.parametrize(
    ("old", "new", "agrees"),
    [("151.558", "153.1", True), ("0.25", "0.26", True), ("151.558", "160.0", False), ("0.25", "0.27", False)],
)
def test_output_that_is_called_approximate_must_still_be_near(old, new, agrees):
    assert (first_line_not_printed(TABLE, TABLE.replace(old, new), is_approximate=True) is None) == agrees


def test_the_comparison_of_output_keeps_the_order_and_allows_gaps():
    assert first_line_not_printed("policy ... peak\n...\nIt ... cost 151.6, ...", TABLE) is None
    assert first_line_not_printed("It cost 151.6,\ngpc 151.558", TABLE) == "gpc 151.558"


def test_a_number_in_a_tutorial_needs_a_source():
    assert decimals_without_a_source("It cost 151.56, not 151.4, at a peak of 25.0% or 2.5.", TABLE) == ["151.4", "2.5"]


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
