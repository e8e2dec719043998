"""Finite populations, and the reports of a run."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import Given, close, played, shipped, summary, tensor

import popctrl
from popctrl.dynamics.routes import Routes

SIR = popctrl.SIR(0.4, 0.2, 0.1)
COST = popctrl.InfectionCost(SIR)
pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def constant(dynamics=SIR, steps=2, control="idle", **options):
    scenario = popctrl.Scenario(dynamics, popctrl.FormulaCost(dynamics, "0"), steps, **options)
    return popctrl.simulate(scenario, popctrl.ConstantPolicy(dynamics, control))


def assert_binomial(counts, trials, chance):
    expected = len(counts) * stats.binom.pmf(np.arange(trials + 1), trials, chance)
    seen, is_common = np.bincount(counts.round().long(), minlength=trials + 1), expected > 5
    merged = [[*part[is_common], part[~is_common].sum()] for part in (seen, expected)]
    assert stats.chisquare(*merged).pvalue > 1e-3


def test_flows_are_binomial():
    after = (
        100 * constant(popctrl.SIR(0.4, 0.2, 0), initial_state=[0.7, 0.3, 0], population=100, replicates=4000).states
    )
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


def test_policies_meet_the_same_luck_and_a_replicate_stands_alone():
    one, near = (constant(SIR, 30, [u, 1 - u], population=1000, replicates=50).states for u in (0.2, 0.21))
    assert (one - near)[:, -1, 1].std() < 0.4 * (one - near.roll(1, 0))[:, -1, 1].std()
    assert constant(SIR, 30, [0.2, 0.8], population=1000, replicates=3).states.equal(one[:3])


def test_a_run_says_what_its_regret_means(cli):
    said = cli("population=1e3 horizon=10 replicates=3 figures=false limits.ceiling.I=0.2 hydra.run.dir=run").out
    assert "the luck of 1,000 individuals" in said and "no_prevention passed the ceiling on I in 3 of 3" in said
    many = played("horizon=10 replicates=3 limits.ceiling.I=0.2").comparators["constant"]
    close(summary("run")["comparators"]["constant"]["total_cost"], many.total_cost, 1e-9)


class Reader(popctrl.Policy):
    reads_state = False

    def reset(self, x):
        super().reset(x)
        self.steps = []

    def forward(self, x):
        return tensor([0, 1]).expand(len(x), 2)

    def observe(self, step):
        self.steps.append(step)


def reports(steps, population=None, replicates=1, **settings):
    options = {"population": population, "replicates": replicates, "observation": popctrl.Reports(**settings)}
    run = popctrl.simulate(popctrl.Scenario(SIR, COST, steps, **options), reader := Reader())
    return run, torch.stack([step.report.values for step in reader.steps], 1)


def test_reports_are_late_and_partial():
    run, values = reports(9, new=["I"], levels=["R"], reporting={"I": 0.5}, delay={"I": 2.25, "R": 1})
    x = run.states[0]
    new = 0.5 * 0.4 * x[:, 0] * x[:, 1]
    close(values[0, 1:, 0], x[1:, 2], 1e-15)
    close(values[0, 3:, 1], 0.75 * new[1:-2] + 0.25 * new[:-3], 1e-15)
    assert values[0, :3, 1].isnan().all() and values[0, 0, 0].isnan()


def test_reports_of_individuals_scatter():
    assert_binomial(100 * reports(1, 100, 4000, new=["I"], reporting=0.5)[1][:, 0, 0], 90, 0.5 * 0.4 * 0.1)
    spread = reports(1, None, 4000, new=["I"], dispersion=0.1)[1] / 0.036
    assert (float(spread.mean()), float(spread.var())) == pytest.approx((1, 0.1), rel=0.08)


def test_a_policy_that_reads_the_state_needs_an_estimator():
    with pytest.raises(popctrl.PopctrlError, match="Put an estimator in front"):
        popctrl.simulate(popctrl.Scenario(SIR, COST, 5, observation=popctrl.Reports()), popctrl.Planner(SIR, 5))


@pytest.mark.parametrize("make", [popctrl.Planner, popctrl.GPCSimplex])
def test_the_hidden_state_changes_no_control(make):
    """Shocks move people between S and R. The model has no infection, so no report of I shows that."""
    model, seen = popctrl.SIR(0, 0.1, 0.05), popctrl.Reports(levels=["I"], reporting=0.5, delay=2)
    cost = popctrl.FormulaCost(model, "(prevention - S)^2")

    def run(w, observation):
        shocks = Given([0.2] * 12, [w] * 12)
        scenario = popctrl.Scenario(model, cost, 12, disturbance=shocks, observation=observation)
        return popctrl.simulate(scenario, popctrl.Estimated(make(model, 12), popctrl.KalmanFilter(model, observation)))

    one, other = run([1, 0, 0], seen), run([0, 0, 1], seen)
    assert one.controls.equal(other.controls) and (one.states - other.states).abs().max() > 0.5
    assert not run([1, 0, 0], None).controls.allclose(run([0, 0, 1], None).controls)
