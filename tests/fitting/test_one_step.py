"""`fit.method=one_step`: its estimates, its intervals, what it leaves unidentified, and the tables that it refuses."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize
from support import ROOT, close, summary, tensor

import popctrl
from popctrl import SIR, DirichletDisturbance, PopctrlError, PopctrlWarning, Reports, SimplexLDS

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
A = tensor([[0.8, 0.1, 0.05], [0.15, 0.7, 0.15], [0.05, 0.2, 0.8]])
B = tensor([[0.9, 0.05, 0.1], [0.05, 0.9, 0.1], [0.05, 0.05, 0.8]])
EVEN = torch.full((3, 3), 1 / 3, dtype=torch.float64)
FIXED, FREE = (0.3, 0.3), (0, 1)  # the least and the greatest strength


def explored(model, shocks, rows=300, seed=0):
    """Return the table of a run under random controls."""
    scenario = popctrl.Scenario(model, popctrl.TrackingCost(model), rows, disturbance=shocks, seed=seed)
    controls, gamma = model.control_set.sample([rows], np.random.default_rng(seed)), scenario.gamma[0]
    states = popctrl.roll_out(model, scenario.initial_state[0], controls, gamma, scenario.inflow[0])[:-1]
    cells = torch.column_stack([torch.arange(rows), states, controls, gamma]).numpy()
    return pd.DataFrame(cells, columns=["step", *model.state_names, *model.control_names, "gamma"])


def of_lds(strength, rows=300, seed=0):
    return explored(model := SimplexLDS(A, B, *strength), DirichletDisturbance(model), rows, seed)


def read(model, table, **options):
    return popctrl.read_records(model, table, controls={name: name for name in model.control_names}, **options)


def fitted(model, table, names, gamma=None, **options):
    return popctrl.fit(model, read(model, table, gamma=gamma), names, method="one_step", **options)


def fitted_lds(strength, table, gamma="gamma", shock_mean="uniform"):
    return fitted(SimplexLDS(EVEN, EVEN, *strength), table, ["A", "B"], gamma, shock_mean=shock_mean)


def covered(found, truth):
    ends = {name: found.intervals[name].unbind(-1) for name in truth}
    return [
        hit for name, (low, high) in ends.items() for hit in ((low <= truth[name]) & (truth[name] <= high)).flatten()
    ]


def true_difference(label):
    matrix, row, column = {"A": A, "B": B}[label[0]], int(label[2]), int(label[5])
    return float(matrix[row, column] - matrix[row, 0])


@pytest.mark.parametrize("seed", range(2))
def test_it_reaches_the_optimum_of_a_generic_convex_solver(seed):
    table = of_lds(FREE, 60, seed)
    x, u, after = table.values[:-1, 1:4], table.values[:-1, 4:7], table.values[1:, 1:4]
    features = 0.8 * np.column_stack([(1 - u.sum(1, keepdims=True)) * x, u])
    best = minimize(
        lambda entries: np.square(features @ entries.reshape(3, 6).T + 0.2 / 3 - after).sum(),
        np.full(18, 1 / 3),
        bounds=[(0, 1)] * 18,
        constraints={"type": "eq", "fun": lambda entries: entries.reshape(3, 6).sum(0) - 1},
        tol=1e-14,
    )
    close(torch.cat(list(fitted_lds(FREE, table).parameters.values()), 1), best.x.reshape(3, 6), 1e-5)


def test_on_r_n_it_is_ordinary_least_squares_with_the_jackknifes_errors():
    model = popctrl.LDS([[0.9, 0.2], [0, 0.5]], [[1.0], [0.5]])
    table = explored(model, popctrl.SinusoidDisturbance(model, amplitude=0, noise=0.3), 40)
    features, after = np.column_stack([table.values[:-1, 1:4], np.ones(39)]), table.values[1:, 1:3]
    whole = np.linalg.lstsq(features, after)[0].T
    without = [np.linalg.lstsq(np.delete(features, k, 0), np.delete(after, k, 0))[0].T for k in range(39)]
    model.parameter_ranges = dict.fromkeys("AB", (-np.inf, np.inf))
    found = fitted(model, table, ["A", "B"])
    mean = tensor([found.derived[f"mean of the shocks[{name}]"] for name in model.state_names])
    close(torch.cat([*found.parameters.values(), mean[:, :1]], 1), whole, 1e-7)
    errors = np.sqrt(np.square(without - whole).sum(0))
    close(torch.cat([*found.standard_errors.values(), mean[:, 1:2]], 1), errors, 1e-7)


@pytest.mark.parametrize("gamma", [None, "gamma"])
def test_shocks_of_one_value_leave_no_error_even_under_an_input(gamma):
    def seasonal(**rates):
        return popctrl.with_inputs(SIR(**rates), {"beta": "beta * (1 + 0.3 * cos(time / 3))"})

    shocks = popctrl.BernoulliDisturbance(SIR(), 0.05, 1 if gamma is None else 0.3, [0.7, 0.2, 0.1])
    table = explored(seasonal(beta=0.6, theta=0.1), shocks, 40).drop(index=[7, 8, 20])
    found = fitted(seasonal(beta=0.3, theta=0.2), table, ["beta", "theta"], gamma)
    close(list(found.parameters.values()), [0.6, 0.1], 1e-7)
    close([numbers[0] for numbers in found.derived.values()], [0.05] * (gamma is None) + [0.7, 0.2, 0.1], 1e-7)


def test_compiled_jacobians_under_an_input_are_those_of_plain_torch(monkeypatch):
    model = popctrl.with_inputs(SIR(), {"beta": "beta * (1 + 0.3 * cos(time))"})
    table = explored(model, DirichletDisturbance(model, 0.02), 9)
    compiled = fitted(model, table, ["beta"], 0.02, shock_mean="uniform")
    monkeypatch.setattr("popctrl.rollout.sensitivity.is_available", lambda: False)
    plain = fitted(model, table, ["beta"], 0.02, shock_mean="uniform")
    close(compiled.standard_errors["beta"], plain.standard_errors["beta"], 0, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [FREE, FIXED])
def test_the_intervals_of_a_simplex_lds_cover(strength):
    hits = []
    for seed in range(25):
        found = fitted_lds(strength, of_lds(strength, seed=seed))
        assert all(
            errors.isinf().all() if strength == FIXED else errors.max() < 0.1
            for errors in found.standard_errors.values()
        )
        if found.misfit is None and strength == FREE:
            hits += covered(found, {"A": A, "B": B})
        elif found.misfit is None:
            hits += [low <= true_difference(label) <= high for label, (_, _, low, high) in found.derived.items()]
    assert len(hits) > 250 and 0.9 <= np.mean(hits) <= 0.99


@pytest.mark.parametrize(
    ("strength", "known", "causes", "differences"),
    [
        (FIXED, {"gamma": None, "shock_mean": None}, ["data.gamma", "fit.shock_mean", "one strength"], 0),
        (FIXED, {}, ["one strength"], 12),
        (FREE, {"shock_mean": None}, ["fit.shock_mean"], 12),
    ],
)
def test_it_says_why_entries_are_not_identified(strength, known, causes, differences):
    with pytest.warns(PopctrlWarning, match="cannot identify") as said:
        found = fitted_lds(strength, of_lds(strength), **known)
    text = " ".join(str(each.message) for each in said)
    assert [cause for cause in ("data.gamma", "fit.shock_mean", "one strength") if cause in text] == causes
    assert all(errors.isinf().all() for errors in found.standard_errors.values())
    derived = {label: numbers for label, numbers in found.derived.items() if " - " in label}
    assert len(derived) == differences
    assert all(abs(value - true_difference(label)) < 4 * error < 0.5 for label, (value, error, *_) in derived.items())


def test_rare_shocks_are_no_misfit_and_no_measurement_noise(recwarn):
    table = explored(SIR(), popctrl.BernoulliDisturbance(SIR(), 0.05, 0.05, [0.6, 0.3, 0.1]), 600)
    found = fitted(SIR(beta=0.3), table, ["beta"], 0.0025, shock_mean=[0.6, 0.3, 0.1])
    assert not [each for each in recwarn if each.message.severity != "info"]
    assert covered(found, {"beta": 0.5}) == [True]


def test_it_counts_the_steps_that_gaps_leave_out():
    table = of_lds(FREE, 40).drop(index=10)
    table.loc[0, ["s1", "s2"]], table.loc[30, "gamma"] = np.nan, np.nan
    with pytest.warns(PopctrlWarning, match="4 of 39 steps are not fitted, the first from 0"):
        found = fitted_lds(FREE, table)
    assert found.expected.isnan().any(1).nonzero().flatten().tolist() == [0, 1, 10, 11, 31]
    assert len(found.to_frame("curves")) == 40


def test_it_warns_of_measurement_noise_and_of_shocks_with_a_pattern():
    model = SIR()
    noisy = explored(model, None, 150)
    noisy[["I", "R"]] *= np.random.default_rng(0).uniform(0.9, 1, (150, 2))
    with pytest.warns(PopctrlWarning, match="change sign too often, as under measurement noise"):
        fitted(model, noisy.assign(S=1 - noisy.I - noisy.R), ["beta"], 0)
    lds = popctrl.LDS([[0.5]], [[1.0]])
    lds.parameter_ranges = {"B": (0, 9)}
    with pytest.warns(PopctrlWarning, match="Shocks that follow a pattern"):
        found = fitted(lds, explored(lds, popctrl.SinusoidDisturbance(lds), 100), ["B"])
    assert found.intervals is None and found.to_frame("derived")["low"].isna().all()


@pytest.mark.parametrize(
    ("reading", "fitting", "message"),
    [
        ({"columns": {"I": "I"}}, {}, "no row gives S, R. Name more columns"),
        ({"columns": {"I": "I", "R": "R"}, "new": {"I": "gamma"}}, {}, "no use for the series of I"),
        ({"step": 0.5}, {}, "no two rows in turn"),
        ({}, {"observation": Reports(delay=1)}, "late or partial reports"),
        ({}, {"likelihood": "poisson"}, "one_step uses least_squares"),
        ({}, {"fit_initial_state": True}, "has no start"),
        ({}, {"parameters": ["beta", "delay"]}, "Drop delay"),
        ({}, {"shock_mean": [1, 1, 1]}, "shock_mean"),
    ],
)
def test_it_refuses_what_it_cannot_predict(reading, fitting, message):
    records = read(SIR(), explored(SIR(), DirichletDisturbance(SIR()), 20), unit="shares", **reading)
    with pytest.raises(PopctrlError, match=message):
        popctrl.fit(SIR(), records, **{"parameters": ["beta"], "method": "one_step"} | fitting)


def test_a_trajectory_that_misses_suggests_it_only_for_a_table_that_suits():
    records = read(SIR(), explored(SIR(), DirichletDisturbance(SIR(), 0.05), 100), gamma=0.05)
    partly = replace(records, values=records.values * tensor([np.nan, 1, np.nan]))
    for given, is_suggested in ((records, True), (partly, False)):
        with pytest.warns(PopctrlWarning, match="data.gamma has no effect") as said:
            popctrl.fit(SIR(), given, ["beta"])
        (misfit,) = [str(each.message) for each in said if "misses the data" in str(each.message)]
        assert ("fit.method=one_step" in misfit) == is_suggested


def test_a_runs_trajectory_is_fitted_and_the_model_records_the_method(cli, blank_figures):
    cli("disturbance=dirichlet disturbance.gamma=0.02 baselines=[] comparators=[] figures=false hydra.run.dir=run")
    table = "data.path=run/trajectories/gpc_simplex.csv data.controls={prevention:u_prevention} data.gamma=gamma"
    table += " data.columns={S:x_S,I:x_I,R:x_R}"
    said = cli(f"fit {table} dynamics.beta=0.2 fit.parameters=[beta] fit.method=one_step hydra.run.dir=fit").out
    stored = summary("fit")
    assert "popctrl advise" in said and "data.gamma" not in said.partition("Next, ")[2]
    assert (
        "each from the row before" in said and "mean of the shocks[S]" in said and "Warning" not in str(stored["notes"])
    )
    assert abs(stored["fit"]["parameters"]["beta"] - 0.5) < 3 * stored["fit"]["standard_errors"]["beta"] < 0.15
    with open("fit/dynamics/fitted.yaml") as file:
        assert stored["fit"]["method"] == "one_step" and "# method: one_step\n" in file
    model = popctrl.compose(["dynamics=fitted"], ["fit"]).scenario.dynamics
    assert model.beta == stored["fit"]["parameters"]["beta"]


def test_stored_fits_of_both_methods_open(cli):
    for name in ("format_1", "format_1_one_step"):
        shutil.copytree(ROOT / "tests" / name / "fit", name)
    assert "each from the row before" not in cli("report format_1").out
    said = cli("report format_1_one_step").out
    assert "each from the row before" in said and "A[0][1] - A[0][0]" in said
    model = popctrl.compose(["dynamics=fitted"], ["format_1_one_step"]).scenario.dynamics
    close(model.A, summary("format_1_one_step")["fit"]["parameters"]["A"], 1e-12)
