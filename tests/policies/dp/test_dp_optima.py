"""Dynamic programming against closed forms, enumeration, exact Markov chains, and its own simulated runs."""

import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.stats import binom
from support import played

import popctrl
from popctrl import DynamicProgramming, Equations, FormulaCost, Limits, Scenario, simulate
from popctrl.disturbances.base import law_of
from popctrl.policies.dp.transitions import Transitions, condensed

pytestmark = pytest.mark.filterwarnings("ignore:the grid of dynamic programming is coarse")
QUICK = "policy=dp baselines=[] comparators=[]"


def run_of(model, cost, horizon, resolution=0.2, limits=None, replicates=1, **chance):
    policy = DynamicProgramming(model, horizon, cost, limits, resolution=resolution, **chance)
    scenario = Scenario(model, cost, horizon, limits=limits, replicates=replicates, **chance)
    return policy, simulate(scenario, policy), scenario


def agrees_with_its_runs(policy, run):
    totals = run.costs.sum(1)
    return abs(run.total_cost - policy.predicted_cost) < 3.5 * totals.std() / len(totals) ** 0.5


def riccati(A, B, horizon):
    """The matrices of the cost to go from each step, for the running cost |x|^2 + |u|^2."""
    found = [np.zeros_like(A)]
    for _ in range(horizon):
        P = found[0]
        gain = np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)
        found.insert(0, np.eye(len(A)) + A.T @ P @ (A - B @ gain))
    return found


@pytest.mark.parametrize(("a", "b", "start"), [(1.5, 1, 1), (0.9, 1e-3, -1000)])
def test_a_linear_quadratic_problem_of_any_scale_needs_no_ranges(a, b, start):
    model = Equations({"x": start}, {"u": [None, None]}, next={"x": f"{a} * x + {b} * u"}, on_simplex=False)
    policy, run, _ = run_of(model, FormulaCost(model, f"x^2 + ({b} * u)^2"), 20, 1)
    best = start**2 * riccati(np.array([[a]]), np.ones((1, 1)), 20)[0].item()
    assert run.total_cost == pytest.approx(best, rel=1e-4)
    assert policy.predicted_cost == pytest.approx(best, rel=1e-4)
    assert 0 < policy.grid_error < 1e-3 * best


@pytest.mark.slow
def test_two_states_and_two_dials_match_the_riccati_equation():
    formulas = {"x": "x + 0.3 * y + u", "y": "0.8 * y + v"}
    model = Equations({"x": 1, "y": -1}, {"u": [-1, 1], "v": [-1, 1]}, next=formulas, on_simplex=False)
    _, run, _ = run_of(model, FormulaCost(model, "x^2 + y^2 + u^2 + v^2"), 5, 1)
    start = np.array([1, -1])
    assert run.total_cost == pytest.approx(
        start @ riccati(np.array([[1, 0.3], [0, 0.8]]), np.eye(2), 5)[0] @ start, 5e-3
    )


def test_gaussian_shocks_add_their_variance_to_the_cost():
    model = Equations({"x": 1}, {"u": [None, None]}, next={"x": "1.1 * x + u"}, on_simplex=False)
    shocks = popctrl.SinusoidDisturbance(model, amplitude=0, noise=0.5)
    policy, *_ = run_of(model, FormulaCost(model, "x^2 + u^2"), 10, disturbance=shocks)
    first, *later = (P.item() for P in riccati(np.array([[1.1]]), np.ones((1, 1)), 10))
    assert policy.predicted_cost == pytest.approx(first + 0.25 * sum(later), rel=0.01)


def test_reeds_fishery_leaves_a_constant_escapement():
    """Where the stock recovers, a fish that is left must pay for the wait: 0.95 E[z] f'(s) = 1 (Reed 1979)."""
    model = Equations(
        {"x": 1}, {"h": [0, 1]}, None, {"z": 1}, on_simplex=False, next={"x": "z * 2 / (1 + 1 / ((1 - h) * x))"}
    )
    model = popctrl.with_noise(model, {"z": "0.8 + 0.4 * uniform"})
    policy, run, _ = run_of(model, FormulaCost(model, "-h * x", discount=0.95), 12, 0.3, replicates=50)
    left = ((1 - run.controls) * run.states)[:, :-1]
    assert (left - (1.9**0.5 - 1)).abs().max() < 0.005
    assert (run.controls[:, -1] == 1).all()
    assert agrees_with_its_runs(policy, run)


