"""Running, terminal, discounted and peak costs."""

import pytest
import torch
from support import close, played, tensor

import popctrl
from popctrl import SIR, Equations, FormulaCost, Planner, Scenario, simulate


def integrator(dt=1.0):
    return Equations({"x": 1}, {"u": [-5, 5]}, {"x": "u"}, dt=dt, on_simplex=False)


def test_the_parts_add_up_as_stated():
    model = integrator(dt=0.5)
    cost = FormulaCost(model, "x^2 + c * u + time", "3 * x + time", "sin(2 * x) + u", 0.9, {"c": 0.1})
    run = simulate(Scenario(model, cost, 6), popctrl.ConstantPolicy(model, [2]))
    x, time = 1 + torch.arange(7).double(), 0.5 * torch.arange(7).double()
    expected = 0.9 ** torch.arange(6).double() * (x**2 + 0.2 + time)[:6]
    expected[-1] += 0.9**6 * (3 * x[6] + time[6]) + (torch.sin(2 * x[:6]) + 2).max()
    close(run.costs[0], expected, 1e-12)


@pytest.mark.parametrize("discount", [1, 0.8])
def test_mpc_and_the_comparator_solve_a_discounted_problem_with_a_terminal_cost(discount):
    model, value = integrator(), 4.0
    for _ in range(10):  # Riccati's recursion for x' = x + u
        value = 0.1 + discount * value / (1 + discount * value)
    cost = FormulaCost(model, "0.1 * x^2 + u^2", "4 * x^2", discount=discount)
    scenario = Scenario(model, cost, 10)
    assert simulate(scenario, Planner(model, 10, nominal_cost=cost)).total_cost == pytest.approx(value, rel=1e-6)
    best = popctrl.best_in_hindsight(scenario, ["open_loop"])["open_loop"]
    assert best.trajectory.total_cost == pytest.approx(value, rel=1e-6)


def test_the_online_planner_is_told_the_terminal_cost():
    model = integrator()
    run = simulate(Scenario(model, FormulaCost(model, "u^2", "10 * (x - 4)^2"), 10), Planner(model, 10))
    # Its first decision knows no running cost. From there on it spreads the way evenly.
    gap = 4 - float(run.states[0, 1, 0])
    close(run.controls[0, 1:, 0], [10 * gap / 91] * 9, 1e-4)


def test_a_peak_that_has_passed_is_not_fought():
    """x starts at its peak, so the best plan only keeps it from rising above that again."""
    model = Equations({"x": 1}, {"u": [0, 1]}, {"x": "where(time < 1, -0.5, 0.1) - u"}, on_simplex=False)
    cost = FormulaCost(model, "u^2", peak="100 * x")
    run = simulate(Scenario(model, cost, 12), Planner(model, 12, nominal_cost=cost))
    assert run.total_cost == pytest.approx(100 + 0.5**2 / 11, abs=2e-3)


@pytest.mark.parametrize("policy", ["gpc_simplex", "best_response"])
@pytest.mark.parametrize("part", ["terminal", "peak"])
def test_a_policy_that_cannot_use_an_ending_says_so(policy, part, cli):
    line = f"policy={policy} cost=formula cost.running=prevention cost.{part}=I horizon=8 comparators=[] figures=false"
    outcome = cli(line)
    assert (outcome.out + outcome.err).count(f"ignores the {part} cost") == 1
    assert f"Totals include the {part} cost" in outcome.out


def test_a_sum_weighs_the_endings_of_its_parts_and_a_draw_refuses_them():
    model = SIR()
    parts = [FormulaCost(model, terminal="R"), FormulaCost(model, "time * I", peak="I")]
    idle = popctrl.ConstantPolicy(model, "idle")
    alone = [simulate(Scenario(model, part, 9), idle).total_cost for part in parts]
    together = simulate(Scenario(model, popctrl.CostSum(parts, [2, 3]), 9), idle).total_cost
    assert together == pytest.approx(2 * alone[0] + 3 * alone[1], rel=1e-13)
    with pytest.raises(popctrl.PopctrlError, match="terminal"):
        popctrl.RandomCost(parts)


def test_a_python_cost_may_have_an_ending():
    class Reach(popctrl.Cost):
        def forward(self, x, u):
            return u[..., 0] ** 2

        def endings(self):
            return [popctrl.Ending(terminal=lambda x, u: 5 * x[..., 0] ** 2)]

    model = integrator()
    run = simulate(Scenario(model, Reach(), 8), Planner(model, 8, nominal_cost=Reach()))
    close(run.controls[0, :, 0], tensor([-5 / 41] * 8), 1e-6)


def test_mpc_does_not_open_with_a_pointless_step():
    runs = played("policy=mpc baselines=[planner] cost.c3=1 comparators=[]").trajectories
    assert runs["mpc"].controls[0, 0, 0] == 0 and runs["planner"].controls[0, 0, 0] == 0.5
    assert runs["mpc"].total_cost == pytest.approx(18.840, abs=1e-3)
