"""Downward corrections, and cumulative totals that cannot be taken as they are."""

import numpy as np
import pytest
from sample_epidemics import GUESS, PEOPLE, dated
from sample_tables import notes_of

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def counts_in(values, role):
    records, said = notes_of(popctrl.read_records, GUESS, dated(n=values), population=PEOPLE, **{role: {"I": "n"}})
    seen = records.arrivals.values[:, 0].isfinite()
    return list(
        zip(records.arrivals.values[seen, 0].tolist(), records.arrivals.spans[seen, 0].tolist(), strict=True)
    ), said


@pytest.mark.parametrize(
    ("new", "expected", "words"),
    [
        ([200, 210, -126, 190, 205], [(200, 1), (210, 1), (190, 1), (205, 1)], "2024-01-03 (-126, left out)"),
        ([20, 21, 900, -860, 19], [(20, 1), (21, 1), (40, 2), (19, 1)], "2024-01-04 (-860, pooled with 2024-01-03)"),
        ([20, 21, -30, 70, 19], [(20, 1), (21, 1), (40, 2), (19, 1)], "2024-01-03 (-30, pooled with 2024-01-04)"),
    ],
)
def test_corrections_follow_the_rule_and_are_listed(new, expected, words):
    for values, role in ((new, "new"), (np.cumsum(new), "cumulative")):
        counts, said = counts_in(values, role)
        assert counts == expected and words in said


def test_a_first_total_that_holds_the_past_and_a_total_that_lapses():
    counts, said = counts_in([5000, 5010, 0, 5030, 0, 0], "cumulative")
    assert counts == [(10, 1), (20, 2)] and "5,000, holds earlier cases" in said and "falls to 0 at 2024-01-03" in said
    with pytest.raises(popctrl.PopctrlError, match="too many for a running total. Use data.new"):
        counts_in([5, 3] * 8, "cumulative")
