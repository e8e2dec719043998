"""The comparators under limits.levels, one_of and dwell, against enumeration and against policies that are played."""

import itertools

import pytest
import torch
from support import close

import popctrl
from popctrl import FormulaCost, Limits, Scenario, best_in_hindsight, simulate
from popctrl.hindsight import constant_levels
from popctrl.hindsight.prefixes import best_constant_costs
from popctrl.policies.replay import ReplayPolicy

pytestmark = pytest.mark.filterwarnings("ignore:The controls of")
LEVELS = [0, 0.25, 0.5, 0.75]


def epidemic(horizon=24, running="100 * I^2 + u^2 + (v - u / 3 - 0.1)^2", **limits):
    rates = {"S": "-0.6 * (1 - u) * S * I", "I": "0.6 * (1 - u) * S * I - 0.2 * I", "R": "0.2 * I"}
    model = popctrl.Equations({"S": 0.95, "I": 0.05, "R": 0}, {"u": [0, 1], "v": [0, 1]}, rates)
    return Scenario(model, FormulaCost(model, running), horizon, limits=Limits(model, **limits))


def played(scenario, controls):
    """Return the run of these very controls, a row for each decision, or None if it breaks a limit."""
    controls = scenario.limits.held(torch.tensor(controls, dtype=torch.float64), scenario.horizon)
    with popctrl.core.notes.muted():
        run = simulate(scenario, ReplayPolicy(controls))
    return None if scenario.limits.violations(run.states, run.controls) else run


@pytest.mark.parametrize("more", [{}, {"budget": 13.0}, {"ceiling": {"I": 0.06}}])
def test_the_best_constant_is_the_best_of_all_allowed_ones(more):
    scenario = epidemic(levels={"u": LEVELS, "v": [0, 0.2, 1]}, **more)
    runs = [run for pair in itertools.product(LEVELS, [0, 0.2, 1]) if (run := played(scenario, [pair] * 24))]
    found, best = best_in_hindsight(scenario, ["constant"])["constant"], min(runs, key=lambda run: run.total_cost)
    assert found.feasible.all() and found.trajectory.controls.equal(best.controls)
    for steps, cost in best_constant_costs(scenario).items():
        close(cost, min(run[:steps].total_cost for run in runs), 1e-10)


def test_the_best_constant_descends_on_a_continuous_dial():
    scenario = epidemic(levels={"u": LEVELS})
    found = best_in_hindsight(scenario, ["constant"])["constant"]
    runs = [played(scenario, [[u, u / 3 + 0.1]] * 24) for u in LEVELS]
    close(found.trajectory.controls, min(runs, key=lambda run: run.total_cost).controls, 1e-6)
    assert float(found.parameters[0, 0]) in LEVELS
    close(best_constant_costs(scenario)[12], min(run[:12].total_cost for run in runs), 1e-6)


def test_the_best_constant_needs_no_control_that_counts_as_effort():
    system = popctrl.SimplexLDS([[0.9, 0.3], [0.1, 0.7]], [[1, 0], [0, 1]], 0.2, 0.2)
    scenario = Scenario(system, popctrl.TrackingCost(system, [0.2, 0.8]), 5, limits=Limits(system, one_of=True))
    assert best_in_hindsight(scenario, ["constant"])["constant"].parameters.tolist() == [[0, 0.2]]


def test_too_many_combinations_are_searched_dial_by_dial_with_a_note(monkeypatch):
    scenario = epidemic(levels={"u": LEVELS, "v": [0, 0.2, 0.3, 1]})
    exact = best_in_hindsight(scenario, ["constant"])["constant"]
    monkeypatch.setattr(constant_levels, "MOST_COMBINATIONS", 4)
    with pytest.warns(popctrl.PopctrlWarning, match="a few dials at a time"):
        assert best_in_hindsight(scenario, ["constant"])["constant"].parameters.equal(exact.parameters)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"dwell": 3}, {"budget": 8.0, "change": {"u": 0.25}}])
def test_the_best_switching_control_is_that_of_enumeration(more):
    scenario = epidemic(running="100 * I^2 + u^2", levels={"u": LEVELS, "v": [0]}, hold=3, **more)
    plans = ([[a, 0]] * k + [[b, 0]] * (8 - k) for a, b in itertools.product(LEVELS, repeat=2) for k in range(1, 8))
    best = min(run.total_cost for plan in plans if (run := played(scenario, plan)))
    found = best_in_hindsight(scenario, [popctrl.BestSwitching(scenario, 1)])["switching"]
    assert found.feasible.all()
    close(found.trajectory.total_cost, best, 1e-10)


class Ramp(popctrl.PolicyClass):
    """A user's class: a straight line from one control to another."""

    def __init__(self, scenario):
        super().__init__(scenario, 2)

    def forward(self, z):
        share = torch.linspace(0, 1, self.scenario.horizon, dtype=z.dtype).unsqueeze(-1)
        return z[..., :1, :].lerp(z[..., 1:, :], share)


class Asking(popctrl.Policy):
    """Asks for given controls, which the online loop then rounds."""

    def __init__(self, controls):
        super().__init__()
        self.controls, self.steps = controls, 0

    def forward(self, x):
        return self.controls[:, self.steps]

    def observe(self, step):
        self.steps += 1


@pytest.mark.parametrize(
    "limits",
    [
        {"one_of": True, "hold": 2},
        pytest.param({"levels": {"prevention": LEVELS}, "dwell": 3, "budget": 9.0}, marks=pytest.mark.slow),
        pytest.param({"levels": {"prevention": LEVELS}, "ceiling": {"I": 0.38}}, marks=pytest.mark.slow),
        pytest.param({"dwell": 4}, marks=pytest.mark.slow),
    ],
)
def test_every_class_reports_a_member_as_it_would_be_played_and_beats_the_constant(limits):
    model = popctrl.SIR()
    cost, shocks = FormulaCost(model, "10 * I^2 + 4 * prevention^2"), popctrl.UniformDisturbance(model, 0.02)
    scenario = Scenario(model, cost, 20, disturbance=shocks, replicates=2, limits=Limits(model, **limits))
    ramp = Ramp(scenario)
    found = best_in_hindsight(scenario, ["constant", "linear", "disturbance_action", ramp, "open_loop"], memory=1)
    constant = found["constant"].trajectory.costs.sum(1)
    for name, best in found.items():
        assert best.feasible.all(), name
        assert scenario.limits.violations(best.trajectory.states, best.trajectory.controls) == [], name
        assert (best.trajectory.costs.sum(1) <= constant + 1e-9).all(), name
    assert found["linear"].trajectory.total_cost < constant.mean() - 1e-3
    again = simulate(scenario, Asking(ramp(found["ramp"].parameters)))
    close(again.controls, found["ramp"].trajectory.controls, 1e-12)
    for k, gain in enumerate(found["linear"].parameters):
        again = simulate(scenario, popctrl.LinearPolicy(model, gain))
        close(again.controls[k], found["linear"].trajectory.controls[k], 1e-12)
