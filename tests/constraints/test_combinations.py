"""Seeded random runs: no hard limit is broken, and no comparator loses to a member of its class.

The limits are checked by plain arithmetic on the played controls, with no code of `popctrl.Limits`.
"""

from types import SimpleNamespace

import numpy as np
import pytest

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
ROUNDING = 1e-8


def some_model(rng):
    """A model with a state I that is costly, and the top of each control that a limit may name."""
    kind = rng.choice(["sir", "dials", "simplex", "free_strength", "counts"], p=[0.3, 0.2, 0.2, 0.15, 0.15])
    if kind == "sir":
        return popctrl.SIR(), {"prevention": 1}
    if kind == "dials":
        infections = "beta * (1 - a) * (1 - b) * S * I"
        rates = {"S": f"-{infections}", "I": f"{infections} - 0.1 * I", "R": "0.1 * I"}
        dials = {"a": [0, 0.8], "b": [0, 0.6]}
        return popctrl.Equations({"S": 0.9, "I": 0.1, "R": 0}, dials, rates, {"beta": 0.5}), {"a": 0.8, "b": 0.6}
    if kind == "counts":
        rates, dials = {"I": "(beta - 0.4) * I + a + 0.5 * b"}, {"a": [-1, 1], "b": [-1, 0.5]}
        return popctrl.Equations({"I": 2}, dials, rates, {"beta": 0.5}, on_simplex=False), {"a": 1, "b": 0.5}
    A, B = (rng.dirichlet([1] * 3, 3).T.tolist() for _ in range(2))
    model = popctrl.SimplexLDS(A, B, 0.6 * (kind == "simplex"), 0.6, names=["S", "I", "R"])
    return model, dict.fromkeys(model.control_names, 0.6)


def some_limits(rng, model, tops, horizon):
    def for_some(chance, low, high):
        return {name: top * rng.uniform(low, high) for name, top in tops.items() if rng.random() < chance}

    limits = {"lower": for_some(0.4, 0.02, 0.2), "upper": for_some(0.25, 0.5, 0.9), "change": for_some(0.35, 0.03, 0.3)}
    limits["hold"] = int(rng.choice([1, 1, 2, 3, 5]))
    if rng.random() < 0.75:
        limits["effort"] = {name: float(rng.choice([0.5, 1, 2])) for name in list(tops)[:2]}
        cheapest = popctrl.Limits(model, budget=0, **limits).least_spending()
        limits["budget"] = horizon * (cheapest + rng.choice([0, 0.03, 0.1, 0.3]))
    if rng.random() < 0.4:
        limits["ceiling"] = {"I": rng.uniform(0.12, 0.5) if model.on_simplex else 3}
    if rng.random() < 0.2:
        limits["final"] = {"I": [None, rng.uniform(0.1, 0.5)]}
    return limits


