"""From a table to a fit, a replay and advice."""

import runpy
import sys

import numpy as np
import pytest
import torch
from support import ROOT, close, tensor, write

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")

TRUTH, GUESS = popctrl.SIR(0.6, 0.2, 0.0), popctrl.SIR(0.3, 0.1, 0.0)
CONTROLS = tensor([[0, 1]] * 8 + [[0.4, 0.6]] * 7)
COURSE = popctrl.roll_out(TRUTH, tensor([0.97, 0.02, 0.01]), CONTROLS[:-1])


def records_of(values, total, controls=CONTROLS):
    values, rows = tensor(values), len(values)
    return popctrl.Records(tuple(map(str, range(rows))), values, tensor(total).expand(rows), controls[:rows], True)


@pytest.mark.parametrize("likelihood", ["least_squares", "poisson", "multinomial"])
def test_true_parameters_come_back_past_hidden_states_and_gaps(likelihood):
    values = 1e4 * COURSE
    values[:, 0] = values[3, 1] = values[1:, 2] = torch.nan
    found = popctrl.fit(GUESS, records_of(values, 1e4), ["beta", "theta"], likelihood=likelihood)
    close([found.dynamics.beta, found.dynamics.theta], [0.6, 0.2], 1e-6)
    assert GUESS.beta == 0.3


def test_the_initial_state_is_fitted_on_request():
    values = 1e4 * COURSE
    values[0] = values[:, 0] = torch.nan
    found = popctrl.fit(GUESS, records_of(values, 1e4), ["beta", "theta"], fit_initial_state=True)
    close(found.states, COURSE, 1e-7)


def test_standard_errors_equal_those_of_logistic_regression():
    model, days = popctrl.Selection(fitness=[0, 0]), np.arange(15)
    new = np.random.default_rng(0).binomial(500, 1 / (1 + np.exp(2 - 0.3 * days)))
    records = records_of(np.stack([500 - new, new], 1), 500, tensor([[0, 0, 1]] * 15))
    found = popctrl.fit(model, records, ["fitness"], likelihood="multinomial", fit_initial_state=True)
    p, design = found.states[:, 1].numpy(), np.stack([np.ones(15), days], 1)
    close(design.T @ (new - 500 * p), [0, 0], 1e-3)
    close(
        found.standard_errors["fitness"], [0, np.linalg.inv(design.T * 500 * p * (1 - p) @ design)[1, 1] ** 0.5], 1e-9
    )


@pytest.mark.slow
def test_intervals_cover_the_truth():
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        counts = np.stack([rng.multinomial(2000, shares) for shares in COURSE[:8].numpy()])
        found = popctrl.fit(
            TRUTH, records_of(counts, 2000), ["beta", "theta"], likelihood="multinomial", initial_state=COURSE[0]
        )
        covered.append(
            [abs(v - getattr(TRUTH, k)) <= 1.96 * found.standard_errors[k] for k, v in found.parameters.items()]
        )
    # The central 99.7% of a binomial with n = 100 and p = 0.95 starts at 88.
    assert all(88 <= hits < 100 for hits in np.sum(covered, 0))


def test_it_warns_of_what_the_data_cannot_identify():
    locked = tensor([[1, 0]] * 15)
    values = 1e4 * popctrl.roll_out(TRUTH, COURSE[0], locked[:-1])
    with pytest.warns(popctrl.PopctrlWarning, match="cannot identify beta"):
        found = popctrl.fit(GUESS, records_of(values, 1e4, locked), ["beta", "theta"])
    assert found.standard_errors["beta"].isinf() and found.dynamics.theta == pytest.approx(0.2)


def test_estimates_stay_within_bounds():
    with pytest.warns(popctrl.PopctrlWarning, match="beta ended on a bound"):
        found = popctrl.fit(GUESS, records_of(1e4 * COURSE, 1e4), ["beta", "theta"], bounds={"beta": [0.1, 0.4]})
    assert found.dynamics.beta == pytest.approx(0.4)


def test_a_growing_population_gives_gamma():
    counts = [1000 * COURSE[0]]
    for t, arrivals in enumerate(([10, 0, 5], [0, 30, 0], [-40, 0, 0])):
        counts.append(counts[-1].sum() * TRUTH(counts[-1] / counts[-1].sum(), CONTROLS[t]) + tensor(arrivals))
    counts = torch.stack(counts)
    with pytest.warns(popctrl.PopctrlWarning, match="cannot explain 1 of 3 steps"):
        shocks = popctrl.ObservedDisturbance(TRUTH, records_of(counts, counts.sum(1)), growing=True)
    close(shocks.gamma[:2], [15 / 1015, 30 / 1045], 1e-14)
    close(shocks.w[:2], [[2 / 3, 0, 1 / 3], [0, 1, 0]], 1e-12)


def test_a_poor_model_is_warned_of():
    with pytest.warns(popctrl.PopctrlWarning, match="gamma is large"):
        popctrl.ObservedDisturbance(popctrl.SIR(0.01, 0.9), records_of(1e4 * COURSE, 1e4))


