"""Policies in a user's hands: their loop, their arrays, their optimizers, and torch in whatever mode."""

import io
from functools import partial

import numpy as np
import pytest
import torch
from support import ROOT, close, drive, tensor
from torch.optim.lr_scheduler import ExponentialLR, LinearLR, StepLR

import popctrl

SIR, START, T = popctrl.SIR(), [0.9, 0.1, 0.0], 12
COST = popctrl.InfectionCost(SIR, c3=30)
SCENARIO = popctrl.Scenario(SIR, COST, T)
LEARNERS = {
    "gpc_simplex": lambda: popctrl.GPCSimplex(SIR, T),
    "planner": lambda: popctrl.Planner(SIR, T),
    "guarded": lambda: popctrl.Guarded(SIR, T),
    "best_response": lambda: popctrl.BestResponse(SIR),
}
POLICIES = LEARNERS | {
    "constant": lambda: popctrl.ConstantPolicy(SIR),
    "linear": lambda: popctrl.LinearPolicy(SIR, [[0, 1, 0], [1, 0, 1]]),
}
every_policy = pytest.mark.parametrize("make", POLICIES.values(), ids=POLICIES)


def controls(policy, form, steps=4):
    x, played = tensor(START), []
    for _ in range(steps):
        played.append(policy.act(form(x)))
        after = SIR(x, played[-1])
        policy.observe(popctrl.Step(form(x), form(played[-1]), COST, form(after)))
        x = after
    return torch.stack(played)


@every_policy
@pytest.mark.parametrize("form", [torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.float])
def test_lists_arrays_and_single_precision_are_converted(make, form):
    close(controls(make(), form), controls(make(), torch.Tensor.clone), 1e-4 if form is torch.Tensor.float else 0)


@every_policy
@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([900, 100, 0], "x: got S=900, I=100, R=0.*Divide counts"),
        (tensor([0.9, torch.nan, 0]), "x: .*NaN"),
        ([1.1, -0.1, 0], "at least 0"),
        (np.array([0.9, 0.1]), "must hold 3: S, I, R"),
        ({"S": 1}, "give a tensor, an array or a list"),
    ],
)
def test_what_is_no_state_is_named(make, state, message):
    with pytest.raises(popctrl.PopctrlError, match=message):
        make().act(state)


@pytest.mark.parametrize("make", LEARNERS.values(), ids=LEARNERS)
def test_a_learner_names_a_bad_step_and_another_batch(make):
    policy = make()
    u = policy.act(START)
    with pytest.raises(popctrl.PopctrlError, match="next_state: .*Divide counts"):
        policy.observe(popctrl.Step(START, u, COST, [855, 142, 3]))
    with pytest.raises(popctrl.PopctrlError, match="Call reset"):
        policy.act([START] * 2)


def test_rounded_shares_are_rescaled_with_a_note():
    with pytest.warns(popctrl.PopctrlWarning, match="rescaled"):
        close(POLICIES["linear"]().act([0.33, 0.33, 0.33]), [1 / 3, 2 / 3], 1e-15)


@pytest.mark.parametrize("name", ["planner", "best_response", "guarded"])
def test_a_second_act_answers_the_new_state(name):
    cost, outbreak = popctrl.WeightedCost(SIR, linear={"I": 3}, quadratic={"prevention": 1}), tensor([0.6, 0.4, 0])
    asked_twice, asked_once = LEARNERS[name](), LEARNERS[name]()
    for policy in (asked_twice, asked_once):
        u = policy.act([1, 0, 0])
        policy.observe(popctrl.Step([1, 0, 0], u, cost, [1, 0, 0]))
    assert asked_twice.act([1, 0, 0])[0] < 1e-6 < 0.17 < asked_twice.act(outbreak)[0]
    close(asked_twice.act(outbreak), asked_once.act(outbreak), 1e-3)