def some_run(seed):
    rng = np.random.default_rng(seed)
    (model, tops), horizon = some_model(rng), int(rng.integers(6, 14))
    is_epidemic = model.on_simplex and not isinstance(model, popctrl.SimplexLDS)
    if not isinstance(model, popctrl.SimplexLDS) and rng.random() < 0.3:
        model = popctrl.with_inputs(model, {"beta": rng.uniform(0.3, 0.6, horizon).tolist()})
    given, first = some_limits(rng, model, tops, horizon), f"`{next(iter(tops))}`"
    endings = {name: text for name, text in (("terminal", "20 * I^2"), ("peak", "10 * I")) if rng.random() < 0.25}
    cost = popctrl.FormulaCost(model, f"{rng.choice([1, 30])} * I^2 + {first}^2", **endings)
    population = 2000 if model.on_simplex and rng.random() < 0.25 else None
    reports = popctrl.Reports(levels=["I"], delay=int(rng.integers(2))) if is_epidemic and rng.random() < 0.4 else None
    if reports and "ceiling" in given and rng.random() < 0.5:
        given["risk"] = 0.1
    limits = popctrl.Limits(model, **given)
    shocks = popctrl.UniformDisturbance(model, 0.05) if model.on_simplex and rng.random() < 0.4 else None
    options = {"disturbance": shocks, "population": population, "observation": reports, "seed": seed}
    scenario = popctrl.Scenario(model, cost, horizon, limits=limits, replicates=int(rng.choice([1, 1, 2])), **options)
    kind, lookahead = rng.choice(["mpc", "planner", "guard", "open_guard"]), [None, 3][rng.integers(2)]
    main = popctrl.Planner(
        model, horizon, lookahead, 3, nominal_cost=cost if kind != "planner" else None, limits=limits
    )
    if kind != "mpc" and kind != "planner":  # an open guard trusts an expert that knows no limits
        experts = [main, popctrl.ConstantPolicy(model, model.control_set.sample([], rng))]
        experts = experts if kind == "guard" else [experts[1], popctrl.BestResponse(model)]
        main = popctrl.Guarded(model, horizon, experts, limits)
    if reports:
        main = popctrl.Estimated(main, popctrl.KalmanFilter(model, reports, population, members=50))
    centre = limits.control_set.centre()
    cheap = centre if limits.budget is None else limits.cheapest(centre)
    within = limits.control_set.sample([4], rng).lerp(cheap, rng.choice([0, 0.9, 1]))
    policies = {"main": main, "constant": popctrl.ConstantPolicy(model, within[0])}
    if model.on_simplex and not reports and model.control_set.min_strength in (model.control_set.max_strength, -np.inf):
        policies["linear"] = popctrl.LinearPolicy(model, within[1:].T)
    return SimpleNamespace(scenario=scenario, policies=policies, limits=given, kind=kind)


def broken(controls, names, limits):
    """The hard limits that the controls, shaped (replicates, steps, m), break."""
    u, hold = dict(zip(names, np.moveaxis(controls.numpy(), -1, 0), strict=True)), limits["hold"]
    excess = {f"lower.{name}": bound - u[name].min() for name, bound in limits["lower"].items()}
    excess |= {f"upper.{name}": u[name].max() - bound for name, bound in limits["upper"].items()}
    excess |= {f"change.{name}": np.abs(np.diff(u[name])).max() - bound for name, bound in limits["change"].items()}
    excess["hold"] = max(
        np.ptp(controls[:, t : t + hold].numpy(), axis=1).max() for t in range(0, controls.shape[1], hold)
    )
    if "budget" in limits:
        spent = sum(weight * np.abs(u[name]).sum(1) for name, weight in limits["effort"].items())
        excess["budget"] = spent.max() - limits["budget"]
    return {name: value for name, value in excess.items() if value > ROUNDING}


def check(seed, classes):
    case = some_run(seed)
    scenario, names = case.scenario, case.scenario.dynamics.control_names
    run = popctrl.Experiment(scenario, case.policies, classes, starts=0, memory=1).play()
    assert not broken(run.trajectories["main"].controls, names, case.limits)
    for name, best in run.comparators.items():
        assert run.results.comparators[name].violations or not broken(best.controls, names, case.limits), name
    if scenario.population:  # the comparators are for an infinite one
        return
    larger = ["linear", "disturbance_action"] * scenario.dynamics.on_simplex
    lies_in = {"main": ["open_loop"], "constant": ["constant", *larger, "open_loop"], "linear": ["linear", "open_loop"]}
    for name, played in run.trajectories.items():
        for comparator in set(lies_in[name]) & set(classes) if not run.results.policies[name].violations else ():
            assert not run.results.comparators[comparator].violations, (name, comparator)
            best, paid = run.comparators[comparator].costs.sum(1), played.costs.sum(1)
            assert (best <= paid + ROUNDING * (1 + paid.abs())).all(), (name, comparator)


@pytest.mark.parametrize("seed", range(3))
def test_a_few_random_runs(seed):
    check(seed, ["constant"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3, 15))
def test_more_random_runs(seed):
    check(seed, ["constant", "linear", "disturbance_action", "open_loop"])
