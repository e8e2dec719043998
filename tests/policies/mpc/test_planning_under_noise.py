"""The planner on models with noisy parameters."""

import math
from statistics import NormalDist

import numpy as np
import pytest
import torch
from support import close, tensor

import popctrl

ALONE = ["baselines=[]", "comparators=[]"]


def escapements(*words):
    """Return what `mpc` leaves of the stock, and the stock, in all steps but the first and the last few."""
    run = popctrl.compose([*words, *ALONE]).play().trajectories["mpc"]
    stock = run.states[:, 1:-8, 0]
    return stock * (1 - run.controls[:, 1:-8, 0]), stock


def reeds(mean):
    """Return the escapement at which the discounted slope of the mean growth is 1 (Reed, 1979)."""
    return math.sqrt(0.95 * 2 * mean) - 1


@pytest.mark.parametrize(
    ("formula", "mean"), [("z*exp(0.3*normal)", math.exp(0.045)), ("where(uniform<0.1,0.5*z,z)", 0.95)]
)
def test_it_leaves_reeds_escapement(formula, mean):
    left, stock = escapements("experiment=reed", f"noise.z='{formula}'", "horizon=30", "replicates=6")
    close(left, stock.clamp(max=reeds(mean)), 0.01)


def test_it_follows_the_mean_of_a_noisy_input():
    words = "experiment=reed", "inputs.z='1+0.2*(time>=10)'", "horizon=26", "replicates=3"
    (left, stock), mean = escapements(*words), math.exp(0.045)
    close(left, stock.minimum(tensor([reeds(mean)] * 9 + [reeds(1.2 * mean)] * 8)), 0.01)


def test_it_does_not_give_up_a_stock_that_noise_has_lowered():
    left, stock = escapements("experiment=tipping_point", "noise.z='z*exp(0.1*normal)'", "horizon=20", "replicates=3")
    assert stock.min() < 0.7
    assert (left > 0.55).all()


def _learnt(model, step, x, steps, gamma=0.0):
    """Return the change that a planner expects of shocks, after it has watched steps from x under the first corner."""
    planner, u = popctrl.Planner(model, steps + 2), model.control_set.corners()[-1].expand(len(x), -1)
    for t in range(steps):
        planner.observe(popctrl.Step(x, u, lambda x, u: 0 * x[..., 0], step(t, x, u), gamma, replayed=True))
    gamma, inflow = planner._problem(x)[0].shocks
    return inflow[:, 0] - gamma[:, :1] * model(x, u), planner.rank_test()


def _stock(formula):
    stock = popctrl.Equations(
        {"x": 1}, {"u": [0, 1]}, next={"x": "z * x + 0 * u"}, parameters={"z": 1}, on_simplex=False
    )
    return popctrl.with_noise(stock, {"z": formula})


@pytest.mark.parametrize(
    ("formula", "drawn"),
    [
        ("z * exp(normal)", lambda rng: rng.lognormal(size=(200, 1))),
        ("z * (uniform > 0.03)", lambda rng: rng.random((200, 1)) > 0.03),
    ],
)
def test_noise_alone_is_seldom_taken_for_a_drift(formula, drawn):
    rng, x = np.random.default_rng(0), torch.ones(200, 1, dtype=torch.float64)
    inflow, _ = _learnt(_stock(formula), lambda t, x, u: x * tensor(drawn(rng)), x, 40)
    assert (inflow != 0).sum() <= 2


def test_an_error_within_the_noise_is_learnt_in_time():
    rng, x = np.random.default_rng(0), torch.ones(50, 1, dtype=torch.float64)
    inflow, _ = _learnt(_stock("z + 0.2 * normal"), lambda t, x, u: x + tensor(rng.normal(0.2, 0.2, (50, 1))), x, 50)
    assert (inflow > 0.05).all()
    close(inflow.mean(), 0.2, 0.02)


def test_a_swing_within_the_noise_is_found():
    rng, x = np.random.default_rng(0), torch.ones(20, 1, dtype=torch.float64)

    def step(t, x, u):
        return x + tensor(rng.normal(0.4 * math.sin(t / 3), 0.2, (20, 1)))

    assert _learnt(_stock("z + 0.2 * normal"), step, x, 50)[1].all()


