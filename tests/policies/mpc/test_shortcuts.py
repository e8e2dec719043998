"""The planner's compiled gradients are autograd's, and the steps that follow its nominal trajectory are the others'."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import Given, close, tensor

import popctrl
from popctrl.core.autograd import value_and_gradient
from popctrl.costs.base import Ending
from popctrl.policies.mpc.nominal import NominalTrajectory
from popctrl.solvers.augmented_lagrangian import Multipliers

SIR, T = popctrl.with_inputs(popctrl.SIR(), {"beta": "beta * (1 + 0.2 * cos(time))"}), 14
RUNNING = "10 * I^2 + (1 + time / 9) * prevention^2"
EVERY_LIMIT = {"ceiling": {"I": 0.12, "R": 0.02}, "final": {"S": [0.7, 0.71]}, "change": {"prevention": 0.1}}


class EndsOnItsControl(popctrl.Cost):
    def forward(self, x, u):
        return x[..., 1] * u[..., 0].square()

    def endings(self):
        return [Ending(self, self, 3.0)]


@pytest.mark.parametrize(
    ("cost", "limits", "played"),
    [
        (popctrl.FormulaCost(SIR, RUNNING, "S^2", "I * prevention", discount=0.9), EVERY_LIMIT | {"hold": 3}, 3),
        (EndsOnItsControl(), EVERY_LIMIT, 0),
        (popctrl.FormulaCost(SIR, RUNNING, "S^2"), {"hold": 4}, 0),
    ],
)
@torch.no_grad()
def test_the_compiled_merit_and_its_gradient_are_autograds(cost, limits, played):
    planner = popctrl.Planner(SIR, T, nominal_cost=cost, limits=popctrl.Limits(SIR, **limits))
    x, u, rng = tensor([[0.9, 0.1, 0], [0.8, 0.1, 0.1]]), tensor([0.3, 0.7]), np.random.default_rng(0)
    planner.reset(x)
    for _ in range(played):  # the same shock at each step, which is then expected
        planner.observe(popctrl.Step(x, u, cost, x := 0.9 * SIR(x, u) + 0.1 / 3, 0.1, replayed=True))
    problem = planner._problem(x)[0]
    plans = SIR.control_set.sample([3, 2, problem.limits.decisions(problem.steps)], rng)
    dual = Multipliers.initial(problem.outcome(plans))
    dual = replace(dual, scaled=tensor(rng.uniform(size=dual.scaled.shape)))
    if problem.is_smooth:
        found, plain = problem.compiled_objective(plans), problem.objective
    else:
        found, plain = dual.compiled_merit(problem.linearised)(plans), dual.merit(problem.outcome)
    for ours, expected in zip(found, value_and_gradient(plain, plans), strict=True):
        close(ours, expected, 1e-12, 1e-10)


CASES = {
    "smooth": (popctrl.FormulaCost(SIR, RUNNING, "I"), {}, {"forgetting": 0.1}),
    "held": (popctrl.FormulaCost(SIR, RUNNING, peak="I"), {"hold": 3, "budget": 4}, {}),
    "ramped": (popctrl.FormulaCost(SIR, RUNNING), {"change": {"prevention": 0.2}}, {}),
}


def experiment(name, model=SIR, shocks=(0,) * 9 + (0.05,) + (0,) * 4):
    cost, limits, options = CASES[name]
    limits, disturbance = popctrl.Limits(SIR, **limits), Given(list(shocks), [[0, 1, 0]] * T)
    scenario = popctrl.Scenario(SIR, cost, T, disturbance=disturbance, limits=limits)
    return scenario, popctrl.Planner(model, T, nominal_cost=cost, limits=limits, **options)


def saved_steps(scenario, planner, **options):
    """The trajectory so far and the planner's state, after each step."""
    saved = []
    popctrl.simulate(
        scenario, planner, [lambda run: saved.append(copy.deepcopy((run, planner.state_dict())))], **options
    )
    return saved


def assert_same(found, expected):
    assert found[0].controls.equal(expected[0].controls)
    torch.testing.assert_close(found[1], expected[1], rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", CASES)
def test_following_the_nominal_trajectory_changes_no_number_of_the_planner(name, monkeypatch):
    foresaw, answers = NominalTrajectory.foresaw, []
    monkeypatch.setattr(NominalTrajectory, "foresaw", lambda *a: answers.append(foresaw(*a)) or answers[-1])
    quick = saved_steps(*experiment(name))
    assert answers == [True] * 9 + [False]
    for stop in (4, 6):
        scenario, planner = experiment(name)
        planner.load_state_dict(quick[stop][1])
        assert_same(saved_steps(scenario, planner, resume=quick[stop][0])[-1], quick[-1])
    monkeypatch.setattr(NominalTrajectory, "of", lambda *_: None)
    for found, expected in zip(quick, saved_steps(*experiment(name)), strict=True):
        close(found[1].pop("planned_cost"), expected[1].pop("planned_cost"), 1e-13)
        assert_same(found, expected)


@pytest.mark.parametrize("edit", [lambda p: setattr(p.dynamics, "theta", 0.2), lambda p: setattr(p, "lookahead", 2)])
def test_an_edit_of_the_planner_ends_its_nominal_trajectory(edit):
    scenario, planner = experiment("smooth", copy.deepcopy(SIR), [0] * T)
    before = popctrl.simulate(scenario, planner).controls
    assert pickle.loads(pickle.dumps(planner)).plan.equal(planner.plan)
    after = popctrl.simulate(scenario, planner, [lambda run: edit(planner) if run.steps == 3 else None]).controls
    assert after[:, :4].equal(before[:, :4]) and (after[:, 4] - before[:, 4]).abs().max() > 1e-3