def test_the_tipping_point_reaches_its_optimum():
    results = played(f"experiment=tipping_point {QUICK} policy.resolution=0.25 replicates=1").results
    assert results.policies["dp"].sections[0].facts["predicted_cost"] == pytest.approx(-1.8350, rel=2e-3)


def test_the_cage_is_its_exact_markov_chain():
    shares, releases = np.arange(101) / 100, np.linspace(0, 0.15, 7)
    p = (shares[:, None] + releases) / (1 + releases)
    chances = binom.pmf(np.arange(101), 100, (0.75 * p / (1 - 0.25 * p - 0.9 * p * (1 - p))).clip(0, 1)[..., None])
    value = 2 * (1 - shares)
    for _ in range(30):
        value = (releases + chances @ value).min(-1)
    levels = ",".join(map(repr, releases.tolist()))
    facts = (
        played(f"experiment=cage {QUICK} limits.levels.release=[{levels}] replicates=1")
        .trajectories["dp"]
        .sections[0]
        .facts
    )
    assert facts["predicted_cost"] == pytest.approx(value[0], abs=1e-8)
    assert facts["grid_states"] == 101


FAST = popctrl.SIR(beta=1.8, theta=0.5, xi=0.3, substeps=2)
REVERSED = Equations({"a": 0.5, "b": 0.5}, ["u", "v"], {"a": "-(u - 0.8) * a * b", "b": "(u - 0.8) * a * b"})
DRAWN_ANEW = popctrl.Equations(
    {"a": 0.5, "b": 0.3, "c": 0.2}, ["u", "v"], next={"a": "b * u", "b": "a + b * v", "c": "c"}
)


@pytest.mark.parametrize("model", [FAST, REVERSED, DRAWN_ANEW], ids=["substeps", "reversed", "anew"])
def test_the_listed_steps_of_a_population_are_those_that_a_run_draws(model):
    start, count = [0.5, 0.5] if model is REVERSED else [4 / 6, 1 / 6, 1 / 6], 6000
    shocks = popctrl.BernoulliDisturbance(model, gamma=0.3, probability=0.4)
    options = {"initial_state": start, "population": 6, "replicates": count, "disturbance": shocks}
    scenario, u = Scenario(model, FormulaCost(model, "0"), 1, **options), torch.tensor([[0.3, 0.7]]).double()
    drawn = Counter(map(tuple, (6 * scenario.drawn(1, scenario.initial_state, u.expand(count, 2))[0]).round().tolist()))
    _, states, chances = Transitions(model, 1, law_of(shocks, model), 6, 8).outcomes(1, np.array([start]), u.numpy())
    listed = Counter()
    for state, chance in zip((6 * states).round().tolist(), chances, strict=True):
        listed[tuple(state)] += chance
    assert listed.total() == pytest.approx(1, abs=1e-9)
    assert set(drawn) <= set(listed)
    for state, chance in listed.items():
        assert abs(drawn[state] - count * chance) < 4 * (count * chance) ** 0.5 + 1


@pytest.mark.parametrize("count", [8, 32])
def test_condensed_shocks_keep_the_mean_and_nearly_the_variance(count):
    law = law_of(popctrl.DirichletDisturbance(popctrl.SIR(), concentration=2), popctrl.SIR())
    few = condensed(law, count, on_simplex=True)
    assert len(few.chances) == count
    assert few.w.min() >= 0
    assert torch.allclose(few.chances @ few.w, torch.tensor(1 / 3).double(), atol=0.003)
    assert float(few.chances @ ((few.w - 1 / 3) ** 2).sum(-1)) == pytest.approx(3 * (2 / 9) / 7, rel=0.02)


EPIDEMIC = popctrl.with_inputs(popctrl.SIR(0.9, 0.3, 0.02), {"beta": "beta * (1 + 0.1 * sin(time))"})
CASES = {
    "discount": ({"running": "8 * I^2 + prevention^2", "terminal": "3 * I", "discount": 0.9}, {}),
    "until": ({"running": "0.1 * I - 1 + 0.9 * prevention", "until": "R > 0.3", "terminal": "S", "discount": 0.95}, {}),
    "ceiling": ({"running": "prevention * (1 + time / 50)"}, {"ceiling": {"I": 0.17}, "margin": 0}),
    "floor": ({"running": "prevention * (1 + time / 50)"}, {"floor": {"S": 0.55}, "margin": 0}),
    "target": ({"running": "prevention * (1 + time / 50)"}, {"final": {"S": [0.5, None]}}),
    "budget": ({"terminal": "-S"}, {"budget": 3.5}),
    "peak": pytest.param({"running": "0.02 * prevention", "peak": "I"}, {}, marks=pytest.mark.slow),
}


