"""A note has a severity, in Python, in the terminal, in `summary.json` and on the report's page."""

import json
import pickle
import re
import shutil
from pathlib import Path

import pytest
from support import ROOT, summary, write

import popctrl
from popctrl.core.notes import Note, Severity, holding_notes, note, warn
from popctrl.storage.summary import read_summary

STORED = ROOT / "tests" / "format_1_notes" / "hospital"


def on_the_page(folder):
    """Return each note's first two words, and whether the note is highlighted."""
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    return [(words, not plain) for plain, words in re.findall(r'<p class="note( plain)?">(\S+ \S+)', page)]


def test_a_python_warning_has_a_severity_and_no_prefix():
    with pytest.warns(popctrl.PopctrlWarning) as caught, holding_notes(str.upper):
        note("assumed")
        warn("doubtful")
        note("wrong", Severity.CRITICAL)
    sent = [pickle.loads(pickle.dumps(each.message)) for each in caught]  # as from a launcher's worker
    assert [(str(each), each.severity) for each in sent] == [
        ("ASSUMED", "info"),
        ("DOUBTFUL", "warning"),
        ("WRONG", "critical"),
    ]


def test_a_warning_shows_the_line_of_the_user():
    with pytest.warns(popctrl.PopctrlWarning, match="No control column") as caught:
        popctrl.read_records(popctrl.SIR(), ROOT / "examples/outbreak.csv", {"R": "recovered"}, population=50_000)
    assert {warning.filename for warning in caught} == {__file__}


def test_no_message_in_the_package_brings_its_own_prefix():
    files = [path for path in (ROOT / "popctrl").rglob("*.py") if '"Warning:' in path.read_text(encoding="utf-8")]
    assert sorted(path.name for path in files) == ["notes.py", "summary.py"]


def test_a_job_prints_and_stores_each_note_with_its_severity(cli):
    line = "horizon=3 policy=idle baselines=[] comparators=[] figures=false tensorboard=false population=777"
    said = cli(f"{line} observation=reports observation.delay={{I:3}} hydra.run.dir=run").out
    stored = summary("run")
    assert stored["note_severities"] == ["info", "warning"] and set(stored["notes"]) <= set(said.splitlines())
    assert stored["notes"][1].startswith("Warning: no report of I")
    assert [highlighted for _, highlighted in on_the_page("run")] == [True, False]


def test_stored_severities_are_read():
    assert [(each.severity, each.text[:9]) for each in read_summary(STORED).notes] == [
        ("info", "The start"),
        ("warning", "no report"),
    ]


@pytest.mark.parametrize("has_severities", [True, False])
def test_the_gravest_note_comes_first_on_the_page(has_severities, cli):
    """A summary without severities shows them by how each note begins."""
    folder = Path(shutil.copytree(ROOT / "tests" / "format_1_additions" / "backtest", "job"))
    gravest = "the fit is wrong." if has_severities else "the curve misses the data."
    notes = {"notes": ["It was assumed.", "Warning: gamma is large.", f"Warning: {gravest}"]}
    notes |= {"note_severities": ["info", "warning", "critical"]} if has_severities else {}
    write(folder / "summary.json", json.dumps(summary(folder) | notes))
    cli("report job")
    assert on_the_page(folder) == [("Warning: the", True), ("Warning: gamma", True), ("It was", False)]
    assert read_summary(folder).notes[1] == Note("gamma is large.", Severity.WARNING)
