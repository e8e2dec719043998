"""The shocks under which a model reproduces its records, and advice that starts from them."""

import numpy as np
import pandas as pd
import pytest
import torch
from sample_epidemics import PEOPLE, dated, epidemic
from sample_records import CONTROLS, STATES, TRUTH, counted, hares_and_lynxes, pelts
from support import close, tensor, write

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def test_a_growing_population_gives_gamma():
    counts = [1000 * STATES[0]]
    for t, arrivals in enumerate(([10, 0, 5], [0, 30, 0], [-40, 0, 0])):
        counts.append(counts[-1].sum() * TRUTH(counts[-1] / counts[-1].sum(), CONTROLS[t]) + tensor(arrivals))
    counts = torch.stack(counts)
    with pytest.warns(popctrl.PopctrlWarning, match="cannot explain 1 of 3 steps"):
        shocks = popctrl.ObservedDisturbance(TRUTH, counted(counts, counts.sum(1)), growing=True)
    close(shocks.gamma[:2], [15 / 1015, 30 / 1045], 1e-14)
    close(shocks.w[:2], [[2 / 3, 0, 1 / 3], [0, 1, 0]], 1e-12)


def test_a_poor_model_is_warned_of():
    with pytest.warns(popctrl.PopctrlWarning, match="gamma is large"):
        popctrl.ObservedDisturbance(popctrl.SIR(0.01, 0.9), counted(1e4 * STATES, 1e4))


def replayed(cli, path, line):
    cli(f"disturbance=observed {line} comparators=[] figures=false hydra.run.dir=replay", f"data.path={path}")
    return popctrl.load_run("replay").trajectories["recorded"].states[0]


def test_replay_gives_the_record_back(cli):
    path = write("a.csv", "S,I,R,u\n90,10,0,0.5\n200,0,1,0\n5,5,5,1\n0,7,0,0.2\n")
    shares = [[0.9, 0.1, 0], [200 / 201, 0, 1 / 201], [1 / 3] * 3, [0, 1, 0]]
    close(replayed(cli, path, "data.controls={prevention:u}"), shares, 1e-9)


def test_small_shocks_that_add_up_are_warned_of():
    model, x, states = popctrl.SIR(0.2, 0.1, 0), tensor([0.99, 0.01, 0]), []
    for _ in range(243):
        states.append(x.tolist())
        x = 0.984 * model(x, tensor([0, 1])) + 0.016 * tensor([0, 1, 0])
    records = popctrl.read_records(model, pd.DataFrame(states, columns=list("SIR")))
    with pytest.warns(popctrl.PopctrlWarning, match=r"mean 0.016.*product of \(1 - gamma\) is 0.02:.* 98%"):
        popctrl.ObservedDisturbance(model, records)


def test_late_and_partial_levels_are_replayed_as_the_states_that_they_tell_of():
    states, model = epidemic(40)[0], popctrl.SIR(0.22, 0.1, 0)
    table = dated(ill=0.5 * np.append([np.nan] * 2, states[:-2, 1]))
    records = popctrl.read_records(model, table, {"I": "ill"}, population=PEOPLE, unit="counts")
    shocks = popctrl.ObservedDisturbance(model, records, observation=popctrl.Reports(0.5, 2))
    close(shocks.states, states / PEOPLE, 1e-12)


def test_advice_learns_from_the_controls_that_were_applied():
    advice = popctrl.advise(TRUTH, counted(1e4 * STATES, 1e4), popctrl.InfectionCost(TRUTH, c3=100), 10)
    close(advice.history.controls[0], CONTROLS[:-1], 0)
    close(advice.history.gamma, torch.zeros(1, 14), 1e-12)
    close(advice.doing_nothing.states[0], popctrl.roll_out(TRUTH, STATES[-1], tensor([[0, 1]] * 9)), 1e-12)
    assert advice.control[0] > 0.5 and advice.projection.total_cost < advice.doing_nothing.total_cost


def test_a_record_in_counts_is_replayed_and_advised_on(tmp_path):
    states, path = pelts(tmp_path)
    wrong = hares_and_lynxes(birth=0.5, death=0.8)
    records = popctrl.read_records(wrong, path, controls={"cull": "cull"})
    advice = popctrl.advise(wrong, records, popctrl.FormulaCost(wrong, "lynxes"), 3)
    close(advice.history.states[0], states[:-1], 1e-11)
    close(advice.projection.states[0, :2], [states[-1].tolist(), wrong(states[-1], advice.control).tolist()], 1e-11)
    close(advice.control, [0.3], 0)
    with pytest.raises(popctrl.PopctrlError, match="needs a model of shares"):
        popctrl.fit(wrong, records, ["birth"], likelihood="multinomial")
    with pytest.raises(popctrl.PopctrlError, match="states are not shares"):
        popctrl.read_records(wrong, path, population=100)
