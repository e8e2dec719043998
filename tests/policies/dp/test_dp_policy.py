"""Dynamic programming among the other features: what it refuses, what it says, and what it is never shown."""

import copy
import json
import warnings
from pathlib import Path

import pytest
import torch
from support import Given, played, summary

import popctrl
from popctrl import DynamicProgramming, Equations, FormulaCost, Limits, PopctrlError, PopctrlWarning, Scenario, simulate
from popctrl.core.report_section import Curves, Heatmap

pytestmark = pytest.mark.filterwarnings("ignore:the grid of dynamic programming is coarse")
SIR = popctrl.SIR(0.9, 0.3, 0.05)
COST = popctrl.InfectionCost(SIR)
LINE = Equations({"x": 1}, {"u": [-1, 1]}, None, {"a": 1}, on_simplex=False, next={"x": "a * x + u"})
SQUARES = FormulaCost(LINE, "x^2 + u^2")
SMALL = "horizon=6 baselines=[] comparators=[] policy=dp policy.resolution=0.1"


def small(model=SIR, cost=COST, horizon=6, **options):
    return DynamicProgramming(model, horizon, cost, **{"resolution": 0.1} | options)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("dynamics=age_sir", "up to 3 free states.*policy=mpc"),
        ("experiment=least_peak", "has 4 .S, I, budget left, peak so far"),
        ("limits.change.prevention=0.1", "cannot keep limits.change.prevention.*limits.hold"),
        ("limits.dwell=2", "cannot keep limits.dwell"),
        ("limits.ceiling.I=0.3 limits.risk=0.1", "cannot keep limits.risk"),
        ("limits.ceiling.I=0.3 disturbance=bernoulli", "limits.ceiling.I for certain under shocks. Put a price"),
        ("limits.floor.S=0.3 noise.beta=beta*uniform", "limits.floor.S for certain under noise"),
        ("limits.ceiling.I=0.3 population=10", "for certain under a population of 10"),
        ("limits.final.S=[0.5,0.5]", "narrower than a grid can tell"),
        ("experiment=adversary", "what the adversary will choose"),
        ("feedback=bandit", "needs the cost function"),
        ("policy.resolution=50", "GB.*Lower policy.resolution"),
        ("policy.resolution=0", "policy.resolution"),
        ("policy.ranges={I:[0,1]}", "policy.ranges: is for states off the simplex"),
        ("experiment=fishery policy.ranges={stok:[0,1]}", "stock"),
        ("experiment=fishery policy.ranges={stock:[1,1]}", "policy.ranges.stock"),
    ],
)
def test_it_refuses_with_the_way_out(words, message):
    with pytest.raises(PopctrlError, match=message):
        played(f"{SMALL} {words}")


def test_it_never_sees_the_draws_of_a_run():
    """The same policy serves runs of any seed, and decides alike until their draws have had an effect."""
    line = f"{SMALL} noise.beta=beta*(0.5+uniform) disturbance=uniform policy.resolution=0.3"
    first, second = (played(f"{line} seed={seed}").trajectories["dp"] for seed in (0, 1))
    assert first.sections[0].facts["predicted_cost"] == second.sections[0].facts["predicted_cost"]
    assert first.controls[:, 0].equal(second.controls[:, 0])
    assert not first.states[:, 1].equal(second.states[:, 1])


def test_a_random_cost_is_met_by_its_expectation():
    random = popctrl.RandomCost([FormulaCost(LINE, "(u - 1)^2"), FormulaCost(LINE, "u^2")], [0.25, 0.75])
    run = simulate(Scenario(LINE, random, 6), small(LINE, random))
    assert (run.controls - 0.25).abs().max() < 1e-3


def test_shocks_without_a_law_are_not_read():
    class Late(popctrl.BernoulliDisturbance):
        def forward(self, horizon, rng):
            raise AssertionError("the policy asked for shocks")

    for shocks in (Late(SIR), Given([0.5] * 6, [[0, 1, 0]] * 6), popctrl.ImpulseDisturbance(SIR)):
        with pytest.warns(PopctrlWarning, match="plans as if there were no shocks"):
            assert small(disturbance=shocks).shocks is None


