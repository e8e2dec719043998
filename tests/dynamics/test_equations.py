"""Models that are written in formulas, and dials."""

import copy
import math
import pickle

import pytest
import torch
from support import REFERENCE, close, played, rows, tensor

import popctrl
from popctrl import SIR, Compartmental, Equations, FormulaCost, Scenario, simulate

DERIVATIVES = {
    "S": "-beta * contact * S * I + xi * R",
    "I": "beta * contact * S * I - theta * I",
    "R": "theta * I - xi * R",
}
RATES = {"beta": 0.5, "theta": 0.03, "xi": 0.005}
START = {"S": 0.9, "I": 0.1, "R": 0}
COST = "10 * I^2 + S * prevention"


def on_the_simplex():
    return Equations(START, ["prevention", "contact"], DERIVATIVES, RATES)


def on_a_dial(low=0, high=1):
    definitions = {"prevention": f"(dial - {low}) / {high - low}", "contact": "1 - prevention"}
    return Equations(START, {"dial": [low, high]}, DERIVATIVES, RATES, definitions=definitions)


def test_sir_in_formulas_is_the_papers_run():
    model = on_the_simplex()
    run = simulate(Scenario(model, FormulaCost(model, COST), 200), popctrl.GPCSimplex(model, 200))
    assert run.total_cost == pytest.approx(151.558543, abs=5e-7)
    close(run.states[0], [[float(row[f"x{k}"]) for k in "123"] for row in rows(REFERENCE / "sir.csv")], 1e-8)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (2, 7)])
@pytest.mark.parametrize("optimizer", [popctrl.MirrorDescent, popctrl.AdaptiveMirrorDescent])
def test_gpc_simplex_on_one_dial_equals_its_run_on_two_weights(low, high, optimizer):
    def run(model):
        shocks = popctrl.UniformDisturbance(model)
        scenario = Scenario(model, FormulaCost(model, COST), 40, disturbance=shocks, replicates=2)
        return simulate(scenario, popctrl.GPCSimplex(model, 40, optimizer=optimizer))

    dial, weights = run(on_a_dial(low, high)), run(on_the_simplex())
    close((dial.controls[..., 0] - low) / (high - low), weights.controls[..., 0], 1e-10)
    close(dial.costs, weights.costs, 1e-10)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk4", 4)])
def test_the_error_falls_with_the_methods_order(method, order):
    def error(steps):
        logistic = Equations(
            {"x": 0.1}, {"r": [0, 2]}, {"x": "r * x * (1 - x)"}, dt=2 / steps, method=method, on_simplex=False
        )
        end = popctrl.roll_out(logistic, tensor([0.1]), torch.full((steps, 1), 1.5, dtype=torch.float64))[-1, 0]
        return abs(float(end) - 1 / (1 + 9 * math.exp(-3)))

    assert math.log2(error(40) / error(80)) == pytest.approx(order, abs=0.1)


def test_substeps_split_a_step_and_time_stands_still_within_it():
    model = Equations({"x": 0}, {"u": [0, 1]}, {"x": "time"}, dt=0.5, substeps=4, method="rk4", on_simplex=False)
    close(popctrl.roll_out(model, tensor([0]), torch.zeros(4, 1).double())[:, 0], [0, 0, 0.25, 0.75, 1.5], 1e-15)


@pytest.mark.parametrize("leak", ["- 0.01 * R", "- u * R", "- R * (time > 300)"])
def test_a_leak_is_refused_with_the_way_out(leak):
    with pytest.raises(popctrl.PopctrlError, match=r"must keep their sum of 1.*on_simplex: false"):
        Equations({"I": 0.5, "R": 0.5}, {"u": [0, 1]}, {"I": "-I", "R": f"I {leak}"})


@pytest.mark.parametrize("experiment", ["season", "vaccination", "doses_by_age"])
def test_formulas_pass_the_checker_on_the_native_rollout(experiment, cli):
    (line,) = (line for line in cli(f"check experiment={experiment}").out.splitlines() if "rollout" in line)
    assert "native" in line


def test_a_copy_follows_its_own_parameters():
    model, x, u = on_a_dial(), tensor([0.9, 0.1, 0]), torch.zeros(10, 1).double()
    before = popctrl.roll_out(model, x, u)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        twin.beta = 0.2
        close(popctrl.roll_out(twin, x, u), popctrl.roll_out(SIR(beta=0.2), x, torch.cat([u, 1 - u], 1)), 1e-14)
    assert popctrl.roll_out(model, x, u).equal(before)


