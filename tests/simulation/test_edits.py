"""An edit of a built object gives the run of objects that were built with the new value, or else a warning."""

import warnings
from functools import partial

import pytest
import torch
from support import tensor

import popctrl
from popctrl import (
    SIR,
    ConstantPolicy,
    Equations,
    FormulaCost,
    GPCSimplex,
    Planner,
    PopctrlWarning,
    Scenario,
    TrackingCost,
    best_in_hindsight,
    simulate,
    with_inputs,
)
from popctrl.core.assignments import Configured, _fixed_settings

STEPS = 4


def fishery(q=0.2, dt=1.0):
    growth, catch = {"n": "0.5 * n * (1 - n / 200) - catch"}, {"catch": "q * e * n"}
    return Equations({"n": 100}, {"e": [0, 1]}, growth, {"q": q}, dt=dt, definitions=catch, on_simplex=False)


def caught(q, steps):
    """Return the catches at half effort, and the stock that is left."""
    n, catches = 100.0, []
    for _ in range(steps):
        catches.append(q * 0.5 * n)
        n += 0.5 * n * (1 - n / 200) - catches[-1]
    return catches, n


def test_a_reused_scenario_charges_every_formula_with_the_edited_parameter():
    model = fishery()
    cost = FormulaCost(model, "-catch", terminal="-q * n", peak="catch")
    scenario, policy = Scenario(model, cost, 10), ConstantPolicy(model, [0.5])
    for q in (0.2, 0.4):
        model.q = q
        catches, left = caught(q, 10)
        assert simulate(scenario, policy).total_cost == pytest.approx(-sum(catches) - q * left + max(catches))
        assert cost(tensor([100]), tensor([0.5])).item() == pytest.approx(-catches[0])


def test_a_formula_that_a_users_cost_calls_follows_the_edited_parameter():
    class Doubled(popctrl.Cost):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, x, u):
            return 2 * self.inner(x, u)

    model = fishery()
    scenario, policy = Scenario(model, Doubled(FormulaCost(model, "-catch")), 10), ConstantPolicy(model, [0.5])
    for q in (0.2, 0.4):
        model.q = q
        assert simulate(scenario, policy).total_cost == pytest.approx(-2 * sum(caught(q, 10)[0]))


def test_a_formula_follows_an_edit_of_the_step_and_of_what_an_input_reads():
    model = with_inputs(SIR(), {"beta": "theta * time"})
    scenario, policy = Scenario(model, FormulaCost(model, "beta"), STEPS), ConstantPolicy(model)
    simulate(scenario, policy)
    model.theta, model.dt = 0.1, 0.5
    assert simulate(scenario, policy).total_cost == pytest.approx(0.1 * 0.5 * (1 + 2 + 3))


def test_planners_and_comparators_see_the_edited_parameter_in_the_cost():
    def totals(scenario):
        best = best_in_hindsight(scenario, ["constant"])["constant"].trajectory
        return simulate(scenario, Planner(scenario.dynamics, STEPS)).total_cost, best.total_cost

    edited, fresh = (Scenario(m, FormulaCost(m, "40 * e^2 - catch"), STEPS) for m in (fishery(), fishery(0.4)))
    edited.dynamics.q = 0.4
    assert totals(edited) == pytest.approx(totals(fresh))


def of_model(model):
    control = model.control_set.centre().lerp(model.control_set.corners()[0], 0.5)
    return simulate(Scenario(model, TrackingCost(model), STEPS), ConstantPolicy(model, control))


def of_cost(cost):
    return simulate(Scenario(SIR(), cost, STEPS), ConstantPolicy(SIR()))


def of_shocks(shocks, model=SIR):
    return simulate(Scenario(model(), TrackingCost(model()), STEPS, disturbance=shocks), ConstantPolicy(model()))


