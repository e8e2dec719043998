"""A stored fit's start, the assumptions of stored advice, and a backtest's changes of control keep being read."""

import shutil

import pytest
from support import ROOT, close, summary

import popctrl

STORED = ROOT / "tests" / "format_1_start"


def test_they_are_reported(cli):
    shutil.copytree(STORED, "stored")
    assert "0.0097738 to 0.012212" in cli("report stored/fit").out
    said = cli("report stored/advice").out
    assert "if infectious for 33.3 steps" in said and "no plan that keeps it was sought" in said


def test_a_run_begins_at_the_stored_start():
    with pytest.warns(popctrl.PopctrlWarning, match="begins at the fitted start"):
        scenario = popctrl.compose(["dynamics=fitted"], [STORED / "fit"]).scenario
    close(scenario.initial_state[0], summary(STORED / "fit")["fit"]["initial_state"], 1e-12)


def test_a_stored_backtest_keeps_its_changes_of_control(cli):
    shutil.copytree(ROOT / "tests" / "format_1_backtest", "stored")
    said = cli("report stored/backtest").out
    assert "2 of the 5 forecasts" in said and "Of the others, 100%" in said
