"""Under `limits.risk`, advice is cheap for its chance of a breach, and near the least chance if it misses the risk."""

from functools import partial

import numpy as np
import pandas
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import expit

import popctrl
from popctrl.estimators.base import Estimate
from popctrl.policies.mpc.solver import ShootingSolver

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
MODEL, WEEKS, RISK = popctrl.SIR(beta=0.25, theta=0.1, xi=0), 5, 0.1
DOUBT = {"prevention": 0.3}


def weekly(prevention):
    u = torch.as_tensor(prevention, dtype=torch.float64).repeat_interleave(7, -1)
    return torch.stack([u, 1 - u], -1)


PAST = popctrl.roll_out(MODEL, torch.tensor([0.99, 0.01, 0], dtype=torch.float64), weekly([0.0]))
NOW = float(PAST[-1, 1])


def advised(ceiling, doubt=None, **limits):
    table = pandas.DataFrame({"t": range(len(PAST)), "I": PAST[:, 1], "R": PAST[:, 2]})
    settings = {"unknown": {"beta": 0.2}, "drift": ["beta"], "drift_size": 0.02, "noise": 0.15, "shocks": 0.01}
    settings["unknown"] |= doubt or {}
    return popctrl.advise(
        MODEL,
        popctrl.read_records(MODEL, table, {"I": "I", "R": "R"}),
        popctrl.FormulaCost(MODEL, "prevention^2"),
        7 * WEEKS,
        limits=popctrl.Limits(MODEL, hold=7, ceiling={"I": ceiling}, risk=RISK, **limits),
        estimator=partial(popctrl.KalmanFilter, **settings),
    )


def infected(advice, controls):
    return advice.retrospect.today.futures(controls.unsqueeze(0))[0, :, :-1, 1]


def chance(advice, controls, ceiling):
    return float((infected(advice, controls).amax(-1) > ceiling).double().mean())


@pytest.mark.parametrize(
    "limits", [{}, pytest.param({"levels": {"prevention": [0, 0.25, 0.5, 0.75, 1]}}, marks=pytest.mark.slow)]
)
def test_advice_that_cannot_keep_the_risk_comes_near_the_least_chance(limits):
    advice = advised(ceiling := 1.03 * NOW, **limits)
    least, stated = chance(advice, weekly([1.0] * WEEKS), ceiling), advice.prospects["advised"]
    assert 2 * RISK < least < 0.5 and least <= stated.passing["I"] <= least + 0.2 * RISK
    assert stated.expected_cost < 7 * (1 + 0.9**2 * (WEEKS - 1))  # that of a plan by hand, which is about as safe


@pytest.mark.slow
def test_a_breach_that_is_certain_is_still_kept_small():
    advice = advised(1.2 * NOW, upper={"prevention": 0.2})
    assert advice.prospects["advised"].passing["I"] > 0.95
    own, least = (infected(advice, u).amax(-1) for u in (advice.projection.controls[0], weekly([0.2] * WEEKS)))
    assert float((own / least).median()) < 1.02


@pytest.mark.slow
def test_advice_is_as_cheap_as_a_generic_solver_makes_it_and_keeps_the_risk_on_other_draws():
    advice = advised(ceiling := 2 * NOW)
    controls, stated = advice.projection.controls[0], advice.prospects["advised"]

    def smooth_chance(controls):
        return expit(np.log(infected(advice, controls).amax(-1).numpy() / ceiling) / 0.03).mean()

    accepted = smooth_chance(controls)
    constraint = {"type": "ineq", "fun": lambda u: 10 * (accepted - smooth_chance(weekly(u)))}
    start, bounds = np.full(WEEKS, 0.6), [(0, 1)] * WEEKS
    best = minimize(lambda u: u @ u, start, method="SLSQP", bounds=bounds, constraints=constraint, tol=1e-4)
    assert best.success and stated.expected_cost == pytest.approx(7 * best.fun, rel=0.01)
    assert 0.8 * RISK <= stated.passing["I"] <= RISK
    larger = advice.retrospect.estimator
    larger.members = 10_000
    others = larger().futures(controls.unsqueeze(0))[0, 500:, :-1, 1]
    assert float((others.amax(-1) > ceiling).double().mean()) == pytest.approx(0.09, abs=0.02)


@pytest.mark.slow
def test_advice_that_a_limit_on_change_holds_back_is_played_as_it_was_judged(monkeypatch):
    adopted, adopt = [], ShootingSolver.adopt
    monkeypatch.setattr(ShootingSolver, "adopt", lambda *given: (adopted.append(given[2]), adopt(*given)))
    advice = advised(1.5 * NOW, DOUBT, change={"prevention": 0.2})
    torch.testing.assert_close(advice.projection.controls[0, ::7], adopted[0][0], rtol=0, atol=1e-9)


def test_a_search_can_start_from_an_adopted_plan():
    limits = popctrl.Limits(MODEL, hold=7, ceiling={"I": 2 * NOW})
    cost = popctrl.FormulaCost(MODEL, "prevention^2")
    planner = popctrl.Planner(MODEL, 7 * WEEKS, nominal_cost=cost, limits=limits)
    planner.reset(PAST[-1:])
    solver, (problem, cost_turned) = planner.solver, planner._problem(PAST[-1:])
    solver.resize(problem)
    solver.adopt(problem, weekly([[1.0] * WEEKS])[:, ::7])
    with torch.no_grad():
        solver.replan(problem, True, cost_turned)
        best = solver.optimum(problem, solver.plan).solution.value
    assert not solver.status.has_failed and float(solver.cost) == pytest.approx(float(best), rel=0.05)


@pytest.mark.parametrize("noise", [None, {"theta": "theta * exp(0.1 * normal)"}])
def test_without_shocks_the_smooth_futures_are_the_futures(noise):
    model = MODEL if noise is None else popctrl.with_noise(MODEL, noise)
    settings = {"drift_size": 0.05, "noise": 0.1, "shocks": 0, "members": 20}
    estimator = popctrl.KalmanFilter(model, unknown={"beta": 0.2, "prevention": 0.3}, drift=["beta"], **settings)
    estimator.reset(PAST[:1])
    estimate, controls = estimator(), weekly([[0.3, 0.6]])
    torch.testing.assert_close(estimate.smooth_futures(14)(controls), estimate.futures(controls), rtol=1e-8, atol=1e-12)
    assert not estimate.futures(controls).allclose(Estimate.smooth_futures(estimate, 14)(controls), rtol=0.01)


def test_limits_that_have_counted_a_record_stay_those_of_the_planner():
    limits = popctrl.Limits(MODEL, budget=5, ceiling={"I": 0.1}).after_record(7)
    assert not popctrl.Planner(MODEL, 14, limits=limits).unmet_limits(limits.after_record(7), 14)


@pytest.mark.parametrize(("is_told", "unplanned"), [(True, []), (False, ["I"])])
def test_a_planner_that_the_user_builds_with_a_budget_steers_for_its_ceiling(is_told, unplanned):
    table = pandas.DataFrame({"t": range(len(PAST)), "I": PAST[:, 1], "R": PAST[:, 2]})
    records, cost = popctrl.read_records(MODEL, table, {"I": "I", "R": "R"}), popctrl.FormulaCost(MODEL, "prevention^2")
    limits = popctrl.Limits(MODEL, budget=50, ceiling={"I": 0.5})
    policy = partial(popctrl.Planner, MODEL, nominal_cost=cost, limits=limits if is_told else None)
    assert popctrl.advise(MODEL, records, cost, 5, limits=limits, policy=policy).unplanned_ceilings == unplanned
