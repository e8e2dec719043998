"""The comparators under a stopping condition, whose stopping step has no gradient."""

import warnings

import numpy as np
import pytest
from sample_stops import cliff, therapy, weeks_to_progression

import popctrl
from popctrl import FormulaCost, Limits, Scenario, best_in_hindsight
from popctrl.costs.jumps import gradient_gap
from popctrl.hindsight.prefixes import best_constant_costs


def test_the_best_constant_dose_is_that_of_a_fine_scan():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        best = best_in_hindsight(therapy(), ["constant"])["constant"]
    most = max(weeks_to_progression(lambda size, u=u: u) for u in np.linspace(0, 1, 101))
    assert -best.trajectory.total_cost == weeks_to_progression(lambda size: best.parameters.item()) >= most
    assert best.trajectory.stopping_step.item() == 1 - best.trajectory.total_cost
    assert best.trajectory.search == "sampled"


@pytest.mark.slow
def test_a_constant_control_spends_its_budget_only_until_the_stop():
    scenario = therapy()
    best = best_in_hindsight(scenario.rebuilt(limits=Limits(scenario.dynamics, budget=20)), ["constant"])["constant"]
    weeks = {u: weeks_to_progression(lambda size, u=u: u) for u in np.linspace(0, 0.3, 61)}
    assert -best.trajectory.total_cost >= max(n for u, n in weeks.items() if u * n <= 20) > 2 * weeks[0]
    assert 20 / 300 < best.parameters.item() <= -20 / best.trajectory.total_cost + 1e-9


@pytest.mark.slow
def test_richer_classes_gain_on_the_constant_dose():
    best = best_in_hindsight(therapy(), ["constant", "linear", "disturbance_action", "switching"])
    constant, *others = (each.trajectory.total_cost for each in best.values())
    assert max(others) < 1.25 * constant


@pytest.mark.parametrize(("terminal", "warns"), [("x >= 0", False), ("x >= 0.5", True), ("x >= -0.02", True)])
def test_only_a_jump_away_from_the_stop_is_warned_of(terminal, warns):
    model = popctrl.Equations({"x": 1}, {"u": [0, 1]}, next={"x": "x - 2 * u"}, on_simplex=False)
    cost = FormulaCost(model, "u^2 + (x >= 0)", terminal, until="x < 0")
    visited = Scenario(model, cost, 3).initial_state.new_tensor([[[1.0], [-1.0]]])
    gap = gradient_gap(cost, cost.weights(3, None), model, model.control_set, visited)
    assert (gap is not None) == warns


def test_a_prefix_holds_the_terminal_cost_of_a_stop_within_it():
    model = cliff()
    found = best_constant_costs(Scenario(model, FormulaCost(model, 1, -20, until="x < 0"), 10))
    assert found == {1: 1, 2: 2, 3: 3, 4: 4, 5: 5, 6: -14, 7: -14, 8: -14, 9: -14}
