"""One reporting share for both new cases and another quantity keeps its meaning, and gets a warning."""

import numpy as np
import pandas as pd
import pytest
from sample_filling import PEOPLE, SEEN, epidemic, model

import popctrl
from popctrl.core.notes import Severity, taking_notes
from popctrl.data.shared_reporting import warn_of_shared_reporting

ILL, CASES = epidemic(np.random.default_rng(0), 12)
TABLE = pd.DataFrame({"day": range(12), "cases": CASES, "other": (PEOPLE * ILL).round()})


def warnings_of(call, *arguments, **options):
    with taking_notes(notes := []):
        call(*arguments, **options)
    return [note.text for note in notes if "is one number" in note.text and note.severity is Severity.WARNING]


@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
@pytest.mark.parametrize(
    ("reading", "reporting", "warns"),
    [
        ({"columns": {"R": "other"}}, 0.4, True),
        ({"new": {"I": "cases", "R": "other"}}, 0.4, True),
        ({"columns": {"R": "other"}}, {"I": 0.4}, False),
        ({"columns": {"R": "other"}}, 1, False),
        ({"columns": {"I": "other"}}, 0.4, False),
        ({"columns": {"signal_I": "other"}}, 0.4, False),
        ({"columns": {"I": "cases", "R": "other"}, "new": None}, 0.4, False),
    ],
)
def test_when_it_warns(reading, reporting, warns):
    records = popctrl.read_records(model(), TABLE, **SEEN | reading)
    assert bool(warnings_of(warn_of_shared_reporting, model(), records, popctrl.Reports(reporting))) == warns


@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
def test_every_verb_names_the_cure():
    sir, seen = model(), {"observation": popctrl.Reports(0.4)}
    records = popctrl.read_records(sir, TABLE, {"R": "other"}, **SEEN)
    for (said,) in (
        warnings_of(popctrl.advise, sir, records, popctrl.InfectionCost(sir), 1, **seen),
        warnings_of(popctrl.backtest, sir, records, period=1, first=8, ahead=1, **seen),
        warnings_of(popctrl.fit, sir, records, [], likelihood="poisson", **seen),
    ):
        assert "counts of R as well as those of new I" in said and "'observation.reporting={I:0.4}'" in said
    assert warnings_of(popctrl.fit, sir, records, ["reporting"], likelihood="poisson")
