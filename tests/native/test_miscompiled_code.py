"""Code that differs from plain torch only late in a run is found at its end, and the plain loop does the work again.

The fault is a rule for `sin` that is right below 0.6, where the compiler's examples lie. A model that uses `cos` meets
it in its gradient alone.
"""

from unittest import mock

import pytest
import torch
from support import close, tensor

import popctrl
from popctrl.native.rules import RULES
from popctrl.reporting.tensorboard.live_curves import LiveCurves

HORIZON = 12


@pytest.fixture(autouse=True)
def wrong_rule(monkeypatch, nothing_compiled):
    monkeypatch.setitem(RULES, "sin", lambda a: a.minimum(0.6).apply("sin"))


def switch_off(monkeypatch):
    monkeypatch.setattr("popctrl.native.machine.is_switched_off", lambda: True)


class Growth(popctrl.Dynamics):
    state_names, control_names, initial_state = ("a", "b"), ("c", "d"), (0.4, 0.6)

    def __init__(self, curve=torch.sin, rate=0.5):
        super().__init__()
        self.curve, self.rate = curve, rate

    def forward(self, x, u):
        a = x[..., 0]
        a = a + self.rate * self.curve(a) * (1 - a) * (0.5 + 0.5 * u[..., 0])
        return torch.stack([a, 1 - a], -1)


class Unbatched(Growth):
    """It takes no batch of rates."""

    def forward(self, x, u):
        return x + torch.stack([x.new_ones(()) * self.rate, -x.new_ones(()) * self.rate]) * (
            x[..., :1].sin() * x[..., 1:]
        )


class Wavy(popctrl.Cost):
    def forward(self, x, u):
        return x[..., 0].sin() + u[..., 1] ** 2


def scenario_of(model, **options):
    return popctrl.Scenario(model, popctrl.WeightedCost(model, quadratic={"a": 1, "d": 0.5}), HORIZON, **options)


SCENARIOS = {
    "model": (lambda: scenario_of(Growth()), "Growth"),
    "cost": (lambda: popctrl.Scenario(Growth(torch.tanh), Wavy(), HORIZON, replicates=2), "Wavy"),
    "inputs": (lambda: scenario_of(popctrl.with_inputs(Growth(), {"rate": "0.4 + time / 50"})), "Growth"),
    "unbatched": (lambda: scenario_of(popctrl.with_inputs(Unbatched(), {"rate": "0.4 + time / 50"})), "Unbatched"),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_run_is_done_again(name, monkeypatch):
    make, culprit = SCENARIOS[name]

    def play(*observers):
        scenario = make()
        return popctrl.simulate(scenario, popctrl.GPCSimplex(scenario.dynamics, HORIZON), observers)

    steps = []
    with pytest.warns(popctrl.PopctrlWarning, match=f"{culprit} gave other results in compiled code.*done again"):
        run = play(lambda so_far: steps.append(so_far.steps))
    assert steps == [*range(1, HORIZON), *range(1, HORIZON + 1)]  # no observer saw the wrong run as a finished one
    switch_off(monkeypatch)
    assert run.costs.equal(play().costs) and run.states.equal(play().states)


@pytest.mark.filterwarnings("error")
def test_a_model_that_takes_no_batch_of_inputs_raises_no_alarm():
    model = popctrl.with_inputs(Unbatched(), {"rate": "0.01 + time / 1000"})
    assert popctrl.simulate(scenario_of(model, replicates=2), popctrl.ConstantPolicy(model, "idle")).states.max() <= 0.6


@pytest.mark.filterwarnings("ignore:.*fails a check", "error:.*done again")
def test_rounding_to_float32_is_no_mismatch(monkeypatch):
    def play():
        model = Growth(lambda a: (0.37 * a.float()).exp().double() / 3)
        popctrl.roll_out(model, tensor(model.initial_state), tensor([[1, 0]]), method="native")
        return popctrl.simulate(scenario_of(model), popctrl.GPCSimplex(model, HORIZON)).states

    compiled = play()
    switch_off(monkeypatch)
    close(compiled, play(), 1e-6)


def test_a_resumed_run_ends_in_an_error():
    scenario, policy = scenario_of(Growth()), popctrl.ConstantPolicy(Growth(), [1, 0])
    stopped = popctrl.simulate(popctrl.Scenario(Growth(), scenario.cost, 2), policy)
    with pytest.raises(popctrl.PopctrlError, match=r"Growth gave other results.*POPCTRL_NATIVE=0"):
        popctrl.simulate(scenario, policy, resume=stopped)


def test_a_planner_with_a_model_of_its_own_plans_again(monkeypatch):
    def play():
        scenario = scenario_of(Growth(torch.tanh))
        return popctrl.simulate(scenario, popctrl.Planner(Growth(), HORIZON, nominal_cost=scenario.cost)).controls

    with pytest.warns(popctrl.PopctrlWarning, match="done again"):
        controls = play()
    switch_off(monkeypatch)
    assert controls.equal(play())


@pytest.mark.parametrize("checked", ["first rollout", "answer"])
def test_a_search_is_done_again(checked, monkeypatch):
    if checked == "answer":
        monkeypatch.setattr("popctrl.rollout.interface.is_first", lambda key: False)

    def search():
        return popctrl.best_in_hindsight(scenario_of(Growth()), ["constant"], starts=0)["constant"].trajectory.costs

    with pytest.warns(popctrl.PopctrlWarning, match="done again"):
        costs = search()
    switch_off(monkeypatch)
    assert costs.equal(search())


def arc(a):
    return 1.3 - a.cos()


@pytest.mark.parametrize("use", ["gpc", "planner", "comparator"])
def test_a_wrong_gradient_is_found_although_the_states_are_right(use, monkeypatch):
    def result():
        scenario = scenario_of(Growth(arc))
        if use == "comparator":
            return popctrl.best_in_hindsight(scenario, ["constant"], starts=0)["constant"].trajectory.controls
        policy = (popctrl.GPCSimplex if use == "gpc" else popctrl.Planner)(Growth(arc), HORIZON)
        return popctrl.simulate(scenario, policy).controls

    with pytest.warns(popctrl.PopctrlWarning, match="done again"):
        controls = result()
    switch_off(monkeypatch)
    assert controls.equal(result())


def test_the_live_curves_of_a_run_that_is_done_again_begin_again():
    board, scenario = mock.Mock(), scenario_of(Growth())
    policy = popctrl.ConstantPolicy(scenario.dynamics, [1, 0])
    with pytest.warns(popctrl.PopctrlWarning, match="done again"):
        run = popctrl.simulate(scenario, policy, [LiveCurves(board, "run", policy, scenario.dynamics, {})])
    board.restart.assert_called_once_with("run", 1)
    close(board.scalars.call_args.args[2]["cost/cumulative"], run.total_cost, 1e-12)


@pytest.mark.parametrize("curve", [torch.sin, arc])
def test_a_fit_is_done_again(curve):
    controls = tensor([[1, 0]] * HORIZON)
    states = popctrl.roll_out(Growth(curve), tensor(Growth.initial_state), controls[1:], method="loop")
    records = popctrl.Records(tuple(map(str, range(HORIZON))), states, tensor([1] * HORIZON), controls, False)
    with pytest.warns(popctrl.PopctrlWarning, match="done again"):
        found = popctrl.fit(Growth(curve, 0.02), records, ["rate"])  # which stays below 0.6
    close(found.parameters["rate"], 0.5, 1e-8)
