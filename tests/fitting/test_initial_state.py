"""A fit estimates as much of the initial state as the table leaves open."""

import pytest
from sample_epidemics import PEOPLE, START, dated, epidemic, estimates, fitted, weekly
from sample_tables import notes_of
from support import close

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def test_removed_counts_alone_give_the_infected_too():
    states = epidemic()[0][30:]
    table, options = dated(gone=states[:, 2]), {"likelihood": "least_squares"}
    found, said = notes_of(fitted, table, ["beta"], options=options, columns={"R": "gone"})
    close(estimates(found), [0.22], 1e-7)
    close(found.states[0], states[0] / PEOPLE, 1e-7)
    assert "how many start in I" in said and "forward" not in said
    records = popctrl.read_records(found.dynamics, table, {"R": "gone"}, population=PEOPLE)
    close(popctrl.ObservedDisturbance(found.dynamics, records).states, states / PEOPLE, 1e-6)
    said = notes_of(fitted, table, ["beta"], options=options | {"initial_state": [1, 0, 0]}, columns={"R": "gone"})[1]
    assert "I, R stays empty" in said and "forward" not in said


class Undeclared(popctrl.SIR):
    initial_state = None


def test_a_model_that_declares_no_start_begins_with_nobody_immune():
    found = fitted(dated(7, cases=weekly(epidemic()[1])), ["beta"], Undeclared(0.5, 0.1, 0), {"likelihood": "poisson"})
    close(found.states[0], START, 1e-8)