def test_a_users_law_is_checked():
    class Own(Given):
        def shock_law(self):
            return [0.1, 0.2], [[0, 1, 0], [1, 0, 0]], [0.5, 0.6]

    with pytest.raises(PopctrlError, match="chances that sum to 1"):
        small(disturbance=Own([], []))


@pytest.mark.parametrize(
    ("scenario", "options", "message"),
    [
        ({"population": 10**6}, {"population": 10**6}, "takes the population of 1,000,000 as infinite"),
        ({"population": 10}, {}, "was not given the run's `population`"),
        ({"disturbance": popctrl.UniformDisturbance(SIR)}, {}, "was not given the run's `disturbance`"),
        ({}, {"limits": Limits(SIR, ceiling={"I": 0.01})}, "finds no way on its grid to keep the limits"),
        ({}, {"resolution": 0.01}, "is coarse for this problem.*policy.resolution=1"),
    ],
)
def test_it_warns_of_what_it_cannot_plan_for(scenario, options, message):
    with pytest.warns(PopctrlWarning, match=message):
        simulate(Scenario(SIR, COST, 6, **scenario), small(**options))


def test_a_run_that_leaves_the_grid_gets_a_warning_and_ranges_mend_it():
    scenario = Scenario(LINE, SQUARES, 6, hidden_inputs={"a": "where(time < 1, 20, 1)"})
    with pytest.warns(PopctrlWarning, match=r"left the grid .* 83\.3% .*policy.ranges.x"):
        simulate(scenario, small(LINE, SQUARES))
    with warnings.catch_warnings(action="error"):
        run = simulate(scenario, small(LINE, SQUARES, ranges={"x": [-30, 30]}, resolution=0.2))
    assert run.sections[0].facts["share_beyond_grid"] == 0
    assert (run.controls[0, 1:5] == -1).all()


def test_an_error_that_both_grids_share_shows_in_the_run():
    """The cost is 0 at every node of both grids, and 1 at the state of the run."""
    model = Equations({"x": 1}, {"u": [0, 1]}, next={"x": "x + 0 * u"}, on_simplex=False)
    cost = FormulaCost(model, "where(abs(x - 1) < 0.01, 1, 0)")
    with pytest.warns(PopctrlWarning, match="predicts a cost of 1, and its own controls cost 6"):
        simulate(Scenario(model, cost, 6), small(model, cost, ranges={"x": [2, 4]}, resolution=0.01))


def test_a_cost_that_falls_without_end_gets_a_warning():
    model = Equations({"x": 1}, {"u": [0, None]}, next={"x": "x / 2 + u"}, on_simplex=False)
    with pytest.warns(PopctrlWarning, match="holds u at the end of the range"):
        simulate(Scenario(model, cost := FormulaCost(model, "-u"), 3), small(model, cost, 3))


def test_controls_at_which_the_cost_is_not_finite_are_ruled_out_and_counted():
    cost = FormulaCost(LINE, "x - log(x) + 0 * sqrt(0.5 - u)")
    run = simulate(Scenario(LINE, cost, 4), small(LINE, cost, 4))
    assert run.total_cost == pytest.approx(4, abs=1e-3)
    assert "ruled out" in run.sections[0].remarks[-1]
    with pytest.raises(PopctrlError, match="finds no control"):
        small(LINE, FormulaCost(LINE, "log(-x)")).act([1.0])


@pytest.mark.parametrize("guarded", [False, True])
def test_a_resumed_run_is_the_unbroken_one(guarded):
    shocks, limits = popctrl.BernoulliDisturbance(SIR, 0.1), Limits(SIR, hold=2, budget=2)
    scenario, saved = Scenario(SIR, COST, 6, disturbance=shocks, limits=limits, replicates=3), []

    def make():
        policy = small(limits=limits, disturbance=shocks, resolution=0.2)
        return popctrl.Guarded(SIR, 6, [policy, popctrl.Planner(SIR, 6, limits=limits)], limits) if guarded else policy

    whole = simulate(scenario, first := make(), [lambda _: saved.append(copy.deepcopy(first.state_dict()))])
    assert whole.sections[0].member == "expert 1" * guarded
    for steps in (2, 3):
        (second := make()).load_state_dict(saved[steps - 1])
        again = simulate(scenario, second, resume=whole[:steps])
        assert again.controls.equal(whole.controls)
        assert again.sections == whole.sections