def of_policy(policy, limits=None):
    cost = popctrl.RandomCost([FormulaCost(SIR(), f"{c} * I^2 + prevention^2") for c in (5, 20)])
    shocks = popctrl.UniformDisturbance(SIR(), 0.1)
    return simulate(Scenario(SIR(), cost, STEPS, disturbance=shocks, limits=limits), policy)


def of_limits(limits):
    return of_policy(Planner(SIR(), STEPS, limits=limits), limits)


def of_estimator(estimator):
    model, reports = SIR(), popctrl.Reports(error=0.01)
    scenario = Scenario(model, TrackingCost(model), STEPS, observation=reports)
    return simulate(scenario, popctrl.Estimated(popctrl.LinearPolicy(model, [[0, 1, 0], [1, 0, 1]]), estimator))


FLOWS = [{"from": "S", "to": "I", "rate": 0.3, "contact": "I", "reduced_by": "u"}]
GROUPS = {"contacts": [[1, 0], [0, 1]], "group_sizes": [1, 2]}
MIXING = tensor([[0.5, 0.1], [0.5, 0.9]])
LIVE = [
    (SIR, of_model, {"beta": 0.2, "theta": 0.1, "xi": 0.1, "substeps": 3}),
    (fishery, of_model, {"q": 0.4, "dt": 0.5}),
    (partial(Equations, {"n": 1}, {"e": [0, 1]}, {"n": "-e * n"}, on_simplex=False), of_model, {"substeps": 2}),
    (
        partial(popctrl.SimplexLDS, A=torch.eye(2), B=torch.eye(2), max_strength=0.5),
        of_model,
        {"A": MIXING, "B": MIXING},
    ),
    (partial(popctrl.Replicator, [[[0, 1], [0, 0]], [[0, 0], [0, 0]]]), of_model, {"rate": 0.1, "payoff": MIXING}),
    (popctrl.Selection, of_model, {"fitness": tensor([0, 0.1, 0.2])}),
    (partial(popctrl.Compartmental, ["S", "I"], {"u": [0, 1]}, FLOWS, **GROUPS), of_model, {"contacts": MIXING}),
    (partial(TrackingCost, SIR()), of_cost, {"target": tensor([1, 0, 0]), "control_weight": 2.0}),
    (partial(popctrl.HospitalCost, SIR()), of_cost, {"c2": 1.0, "c3": 1.0, "y_max": 0.05, "sigma_0": 2.0}),
    (partial(popctrl.BernoulliDisturbance, SIR(), probability=0.9), of_shocks, {"gamma": 0.2, "probability": 0.0}),
    (partial(popctrl.DirichletDisturbance, SIR()), of_shocks, {"concentration": 2.0}),
    (partial(popctrl.ImpulseDisturbance, SIR()), of_shocks, {"step": 1, "choices": [tensor([0.5, 0, 0.5])]}),
    (
        partial(popctrl.SinusoidDisturbance, fishery()),
        partial(of_shocks, model=fishery),
        {"amplitude": 2.0, "period": 5.0, "noise": 1.0},
    ),
    (partial(ConstantPolicy, SIR()), of_policy, {"control": tensor([1, 0])}),
    (partial(popctrl.LinearPolicy, SIR()), of_policy, {"K": tensor([[0, 1, 0], [1, 0, 1]])}),
    (partial(GPCSimplex, dynamics=SIR(), horizon=STEPS, memory=1), of_policy, {"window": 1, "dynamics": SIR(0.9)}),
    (
        partial(Planner, dynamics=SIR(), horizon=STEPS),
        of_policy,
        {"lookahead": 1, "forgetting": 0.9, "limits": popctrl.Limits(SIR(), upper={"prevention": 0.1})},
    ),
    (
        partial(
            popctrl.Limits,
            SIR(),
        ),
        of_limits,
        {"budget": 0.2, "hold": 2},
    ),
    (partial(popctrl.KalmanFilter, SIR(), popctrl.Reports(error=0.01)), of_estimator, {"noise": 0.3, "members": 20}),
]


