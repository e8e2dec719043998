"""The tables in `examples` are what their scripts write."""

import runpy
import sys

from support import ROOT


def test_the_tutorials_table_is_what_its_script_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "made.csv")])
    runpy.run_path(str(ROOT / "examples" / "make_outbreak.py"))
    assert (tmp_path / "made.csv").read_text() == (ROOT / "examples" / "outbreak.csv").read_text()


def test_the_reports_are_what_their_script_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "make_reports.py"))
    for name in ("reports.csv", "measures.csv", "district_measures.csv", "populations.csv"):
        assert (tmp_path / name).read_text() == (ROOT / "examples" / name).read_text()


def test_the_triangle_and_the_signal_are_what_their_script_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "make_filling.py"))
    for name in ("triangle.csv", "wastewater.csv"):
        assert (tmp_path / name).read_text() == (ROOT / "examples" / name).read_text()