def test_a_replicate_decides_alike_in_any_batch_and_precision():
    shocks = popctrl.BernoulliDisturbance(SIR, 0.1, 0.5)
    alone, among = (
        simulate(Scenario(SIR, COST, 6, disturbance=shocks, replicates=n), small(disturbance=shocks)) for n in (1, 5)
    )
    assert alone.controls.equal(among.controls[:1])
    model, cost = copy.deepcopy((SIR, COST))
    single = small(model, cost, disturbance=shocks).float().act(torch.tensor([0.9, 0.1, 0]))
    assert single.dtype == torch.float32
    assert torch.allclose(single.double(), alone.controls[0, 0], atol=0.02)


def test_a_noisy_model_in_python_is_solved_like_its_formulas():
    class Line(popctrl.Dynamics):
        state_names, control_names, on_simplex, initial_state = ("x",), ("u",), False, (1,)

        def __init__(self):
            super().__init__()
            self.a, self.control_set = 1.0, popctrl.Dials([-1], [1])

        def forward(self, x, u):
            return float(self.a) * x + u

    found = []
    for model in (popctrl.with_noise(each, {"a": "2 * uniform"}) for each in (Line(), LINE)):
        (policy := small(model, FormulaCost(model, "x^2 + u^2"), 3)).act([1.0])
        found.append(policy.predicted_cost)
    assert found[0] == pytest.approx(found[1], rel=1e-9)


def test_an_edit_of_the_model_counts_in_the_next_run():
    model = popctrl.SIR(0.9, 0.3)
    policy, scenario = small(model), Scenario(model, COST, 6)
    simulate(scenario, policy)
    before, model.beta = policy.predicted_cost, 0.1
    assert simulate(scenario, policy).total_cost == pytest.approx(policy.predicted_cost, rel=0.05)
    assert policy.predicted_cost < before / 2


def test_behind_reports_it_says_that_it_acts_on_an_estimate():
    with pytest.warns(PopctrlWarning, match="takes the estimated state for the true one"):
        assert played(f"{SMALL} observation=reports").trajectories["dp"].sections


def test_a_baseline_has_its_facts_and_its_map_in_the_folder(cli):
    baseline = "baselines=[{dp:{resolution:0.1,label:grid}}]"
    said = cli(f"experiment=fishery horizon=6 policy=idle {baseline} comparators=[] hydra.run.dir=run").out
    stored = summary("run")["policies"]["grid"]
    facts = stored["sections"][0]["facts"]
    assert facts["predicted_cost"] == pytest.approx(stored["total_cost"], abs=max(facts["grid_error"], 1e-4))
    assert "predicted cost" in said
    assert 'alt="policy_grid"' in Path("run/report.html").read_text()
    curves, _ = json.loads(Path("run/policies/grid.json").read_text())["sections"][0]["panels"]
    first = popctrl.load_run("run").trajectories["grid"].controls[0, 0, 0]
    assert curves["x"]["points"][-1] == 1
    assert curves["lines"]["at step 1"][-1] == pytest.approx(float(first), abs=0.03)


@pytest.mark.parametrize(
    ("words", "kinds", "title"),
    [
        ("experiment=wolbachia", [Curves, Heatmap], ""),
        ("experiment=tiers horizon=21", [Heatmap] * 3, "at step 15"),
        ("experiment=final_size policy.resolution=0.3", [Heatmap] * 3, "at step 5, with budget left = "),
        ("experiment=therapy horizon=1", [Heatmap], "at step 1"),
    ],
)
def test_the_map_suits_the_number_of_states(words, kinds, title):
    panels = played(f"{SMALL} {words}").trajectories["dp"].sections[0].panels
    assert list(map(type, panels)) == kinds
    assert panels[-1].title.startswith(title)
    assert panels[-1].categories == ["closures", "masks", "open"] * ("tiers" in words)
    assert any(value is not None for row in panels[-1].values for value in row)
