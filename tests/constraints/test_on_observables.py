"""Ceilings and final targets on observables that are nonlinear, or negative."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import close, tensor

import popctrl
from popctrl.constraints.inequalities import Constraints

STEPS, START = 12, (0.8, 0.15, 0.05)
FORMULAS = {"log_odds": "log(I / S)", "load": "30 * I^2 / (0.2 + I)", "ever": "I + R", "gap": "R - S"}
BY_HAND = {
    "log_odds": lambda s, i, r: np.log(i / s),
    "load": lambda s, i, r: 30 * i**2 / (0.2 + i),
    "ever": lambda s, i, r: i + r,
    "gap": lambda s, i, r: r - s,
}
LIMITS = [
    {"ceiling": {"log_odds": -0.8}},
    {"ceiling": {"load": 3.5, "ever": 0.5}},
    {"final": {"gap": [None, -0.2], "load": [1.5, None]}},
]


def model(**more):
    return popctrl.with_observables(popctrl.SIR(0.5, 0.1, 0), FORMULAS | more)


def problem(dynamics=None, steps=STEPS, start=START, settings=None, **limits):
    dynamics = dynamics or model()
    cost, limits = popctrl.FormulaCost(dynamics, "prevention^2"), popctrl.Limits(dynamics, **limits)
    scenario = popctrl.Scenario(dynamics, cost, steps, initial_state=start, limits=limits, **settings or {})
    return scenario, popctrl.Planner(dynamics, steps, nominal_cost=cost, limits=limits)


def least_cost(ceiling=None, final=None):
    """The optimum by SciPy's SLSQP, on a model that is written out here."""

    def slack(prevention):
        path = [START]
        for u in prevention:
            s, i, r = path[-1]
            path.append((s - 0.5 * (1 - u) * s * i, i + 0.5 * (1 - u) * s * i - 0.1 * i, r + 0.1 * i))
        values = {name: function(*np.array(path).T) for name, function in BY_HAND.items()}
        parts = [bound - values[name][1:-1] for name, bound in (ceiling or {}).items()]
        for name, (low, high) in (final or {}).items():
            parts.append(values[name][-1:] - low if high is None else high - values[name][-1:])
        return np.concatenate(parts)

    limits, options = {"type": "ineq", "fun": slack}, {"ftol": 1e-12, "maxiter": 500}
    found = minimize(lambda u: u @ u, np.full(STEPS, 0.5), bounds=[(0, 1)] * STEPS, constraints=limits, options=options)
    assert found.success and found.fun > 0.1
    return found.fun


@pytest.mark.parametrize("limits", LIMITS)
def test_the_planner_and_the_offline_optimum_find_what_slsqp_does(limits):
    scenario, planner = problem(margin=0, **limits)
    for run in (
        popctrl.simulate(scenario, planner),
        popctrl.best_in_hindsight(scenario, ["open_loop"])["open_loop"].trajectory,
    ):
        assert not scenario.limits.violations(run.states, run.controls, scenario.state_after(run))
        close(run.observables["gap"], run.states[..., 2] - run.states[..., 0], 0)
        close(run.total_cost, least_cost(**limits), 0, 2e-4)  # the solver aims 1e-5 inside each limit


@pytest.mark.parametrize("limits", [*LIMITS, LIMITS[1] | LIMITS[2] | {"change": {"prevention": 0.1}}])
def test_the_pullback_of_compiled_plans_is_the_gradient_by_finite_differences(limits):
    constraints, rng = Constraints(popctrl.Limits(model(), **limits)), np.random.default_rng(0)
    path, controls = tensor(rng.dirichlet([5] * 3, (2, 6))), tensor(rng.dirichlet([5] * 2, (2, 5)))

    def excess(path):
        return constraints(path[:, :-1], controls, path[:, -1])

    weights, direction = tensor(rng.normal(size=excess(path).shape)), tensor(rng.normal(size=path.shape))
    slope = (weights * (excess(path + 1e-6 * direction) - excess(path - 1e-6 * direction))).sum() / 2e-6
    with torch.inference_mode():
        gradient = constraints.pullback(path[:, 0])(path.clone(), weights.clone())[0]
    close((gradient * direction).sum(), slope, 0, 1e-7)


def test_the_margin_lies_below_a_negative_ceiling():
    run = popctrl.simulate(*problem(ceiling={"log_odds": -0.8}, margin=0.1))
    close(BY_HAND["log_odds"](*run.states[0].T.numpy()).max(), -0.88, 1e-4)


def test_only_a_plain_sum_must_lie_between_0_and_1():
    assert popctrl.Limits(model(), ceiling={"load": 3}, final={"gap": [-2, 0]}).final == {"gap": (-2, 0)}
    with pytest.raises(popctrl.PopctrlError, match=r"ceiling\.ever: got 3; .* at most 1"):
        popctrl.Limits(model(), ceiling={"ever": 3})


def test_a_value_that_is_nan_keeps_no_limit():
    limits = popctrl.Limits(model(root="sqrt(S - 0.5)"), ceiling={"root": 1}, final={"root": [0, 1]})
    states, controls = tensor([[[0.8, 0.1, 0.1], [0.4, 0.3, 0.3]]]), tensor([[[0, 1], [0, 1]]])
    first, *of_final = limits.violations(states, controls, states[:, -1])
    assert (first.limit, first.first_step, len(of_final)) == ("ceiling.root", 2, 2)
    assert "nan" in str(first)
    assert limits.passing(states) == {"root": 1}


def test_the_logarithm_of_an_empty_state_spoils_no_plan():
    dynamics = popctrl.with_observables(popctrl.SIR(0.5, 0, 0), {"y": "log(R)"})
    with_it, without = (
        popctrl.simulate(*problem(dynamics, start=(0.9, 0.1, 0), ceiling={"I": 0.3} | more)) for more in ({"y": -1}, {})
    )
    close(with_it.total_cost, without.total_cost, 0, 1e-6)


@pytest.mark.slow
def test_the_risk_of_passing_a_ceiling_is_kept_in_a_finite_population():
    def passing(**risk):
        settings = {"population": 2000, "replicates": 60}
        scenario, planner = problem(steps=20, settings=settings, ceiling={"log_odds": -0.8}, margin=0, **risk)
        run = popctrl.simulate(scenario, popctrl.Estimated(planner, popctrl.KalmanFilter(model(), population=2000)))
        return (BY_HAND["log_odds"](*run.states.numpy().transpose(2, 0, 1)) > -0.8).any(1).mean()

    assert passing(risk=0.1) <= 0.1
    assert passing() > 0.2  # without it, the planner aims at the ceiling itself