def everything_that_needs_a_gradient():
    model = popctrl.Compartmental(
        ["S", "I", "R"],
        ["prevention", "contact"],
        [{"from": "S", "to": "I", "rate": "beta", "contact": "I", "scaled_by": "contact"}],
        {"beta": 0.3},
        START,
    )
    scenario = popctrl.Scenario(model, popctrl.InfectionCost(model), T, disturbance=popctrl.UniformDisturbance(model))
    policies = popctrl.GPCSimplex(model, T), popctrl.Planner(model, T), popctrl.BestResponse(model)
    found = popctrl.best_in_hindsight(scenario, ["constant", "linear", "disturbance_action", "open_loop"])
    records = popctrl.read_records(
        model, ROOT / "examples" / "outbreak.csv", {"I": "ill"}, population=50_000, end="2025-03-10"
    )
    popctrl.check_dynamics(model)
    return [
        *(popctrl.simulate(scenario, policy).total_cost for policy in policies),
        *(best.trajectory.total_cost for best in found.values()),
        popctrl.fit(model, records, ["beta"]).dynamics.beta,
    ]


@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_learning_goes_on_in_any_mode(mode):
    with mode():
        found = everything_that_needs_a_gradient()
    assert found == everything_that_needs_a_gradient()


def test_the_default_run_in_inference_mode():
    with torch.inference_mode():
        run = popctrl.simulate(popctrl.Scenario(SIR, popctrl.InfectionCost(SIR), 200), popctrl.GPCSimplex(SIR, 200))
    assert run.total_cost == pytest.approx(151.558543, abs=1e-6)


@pytest.mark.parametrize("make", LEARNERS.values(), ids=LEARNERS)
def test_acting_in_inference_mode_and_observing_outside_it(make):
    policy = make()
    policy.act = torch.inference_mode()(policy.act)
    close(controls(policy, torch.Tensor.clone), controls(make(), torch.Tensor.clone), 0)


def test_lbfgs_gets_its_closure():

    aim = popctrl.WeightedCost(SIR, quadratic={"prevention": 1}, target={"prevention": 0.2})
    policy = popctrl.GPCSimplex(SIR, 30, optimizer=partial(torch.optim.LBFGS, lr=0.5, max_iter=5))
    close(popctrl.simulate(popctrl.Scenario(SIR, aim, 30), policy).controls[0, -1], [0.2, 0.8], 1e-3)


def with_step_sizes(rule):
    """The controls when the step size is set by hand, to `rule(t)` times the usual one."""
    policy = popctrl.GPCSimplex(SIR, T, optimizer=partial(popctrl.MirrorDescent, lr=rule(0)))

    def adjust(so_far):
        policy.optimizer.param_groups[0]["lr"] = rule(so_far.steps)

    return popctrl.simulate(SCENARIO, policy, [adjust]).controls


def test_a_scheduler_of_the_policys_own_begins_again_and_resumes():
    def make():
        optimizer, scheduler = partial(popctrl.MirrorDescent, lr=1), partial(StepLR, step_size=4, gamma=0.5)
        return popctrl.GPCSimplex(SIR, T, optimizer=optimizer, scheduler=scheduler)

    policy, expected, file = make(), with_step_sizes(lambda t: 0.5 ** (t // 4)), io.BytesIO()
    whole = popctrl.simulate(SCENARIO, policy)
    assert whole.controls.equal(expected) and popctrl.simulate(SCENARIO, policy).controls.equal(expected)
    first, second = make(), make()
    drive(first, SCENARIO, 6)
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    close(popctrl.simulate(SCENARIO, second, resume=whole[:6]).controls, expected, 1e-14)


@pytest.mark.parametrize(
    ("attach", "rule"),
    [
        (partial(ExponentialLR, gamma=0.5), lambda t: 0.5**t),
        (partial(LinearLR, start_factor=0.25, total_iters=3), lambda t: min(1, 0.25 * (1 + t))),
    ],
)
def test_a_scheduler_attached_by_hand_outlives_the_start_of_the_run(attach, rule):
    policy = popctrl.GPCSimplex(SIR, T, optimizer=partial(popctrl.MirrorDescent, lr=1))
    policy.reset(SCENARIO.initial_state)
    scheduler = attach(policy.optimizer)
    close(popctrl.simulate(SCENARIO, policy, [lambda _: scheduler.step()]).controls, with_step_sizes(rule), 1e-14)
    with pytest.warns(popctrl.PopctrlWarning, match="scheduler does not reach"):
        close(popctrl.simulate(SCENARIO, policy).controls, with_step_sizes(lambda t: 1), 0)