@pytest.mark.parametrize(("formulas", "bounds"), CASES.values(), ids=CASES)
def test_it_matches_the_best_of_all_plans(formulas, bounds):
    """Six decisions among three levels, each held for two steps but the last, under a changing input."""
    cost = FormulaCost(EPIDEMIC, **formulas)
    limits = Limits(EPIDEMIC, levels={"prevention": [0, 0.5, 1]}, hold=2, **bounds)
    _, run, scenario = run_of(EPIDEMIC, cost, 11, 1 if "peak" in formulas else 0.3, limits)
    plans = torch.tensor(list(itertools.product([0, 0.5, 1], repeat=6))).double().repeat_interleave(2, 1)[:, :11]

    class Plans(popctrl.Policy):
        def forward(self, x):
            return torch.stack([u := next(columns), 1 - u], -1)

    columns, everything = iter(plans.T), Scenario(EPIDEMIC, cost, 11, replicates=len(plans))
    runs = popctrl.simulation.loop.online_loop(everything, Plans())
    checks = limits.checks(runs.states, runs.controls, everything.state_after(runs))
    is_broken = torch.stack([check.broken().any(-1) for check in checks]).any(0)
    assert bool(is_broken.any()) == bool(bounds)
    assert not limits.violations(run.states, run.controls, scenario.state_after(run))
    assert run.total_cost == pytest.approx(float(runs.costs.sum(1)[~is_broken].min()), rel=1e-9)


def test_a_held_control_under_noise_matches_the_whole_tree():
    """A bad year comes with the chance 0.3. The harvest is held for two years, and the run ends with the stock."""
    model = Equations({"x": 1}, {"h": [0, 1]}, None, {"z": 1}, on_simplex=False, next={"x": "z * (1 - h) * x"})
    model = popctrl.with_noise(model, {"z": "where(uniform < 0.3, 0.5, 1.6)"})
    cost = FormulaCost(model, "-sqrt(h * x)", "-0.5 * x", discount=0.9, until="x < 0.27")

    def to_go(t, x, h):
        if t == 5 or x < 0.27:
            return -0.5 * x * 0.9**t
        return min(
            -(0.9**t) * (h * x) ** 0.5 + sum(p * to_go(t + 1, z * (1 - h) * x, h) for p, z in [(0.3, 0.5), (0.7, 1.6)])
            for h in ([h] if t % 2 else [0, 0.2, 0.45])
        )

    policy, run, _ = run_of(model, cost, 5, 1, Limits(model, levels={"h": [0, 0.2, 0.45]}, hold=2), 400)
    assert policy.predicted_cost == pytest.approx(to_go(0, 1, None), rel=1e-4)
    assert agrees_with_its_runs(policy, run)


@pytest.mark.parametrize("chance", ["population", "shocks", "budget"])
def test_the_prediction_is_the_mean_of_its_runs(chance):
    model = popctrl.SIR(0.9, 0.3, 0.05)
    options = (
        {"population": 10} if chance == "population" else {"disturbance": popctrl.BernoulliDisturbance(model, 0.1)}
    )
    limits = Limits(model, budget=2.5) if chance == "budget" else None
    policy, run, _ = run_of(model, popctrl.InfectionCost(model), 8, 0.3, limits, 400, **options)
    assert agrees_with_its_runs(policy, run)
    assert limits is None or 2.4 < run.controls[..., 0].sum(1).max() <= 2.5 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("sir", 129.09),
        ("fishery", -1.9541),
        ("wolbachia", 0.38473),
        ("tiers", 112),
        ("therapy", -240),
        ("final_size", 0.602),
        ("flatten_curve", 2.67),
        ("cooperation", 6.68),
        ("antibiotics", 80.3666),
    ],
)
def test_the_gallery_at_the_usual_resolution(name, most):
    found = played(f"experiment={name} {QUICK}").results.policies["dp"]
    assert found.total <= most + 1e-9
    assert not found.violations


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best"), [("reed", -3.8954), ("tipping_point", -1.8350), ("cage", 0.49703)])
def test_runs_under_noise_pay_the_optimum(name, best):
    found = played(f"experiment={name} {QUICK} replicates=2000").results.policies["dp"]
    assert found.sections[0].facts["predicted_cost"] == pytest.approx(best, rel=3e-4)
    assert abs(found.total - best) < 3.5 * found.standard_error