def test_an_error_that_the_noise_cannot_make_is_learnt_at_once():
    model = popctrl.with_noise(popctrl.SIR(0.3, 0.1, 0), {"beta": "beta * exp(0.05 * normal)"})
    x, truth = tensor([[0.8, 0.2, 0]]), popctrl.SIR(0.3, 0.15, 0)
    assert _learnt(model, lambda t, x, u: truth(x, u), x, 3)[0][0, 2] == pytest.approx(0.01, rel=0.05)
    assert not _learnt(model, lambda t, x, u: popctrl.SIR(0.31, 0.1, 0)(x, u), x, 3)[0].any()


def test_a_shock_on_the_simplex_is_still_expected():
    model, x = popctrl.with_noise(popctrl.SIR(), {"beta": "beta * exp(0.1 * normal)"}), tensor([[0.8, 0.2, 0]])
    inflow, failed = _learnt(model, lambda t, x, u: 0.9 * model(x, u) + tensor([0, 0.1, 0]), x, 10, 0.1)
    close(inflow, 0.1 * (tensor([0, 1, 0]) - model(x, tensor([[0, 1]]))), 1e-3)
    assert not failed.any()


def test_a_saved_planner_goes_on_alike():
    scenario = popctrl.compose(["experiment=reed", "horizon=12", "replicates=2", *ALONE]).scenario
    first, second = (popctrl.Planner(scenario.dynamics, 12, nominal_cost=scenario.cost) for _ in range(2))
    x = scenario.initial_state
    for t in range(1, 12):
        u = first.act(x)
        if t == 6:
            second.load_state_dict(first.state_dict())
        step = popctrl.Step(x, u, scenario.cost_at(t), 1.5 * scenario.dynamics(x, u))
        if t >= 6:
            assert second.act(x).equal(u)
            second.observe(step)
        first.observe(step)
        x = step.next_state
    assert first.rank_test().all()


@pytest.mark.parametrize(
    ("formula", "low"),
    [
        ("z*exp(0.1*normal)", math.exp(0.1 * NormalDist().inv_cdf(0.1 / 9))),
        ("z*(0.8+0.4*uniform)", 0.8 + 0.4 * 0.1 / 9),
        ("where(uniform<0.02,0.8*z,z)", 0.8),
    ],
)
def test_under_risk_each_step_keeps_its_share_of_it(formula, low):
    """Nine states can break the floor, so the plan leaves what keeps it under the draw `low` of the tail 0.1 / 9."""
    words = f"noise.z='{formula}'", "limits.floor.stock=0.55", "limits.risk=0.1", "limits.margin=0", "horizon=10"
    experiment = popctrl.compose(["experiment=reed", *words, "replicates=3", *ALONE])
    assert type(experiment.policies["mpc"]) is popctrl.Planner  # with no estimator
    run = experiment.play().trajectories["mpc"]
    left = run.states[:, :9, 0] * (1 - run.controls[:, :9, 0])
    lowest = low * 2 * left / (1 + left)
    close(lowest[:, 0], [0.55] * 3, 0.001)  # the first plan is solved to convergence; later ones may leave some slack
    assert (lowest > 0.549).all()
    assert lowest.mean() < 0.57


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no plan was found")
def test_the_risk_is_kept_where_the_control_acts_two_steps_later():
    words = "dynamics=seir", "policy=mpc", "cost=formula", "cost.running=prevention^2", "horizon=30", "replicates=30"
    risk = "noise.beta='beta*exp(0.2*normal)'", "limits.ceiling.I=0.05", "limits.margin=0", "limits.risk=0.1"
    peaks = popctrl.compose([*words, *risk, *ALONE]).play().trajectories["mpc"].states[..., 2].amax(1)
    assert (peaks > 0.05).sum() <= 3
    assert peaks.median() > 0.04


@pytest.mark.slow
def test_it_does_not_give_up_a_cage_after_an_unlucky_generation():
    scenario = popctrl.compose(["experiment=cage", "replicates=1", *ALONE]).scenario
    planner, x = popctrl.Planner(scenario.dynamics, 30, nominal_cost=scenario.cost), scenario.initial_state
    planner.announce(scenario.endings)
    for t in range(1, 31):
        u = planner.act(x)
        after = tensor([[0.06, 0.94]]) if t == 1 else scenario.dynamics(x, u)
        planner.observe(popctrl.Step(x, u, scenario.cost_at(t), after))
        x = after
    assert x[0, 0] > 0.9
