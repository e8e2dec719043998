"""Finite populations of whole individuals."""

import numpy as np
import pytest
from scipy import stats
from support import Given, close, played, reports_of, shipped, summary, tensor

import popctrl
from popctrl.dynamics.routes import Routes

SIR = popctrl.SIR(0.4, 0.2, 0.1)
pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def constant(dynamics=SIR, steps=2, control="idle", **options):
    scenario = popctrl.Scenario(dynamics, popctrl.FormulaCost(dynamics, "0"), steps, **options)
    return popctrl.simulate(scenario, popctrl.ConstantPolicy(dynamics, control))


def assert_binomial(counts, trials, chance):
    expected = len(counts) * stats.binom.pmf(np.arange(trials + 1), trials, chance)
    seen, is_common = np.bincount(counts.round().long(), minlength=trials + 1), expected > 5
    merged = [[*part[is_common], part[~is_common].sum()] for part in (seen, expected)]
    assert stats.chisquare(*merged).pvalue > 1e-3


def test_reports_of_individuals_are_binomial():
    assert_binomial(100 * reports_of(SIR, 1, 100, 4000, new=["I"], reporting=0.5)[1][:, 0, 0], 90, 0.5 * 0.4 * 0.1)


def test_flows_are_binomial():
    model = popctrl.SIR(0.4, 0.2, 0)
    after = 100 * constant(model, initial_state=[0.7, 0.3, 0], population=100, replicates=4000).states
    close(after, after.round(), 1e-9)
    assert_binomial(70 - after[:, 1, 0], 70, 0.4 * 0.3)
    assert_binomial(after[:, 1, 2], 30, 0.2)


def test_a_model_without_flows_is_resampled():
    game, start = shipped("rps"), tensor([0.5, 0.3, 0.2])
    run = constant(game, control="uniform", initial_state=start, population=50, replicates=4000)
    for counts, share in zip(50 * run.states[:, 1].T, game(start, run.controls[0, 0]), strict=True):
        assert_binomial(counts, 50, float(share))


def test_a_shock_replaces_individuals():
    calm, shock = popctrl.SIR(0, 0, 0), Given([0.25, 0], [[0, 1, 0]] * 2)
    run = constant(calm, initial_state=[1, 0, 0], disturbance=shock, population=40, replicates=4000)
    assert_binomial(40 * run.states[:, 1, 1], 40, 0.25)


@pytest.mark.parametrize("name", ["sir", "seir_vaccination", "age_sir", "simplex_lds", "replicator"])
def test_many_individuals_follow_the_model(name):
    model = shipped(name)
    close(*(constant(model, 15, "uniform", population=size).states for size in (10**12, None)), 3e-5)


def test_the_flows_of_equations_are_read_off_their_terms():
    equations = {"S": "-b * S * I + m * I - u * S", "I": "b * S * I - m * I", "V": "u * S"}
    model = popctrl.Equations({"S": 0.9, "I": 0.1, "V": 0}, {"u": [0, 0.1]}, equations, {"b": 0.5, "m": 0.1})
    routes = Routes.of(model)
    assert sorted(zip(routes.sources, routes.targets, strict=True)) == [(0, 1), (0, 2), (1, 0)]
    assert constant(model, 20, population=200, replicates=20).states[..., 2].max() == 0


def test_flows_that_do_not_add_up_are_refused():
    class Wrong(popctrl.SIR):
        def flows(self, x, u):
            return {("S", "I"): 0.1 * x[..., 0]}

    for use in (popctrl.check_dynamics, lambda model: constant(model, population=100)):
        with pytest.raises(popctrl.PopctrlError, match=r"but forward\(\) gives"):
            use(Wrong())


def test_policies_meet_the_same_draws_and_a_replicate_stands_alone():
    one, near = (constant(SIR, 30, [u, 1 - u], population=1000, replicates=50).states for u in (0.2, 0.21))
    assert (one - near)[:, -1, 1].std() < 0.4 * (one - near.roll(1, 0))[:, -1, 1].std()
    assert constant(SIR, 30, [0.2, 0.8], population=1000, replicates=3).states.equal(one[:3])


def test_a_run_says_what_its_regret_means(cli):
    line = "horizon=10 replicates=3 limits.ceiling.I=0.2 comparators=[constant]"
    said = cli(f"{line} population=1e3 figures=false tensorboard=false hydra.run.dir=run").out
    assert "variation of 1,000 individuals" in said
    assert "no_prevention rose above the ceiling on I in 3 of 3" in said
    many = played(f"{line} baselines=[]").comparators["constant"]
    close(summary("run")["comparators"]["constant"]["total_cost"], many.total_cost, 1e-9)


def test_arrivals_that_differ_from_the_flows_get_a_warning(recwarn):
    class Halved(popctrl.SIR):
        def arrivals(self, x, u):
            return super().arrivals(x, u) * tensor([1, 0.5, 1])

    for model, state, warns in ((SIR, "I", False), (Halved(), "R", False), (Halved(), "I", True)):
        recwarn.clear()
        constant(model, population=1000, observation=popctrl.Reports(new=[state]))
        assert any("ignores its arrivals" in str(each.message) for each in recwarn) == warns


def _generations():
    gain = {"g": "(1.1 + u) * A / ((1.1 + u) * A + B) - A"}
    return popctrl.Equations({"A": 0.9, "B": 0.1}, {"u": [0, 1]}, {"A": "g", "B": "-g"}, definitions=gain)


def _passing_through():
    flows = {"A": "-A", "B": "A - 0.9 * B", "C": "0.9 * B"}
    return popctrl.Equations({"A": 1, "B": 0, "C": 0}, {"u": [0, 1]}, flows, method="rk4")


def _reversed_by_an_input():
    model = popctrl.Equations({"A": 0.5, "B": 0.5}, {"u": [0, 1]}, {"A": "-m * A * B", "B": "m * A * B"}, {"m": 0.3})
    return popctrl.with_inputs(model, {"m": "0.3 - 0.2 * time"})


@pytest.mark.parametrize("make", [_generations, _passing_through, _reversed_by_an_input])
def test_a_finite_population_draws_around_the_models_own_next_state(make):
    model = make()
    cost, policy = popctrl.FormulaCost(model, "A"), popctrl.ConstantPolicy(model, "idle")
    exact, drawn = (
        popctrl.simulate(popctrl.Scenario(model, cost, 5, population=size, replicates=25), policy).states
        for size in (None, 1_000_000)
    )
    close(drawn.mean(0), exact[0], 5e-4)
    assert (drawn[:, 1:].std(0) > 1e-5).all()


def test_a_map_in_a_small_population_has_the_mean_and_the_variance_of_a_new_generation():
    model = _generations()
    scenario = popctrl.Scenario(model, popctrl.FormulaCost(model, "A"), 2, population=100, replicates=4000)
    shares, mean = popctrl.simulate(scenario, popctrl.ConstantPolicy(model, "idle")).states[:, 1, 0], 0.99 / 1.09
    close(shares.mean(), mean, 0.002)
    close(shares.var(), mean * (1 - mean) / 100, 0, rtol=0.1)