@pytest.mark.parametrize(("build", "run", "edits"), LIVE, ids=["-".join(edits) for *_, edits in LIVE])
def test_a_live_setting_gives_the_run_of_an_object_built_with_it(build, run, edits):
    for name, value in edits.items():
        edited = build()
        before = run(edited).total_cost
        with warnings.catch_warnings(action="error"):
            setattr(edited, name, value)
        assert run(edited).total_cost == pytest.approx(run(build(**{name: value})).total_cost, rel=1e-10), name
        assert run(edited).total_cost != before, name


def test_every_public_class_that_can_be_edited_watches_its_settings():
    classes = [found for name in popctrl.__all__ if isinstance(found := getattr(popctrl, name), type)]
    frozen = [cls for cls in classes if getattr(getattr(cls, "__dataclass_params__", None), "frozen", False)]
    assert [cls for cls in classes if cls not in frozen and not issubclass(cls, Configured | Exception)] == []
    assert {"cost", "horizon", "disturbance", "seed", "limits"} <= _fixed_settings(Scenario)


@pytest.mark.parametrize(
    ("build", "name", "value"),
    [
        (lambda: Scenario(SIR(), TrackingCost(SIR()), STEPS), "cost", TrackingCost(SIR())),
        (lambda: FormulaCost(SIR(), "I"), "discount", 0.5),
        (lambda: FormulaCost(SIR(), "I"), "running", "S"),
        (lambda: FormulaCost(SIR(), terminal="w * I", parameters={"w": 3}), "w", 30),
        (lambda: GPCSimplex(SIR(), STEPS), "memory", 2),
        (lambda: GPCSimplex(SIR(), STEPS), "optimizer", popctrl.AdaptiveMirrorDescent),
        (lambda: popctrl.Limits(SIR()), "upper", {"prevention": 0.1}),
        (lambda: popctrl.MirrorDescent([torch.zeros(1, 2)], 0.1), "lr", 1.0),
        (lambda: popctrl.KalmanFilter(SIR()), "unknown", {"beta": 0.1}),
        (lambda: popctrl.Compartmental(["S", "I"], {"u": [0, 1]}, FLOWS), "substeps", 4),
        (popctrl.RockPaperScissors, "payoff", torch.ones(3, 3)),
        (fishery, "method", "rk4"),
    ],
)
def test_assigning_a_setting_that_the_constructor_has_used_gets_a_warning(build, name, value):
    built = build()
    with pytest.warns(PopctrlWarning, match=rf"{type(built).__name__}\.{name} may have no effect.*anew"):
        setattr(built, name, value)


@pytest.mark.filterwarnings("error")
def test_a_subclass_own_attributes_and_an_unchanged_value_get_no_warning():
    class Variant(GPCSimplex):
        def __init__(self, dynamics, horizon):
            super().__init__(dynamics, horizon)
            self.horizon = horizon

        def __setattr__(self, name, value):
            super().__setattr__(name, value)

    variant = Variant(SIR(), STEPS)
    variant.horizon, variant.memory = 9, 5
    with pytest.warns(PopctrlWarning, match=r"Variant\.memory"):
        variant.memory = 2


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("disturbance", "gamma", 0.5),
        ("dynamics", "initial_state", (0.5, 0.5, 0)),
        ("dynamics", "control_set", popctrl.ControlSet(2, upper=[0.6, 1])),
    ],
)
def test_a_scenario_warns_of_an_edit_in_what_it_has_drawn_or_copied(part, name, value):
    parts = {"dynamics": SIR(), "disturbance": popctrl.UniformDisturbance(SIR())}
    build = partial(Scenario, cost=TrackingCost(SIR()), horizon=STEPS, **parts)
    scenario = build()
    setattr(parts[part], name, value)
    with pytest.warns(PopctrlWarning, match=rf"{part}\.{name} changed after the Scenario"):
        simulate(scenario, ConstantPolicy(SIR()))
    with warnings.catch_warnings(action="error"):
        simulate(build(), ConstantPolicy(SIR()))