def test_several_dials_on_one_flow_and_a_rate_in_a_formula():
    model = Compartmental(
        ["S", "I", "R"],
        {"masks": [0, 0.5], "closure": [0, 0.8], "care": [0, 2]},
        [
            {"from": "S", "to": "I", "rate": "beta", "contact": "I", "reduced_by": ["masks", "closure"]},
            {"from": "I", "to": "R", "rate": "0.1 + 0.1 * care / (1 + 10 * I)"},
        ],
        {"beta": 0.4},
    )
    infected, recovered = 0.4 * 0.7 * 0.2 * 0.75 * 0.5, (0.1 + 0.1 * 1.5 / 3) * 0.2
    expected = [0.7 - infected, 0.2 + infected - recovered, 0.1 + recovered]
    close(model(tensor([0.7, 0.2, 0.1]), tensor([0.25, 0.5, 1.5])), expected, 1e-15)


def test_rates_controls_and_costs_by_group():
    model = Compartmental(
        ["S", "I"],
        {"shield": [0, 1]},
        [
            {"from": "S", "to": "I", "rate": "beta", "contact": "I", "reduced_by": "shield"},
            {"from": "I", "to": "S", "rate": [0.2, 0.1]},
        ],
        {"beta": [0.02, 0.04]},
        contacts=[[8, 2], [6, 3]],
        group_sizes=[3, 1],
        by_group=["shield"],
    )
    assert model.control_names == ("shield_g1", "shield_g2")
    S, ill, u = tensor([0.6, 0.2]), tensor([0.15, 0.05]), tensor([0.1, 0.9])
    moved = (
        tensor([0.02, 0.04]) * (1 - u) * S * (tensor([[8, 2], [6, 3]]) @ (ill / (S + ill))) - tensor([0.2, 0.1]) * ill
    )
    x = torch.cat([S, ill])
    close(model(x, u), torch.cat([S - moved, ill + moved]), 1e-15)
    cost = FormulaCost(model, "I^2 + sum(harm * I + N * shield) + shield_g2", parameters={"harm": [1, 10]})
    close(cost(x, u), 0.2**2 + (0.15 + 0.5) + (0.75 * 0.1 + 0.25 * 0.9) + 0.9, 1e-15)


def two_dials():
    derivatives = {"S": "-new + 0.02 * R", "I": "new - cured", "R": "cured - 0.02 * R"}
    definitions = {"new": "0.5 * (1 - lockdown) * S * I", "cured": "(0.05 + beds / 1000) * I"}
    return Equations(START, {"lockdown": [0, 0.7], "beds": [20, 200]}, derivatives, definitions=definitions)


def test_every_comparator_keeps_to_the_dials_and_each_class_contains_the_constants():
    model = two_dials()
    cost = FormulaCost(model, "20 * I^2 + lockdown^2 + (beds / 200)^2")
    scenario = Scenario(model, cost, 25, disturbance=popctrl.UniformDisturbance(model))
    best = popctrl.best_in_hindsight(scenario, ["constant", "linear", "disturbance_action", "open_loop"], starts=1)
    grid = torch.cartesian_prod(torch.linspace(0, 0.7, 36), torch.linspace(20, 200, 37)).double()
    controls = grid[:, None, None].expand(-1, 1, 25, -1)
    states = popctrl.roll_out(model, scenario.initial_state, controls, scenario.gamma, scenario.inflow)
    on_the_grid = float(scenario.costs(states[..., :-1, :], controls).sum(-1).min())
    totals = {name: found.trajectory.total_cost for name, found in best.items()}
    assert on_the_grid - 0.01 < totals["constant"] <= on_the_grid
    assert (
        totals["open_loop"] <= min(totals.values())
        and max(totals["linear"], totals["disturbance_action"]) < on_the_grid
    )
    for found in best.values():
        assert (found.trajectory.controls >= tensor([0, 20]) - 1e-9).all()
        assert (found.trajectory.controls <= tensor([0.7, 200]) + 1e-9).all()


@pytest.mark.parametrize("policy", ["gpc_simplex", "best_response", "planner", "uniform"])
@pytest.mark.parametrize("experiment", ["season", "vaccination"])
def test_policies_play_dials_and_idle_is_the_low_end(experiment, policy):
    runs = played(f"experiment={experiment} policy={policy} horizon=12 comparators=[]").trajectories
    assert not runs["idle"].controls.any()
    assert runs[policy].controls.min() >= 0 and 0 < runs[policy].controls.max() <= 1


def test_a_step_that_is_too_long_names_the_way_out(cli):
    line = "experiment=season dynamics.parameters.beta=30 policy=idle baselines=[] comparators=[] figures=false"
    assert "raise dynamics.substeps" in cli(line, fails=True).err
    cli(f"{line} dynamics.substeps=50")