def test_advice_learns_from_the_controls_that_were_applied():
    advice = popctrl.advise(TRUTH, records_of(1e4 * COURSE, 1e4), popctrl.InfectionCost(TRUTH, c3=100), 10)
    close(advice.history.controls[0], CONTROLS[:-1], 0)
    close(advice.history.gamma, torch.zeros(1, 14), 1e-12)
    close(advice.doing_nothing.states[0], popctrl.roll_out(TRUTH, COURSE[-1], tensor([[0, 1]] * 9)), 1e-12)
    assert advice.control[0] > 0.5 and advice.projection.total_cost < advice.doing_nothing.total_cost


def test_the_tutorials_table_is_what_its_script_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "made.csv")])
    runpy.run_path(str(ROOT / "examples" / "make_outbreak.py"))
    assert (tmp_path / "made.csv").read_text() == (ROOT / "examples" / "outbreak.csv").read_text()


def test_the_reports_are_what_their_script_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "make_reports.py"))
    for name in ("reports.csv", "measures.csv"):
        assert (tmp_path / name).read_text() == (ROOT / "examples" / name).read_text()


def replayed(cli, path, line):
    cli(f"disturbance=observed {line} comparators=[] figures=false hydra.run.dir=replay", f"data.path={path}")
    return popctrl.load_run("replay").trajectories["recorded"].states[0]


def test_replay_gives_the_record_back(cli):
    path = write("a.csv", "S,I,R,u\n90,10,0,0.5\n200,0,1,0\n5,5,5,1\n0,7,0,0.2\n")
    shares = [[0.9, 0.1, 0], [200 / 201, 0, 1 / 201], [1 / 3] * 3, [0, 1, 0]]
    close(replayed(cli, path, "data.controls={prevention:u}"), shares, 1e-9)


def test_a_model_in_yaml_is_fitted_and_used_again(cli):
    write(
        "a.csv",
        "S,I,R,u\n" + "\n".join(",".join(map(str, row)) for row in torch.cat([COURSE, CONTROLS[:, :1]], 1).tolist()),
    )
    data = "data.path=a.csv data.controls={prevention:u} figures=false"
    cli(f"fit dynamics=compartmental {data} fit.parameters=[beta,theta,xi] hydra.run.dir=fit")
    cli(f"advise --config-dir fit dynamics=fitted {data} horizon=3 hydra.run.dir=advice")
    close(list(popctrl.load_run("advice").config["dynamics"]["parameters"].values()), [0.6, 0.2, 0], 1e-5)


def hares_and_lynxes(**rates):
    derivatives = {"hares": "birth * hares - 0.02 * hares * lynxes", "lynxes": "(0.02 * hares - death - cull) * lynxes"}
    start = {"hares": 30, "lynxes": 4}
    return popctrl.Equations(start, {"cull": [0, 0.3]}, derivatives, rates, 0.5, method="rk4", on_simplex=False)


@pytest.fixture
def pelts(tmp_path):
    culls = tensor([[0.0]] * 12 + [[0.2]] * 13)
    course = popctrl.roll_out(hares_and_lynxes(birth=0.55, death=0.8), tensor([30, 6]), culls[:-1])
    lines = (",".join(map(str, row)) for row in torch.cat([course, culls], 1).tolist())
    return course, write(tmp_path / "pelts.csv", "\n".join(["hares,lynxes,cull", *lines]))


@pytest.mark.parametrize("likelihood", ["least_squares", "poisson"])
def test_equations_in_counts_are_fitted_with_a_hidden_start(likelihood, pelts):
    course, path = pelts
    guess = hares_and_lynxes(birth=0.45, death=0.7)
    records = popctrl.read_records(guess, path, {"hares": "hares"}, controls={"cull": "cull"})
    found = popctrl.fit(guess, records, ["birth", "death"], likelihood=likelihood, fit_initial_state=True)
    close([found.dynamics.birth, found.dynamics.death], [0.55, 0.8], 1e-7)
    close(found.states, course, 1e-5)


def test_a_record_in_counts_is_replayed_and_advised_on(pelts):
    course, path = pelts
    wrong = hares_and_lynxes(birth=0.5, death=0.8)
    records = popctrl.read_records(wrong, path, controls={"cull": "cull"})
    advice = popctrl.advise(wrong, records, popctrl.FormulaCost(wrong, "lynxes"), 3)
    close(advice.history.states[0], course[:-1], 1e-11)
    close(advice.projection.states[0, :2], [course[-1].tolist(), wrong(course[-1], advice.control).tolist()], 1e-11)
    close(advice.control, [0.3], 0)
    with pytest.raises(popctrl.PopctrlError, match="needs a model of shares"):
        popctrl.fit(wrong, records, ["birth"], likelihood="multinomial")
    with pytest.raises(popctrl.PopctrlError, match="states are not shares"):
        popctrl.read_records(wrong, path, population=100)
