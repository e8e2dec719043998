"""Tuning a rule: what it finds, what it may know, and how it meets limits, other policies and stopped runs."""

import copy
import re
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from support import ROOT, Given, close, summary

import popctrl
from popctrl import SIR, FormulaCost, Limits, PopctrlError, PopctrlWarning, Reports, Rule, Scenario, simulate
from popctrl.core import randomness
from popctrl.simulation.tuning import rules, trials
from popctrl.simulation.tuning.scenario import SEARCH_SEED, TuningScenario
from popctrl.simulation.tuning.search import allowed_share

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
ALARM = {"prevention": "where(reported_I > high, 0.8, 0)"}


def gauge(z=1.0, noise=None):
    """A model whose next state is z u, so that the best constant control has a closed form."""
    model = popctrl.Equations({"x": 0}, {"u": [0, 4]}, next={"x": "z * u"}, parameters={"z": z}, on_simplex=False)
    return popctrl.with_noise(model, noise and {"z": noise})


def tuned(model, cost, span=(0, 4), believed=None, rule_options=(), steps=2, **options):
    """Return the rule u = k after a run."""
    rule = Rule(believed or model, {"u": "k"}, tune={"k": span}, limits=options.get("limits"), **dict(rule_options))
    simulate(Scenario(model, FormulaCost(model, **cost), steps, **options), rule)
    return rule


def k_of(*arguments, **options):
    return tuned(*arguments, **options).parameter_values["k"]


AT_ONE = {"terminal": "(x - 1)^2"}


def test_without_chance_it_finds_the_closed_form_on_the_rules_own_model():
    assert k_of(gauge(0.8), AT_ONE) == 1.25
    assert k_of(gauge(0.8), AT_ONE, believed=gauge(2.5)) == 0.4
    assert k_of(gauge(0.8), AT_ONE, hidden_inputs={"z": 2}) == 1.25
    assert k_of(popctrl.with_inputs(gauge(0.8), {"z": 2}), AT_ONE) == 0.5


@pytest.mark.slow
def test_under_noise_and_under_a_prior_it_minimises_the_expected_cost():
    best = np.exp(-1.5 * 0.4**2)  # E z / E z^2 of a lognormal z
    assert k_of(gauge(noise="exp(0.4 * normal)"), AT_ONE) == pytest.approx(best, rel=0.05)
    doubts = {"estimator": popctrl.KalmanFilter(gauge(), unknown={"z": 0.4})}
    assert k_of(gauge(), AT_ONE, rule_options=doubts) == pytest.approx(best, rel=0.05)


def test_the_priors_of_a_start_a_drift_and_the_share_reported_are_drawn():
    model, reports = SIR(), Reports(levels=["I"], reporting=0.1)
    unknown = {"I": 0.2, "reporting": 0.3, "beta": 0.1}
    doubts = popctrl.KalmanFilter(
        model, reports, unknown=unknown, drift=["beta"], drift_size=0.02, start=[0.99, 0.01, 0]
    )
    run = Scenario(model, FormulaCost(model, "I"), 26, observation=reports)
    drawn = TuningScenario.of(run, model, None, doubts, SEARCH_SEED, 1000)
    beta, start = drawn.parameters_by_step()["beta"].log(), drawn.initial_state
    logs = [(start[:, 1] / start[:, 0]).log(), drawn.observation_model.reporting[:, 0].log(), beta[:, 0]]
    close([each.mean().exp() for each in logs], [1 / 99, 0.1, 0.5], 0, 0.03)
    close([each.std() for each in (*logs, beta[:, 25] - beta[:, 0])], [0.2, 0.3, 0.1, 0.1], 0, 0.08)


@pytest.mark.parametrize("population", [None, 10**9])
def test_a_doubted_strength_acts_on_the_states_and_on_their_reports(population):
    model, reports = SIR(), Reports(new=["I"])
    run = Scenario(model, FormulaCost(model, "prevention"), 2, observation=reports, population=population)
    doubts = popctrl.KalmanFilter(model, reports, unknown={"prevention": 0.3})
    drawn = TuningScenario.of(run, model, None, doubts, SEARCH_SEED, 20)
    rule = Rule(model, {"prevention": "where(time == 0, 0.5, reported_I)"}, observation=reports)
    played, strength = simulate(drawn, rule), drawn.parameters_by_step()["_strengths"][:, 0, 0]
    weak = strength < 1
    infected = 0.5 * 0.9 * 0.1 * (1 - 0.5 * strength[weak])
    assert 5 < len(infected) < 15
    close(played.controls[weak, 1, 0], infected, 3e-5)
    close(played.states[weak, 1, 0], 0.9 - infected, 3e-5)
    close(played.costs[:, 0], [0.5] * 20, 0)


def test_it_finds_a_narrow_optimum_that_no_gradient_leads_to():
    assert 2.9 < k_of(gauge(), {"terminal": "x^2 - 20 * (abs(x - 2.92) < 0.02)"}) < 2.905


@pytest.mark.parametrize(
    ("settings", "cost", "best"),
    [
        ({"ceiling": {"x": 2}}, "-u", 1.98),
        ({"ceiling": {"x": 2}, "margin": 0.25}, "-u", 1.5),
        ({"final": {"x": [0.7, None]}}, "u", 0.7),
        ({"upper": {"u": 1}, "ceiling": {"x": 2}}, "(u - 0.5)^2", 0.5),
    ],
)
def test_it_heeds_the_limits_on_states(settings, cost, best):
    limits = Limits(gauge(), **settings)
    assert k_of(gauge(), {"running": cost}, limits=limits) == pytest.approx(best, abs=0.0011)


@pytest.mark.parametrize("risk", [pytest.param(0.02, marks=pytest.mark.slow), 0.2])
def test_the_true_chance_of_passing_a_floor_is_just_under_the_risk(risk):
    model = gauge(noise="exp(0.3 * normal)")
    limits = Limits(model, floor={"x": 1}, risk=risk, margin=0)
    k = k_of(model, {"running": "u"}, limits=limits, initial_state=[5])
    assert 0.6 * risk < stats.norm.cdf(-np.log(k) / 0.3) <= risk


@pytest.mark.slow
def test_the_validation_corrects_a_search_on_too_few_draws():
    """On 2 draws, the cheapest rule that keeps the ceiling in both passes it with a chance of a third on average."""
    model = gauge(noise="exp(0.3 * normal)")
    limits = Limits(model, ceiling={"x": 1}, risk=0.05, margin=0)
    k = k_of(model, {"running": "-u"}, limits=limits, rule_options={"draws": 2})
    assert 0.01 < stats.norm.sf(-np.log(k) / 0.3) <= 0.05


@pytest.mark.parametrize(("risk", "draws"), [(0.05, 1000), (0.2, 64), (0.01, 1000)])
def test_the_allowed_share_is_that_of_the_exact_binomial_test(risk, draws):
    def bound(count):
        return stats.binomtest(count, draws, alternative="less").proportion_ci(0.95).high

    count = round(allowed_share(risk, draws) * draws)
    assert bound(count) <= risk < bound(count + 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"span": (0, 0.5)}, "k = 0.5 lies on the edge of its range"),
        ({"span": (2, 4), "limits": Limits(gauge(), ceiling={"x": 1})}, "no parameters that keep limits.ceiling.x"),
        ({"span": (5, 6)}, "k changes nothing across its range"),
        ({"rule_options": {"draws": 9}}, "policy.draws has no effect"),
    ],
)
def test_a_doubtful_result_gets_a_warning(options, message):
    with pytest.warns(PopctrlWarning, match=message):
        tuned(gauge(), AT_ONE, **options)


def test_a_sound_result_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        tuned(gauge(), AT_ONE)


@pytest.mark.slow
def test_a_candidate_whose_run_fails_is_left_out_with_a_note():
    scenario = Scenario(gauge(), FormulaCost(gauge(), **AT_ONE), 2)
    rule = Rule(gauge(), {"u": "sqrt(k)"}, tune={"k": [-0.1, 3]})
    with pytest.warns(PopctrlWarning, match=r"left out \d+ candidates.*With k = -0.*is nan"):
        simulate(scenario, rule)
    assert rule.parameter_values == {"k": 1}
    with pytest.raises(PopctrlError, match="policy.tune: found no values under which the runs succeed.*is nan"):
        simulate(scenario, Rule(gauge(), {"u": "sqrt(k)"}, tune={"k": [-2, -1]}))


def everything_random(seed, replicates=2):
    """A short run with noise, shocks, random costs, individuals and noisy reports, and its rule."""
    model, reports = popctrl.with_noise(SIR(), {"beta": "beta * exp(0.1 * normal)"}), Reports(levels=["I"], error=0.01)
    cost = popctrl.RandomCost([FormulaCost(model, "30 * I^2 + prevention"), FormulaCost(model, "I + prevention")])
    shocks = popctrl.DirichletDisturbance(model, 0.02)
    options = {"population": 500, "observation": reports, "disturbance": shocks, "replicates": replicates, "seed": seed}
    return Scenario(model, cost, 3, **options), Rule(
        model, ALARM, observation=reports, tune={"high": [0, 0.3]}, draws=4
    )


def streams_shared_with_tuning(seed, monkeypatch):
    """Return the purposes of the run's random streams that tuning has opened too, and the tuned values."""
    opened, generator = [], randomness._generator

    def recorded(seed, purpose, replicate=0):
        opened.append((generator(seed, purpose, replicate).bit_generator.state["state"]["state"], purpose))
        return generator(seed, purpose, replicate)

    with monkeypatch.context() as patch:
        patch.setattr(randomness, "_generator", recorded)
        scenario, rule = everything_random(seed)
        simulate(scenario, popctrl.ConstantPolicy(scenario.dynamics))
        kinds = ("noise normal beta", "disturbance", "cost", "individuals", "reports")
        of_run = {state: purpose for state, purpose in opened if purpose in kinds}
        assert set(of_run.values()) == set(kinds)
        opened.clear()
        rules.tune_rules(scenario, rule, popctrl.simulation.loop.online_loop)
    assert {purpose for _, purpose in opened} >= set(kinds)
    return {of_run[state] for state, _ in opened if state in of_run}, rule.parameter_values


def test_tuning_never_sees_the_draws_that_judge_it(monkeypatch):
    """The seeds 0, 1 and 2 are the numbers of tuning's own. The last part shows that this test can fail."""
    found = [streams_shared_with_tuning(seed, monkeypatch) for seed in (0, 1, 2, 2**130)]
    assert [shared for shared, _ in found] == [set()] * 4
    assert all(values == found[0][1] for _, values in found)
    monkeypatch.setattr(randomness, "_PRIVATE_POOL", randomness._POOL)
    assert len(streams_shared_with_tuning(0, monkeypatch)[0]) == 5


def test_tuning_reads_none_of_the_runs_own_draws():
    scenario, rule = everything_random(0)
    tune = partial(rules.tune_rules, scenario, rule, popctrl.simulation.loop.online_loop)
    tune()
    before = rule.tuned
    for name in ("noise", "gamma", "inflow", "cost_weights", "initial_state"):
        scenario.get_buffer(name).fill_(torch.nan)
    tune()
    assert rule.tuned == before
    assert rule.tuned is not before


@pytest.mark.slow
def test_shocks_that_are_one_given_sequence_are_kept_from_tuning():
    with pytest.warns(PopctrlWarning, match="tuned without the shocks of Given"):
        assert k_of(gauge(), AT_ONE, disturbance=Given([1, 1], [[0], [0.5]])) == 1
    assert k_of(gauge(), AT_ONE, disturbance=Given([1, 1], [[0.5], [0.5]])) == 0.5  # which holds no news of the future


def test_candidates_meet_common_random_numbers_and_the_runs_of_a_plain_rule():
    scenario, rule = everything_random(0)
    drawn = TuningScenario.of(scenario, rule.dynamics, scenario.disturbance, None, SEARCH_SEED, 5)
    candidates = [(0.05,), (0.1,), (0.2,)]
    outcomes = trials.Trials(drawn, 4, rule, None, popctrl.simulation.loop.online_loop)(candidates)
    plain = scenario.rebuilt(seed=SEARCH_SEED, replicates=4)
    for (high,), outcome in zip(candidates, outcomes, strict=True):
        run = simulate(plain, Rule(rule.dynamics, ALARM, {"high": high}, observation=scenario.watch.reports))
        close(outcome.costs, run.costs.sum(-1), 1e-12)
    assert len({outcome.cost for outcome in outcomes}) > 1


@pytest.mark.slow
def test_behind_an_estimator_it_is_tuned_on_the_estimates():
    model, reports = SIR(), Reports(levels=["I"], delay=1)
    rule = Rule(model, {"prevention": "k * I"}, tune={"k": [0, 5]})
    scenario = Scenario(model, FormulaCost(model, "prevention^2 + 5 * I"), 4, observation=reports)
    filtering = popctrl.KalmanFilter(model, reports, members=20, noise=0.01, shocks=0.3)
    run = simulate(scenario, popctrl.Estimated(rule, filtering))
    assert rule.tuned.summary.facts["expected_cost"] == pytest.approx(run.total_cost, rel=1e-9)
    seen = simulate(scenario.rebuilt(observation=None), Rule(model, {"prevention": "k * I"}, rule.parameter_values))
    assert seen.total_cost != pytest.approx(run.total_cost, rel=1e-7)


def test_a_resumed_run_keeps_its_rule(monkeypatch):
    (scenario, rule), twin, stops = everything_random(0), everything_random(0)[1], []
    whole = simulate(scenario, rule, [lambda so_far: stops.append(copy.deepcopy((so_far, rule.state_dict())))])
    monkeypatch.setattr(rules, "_tuned", None)
    twin.load_state_dict(stops[0][1])
    resumed = simulate(scenario, twin, resume=stops[0][0])
    assert resumed.controls.equal(whole.controls)
    assert resumed.sections == whole.sections


@pytest.mark.slow
def test_a_stopped_experiment_goes_on_from_its_checkpoint_without_tuning_again(tmp_path, monkeypatch):
    def experiment():
        scenario, rule = everything_random(0)
        return popctrl.Experiment(scenario, {"rule": rule}, [], figures=False, tensorboard=False, checkpoint_seconds=0)

    def stop_at_the_second_step(rule, step):
        if rule.tuned is not None and rule.steps_seen == 1:
            raise KeyboardInterrupt
        observe(rule, step)

    whole, observe = experiment().play(), Rule.observe
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Rule, "observe", stop_at_the_second_step)
        patch.setattr("popctrl.experiments.runner._SAVING_SHARE", 1e9)
        experiment().run(tmp_path / "run")
    monkeypatch.setattr(rules, "_tuned", None)
    resumed = experiment().run(tmp_path / "run")
    assert resumed.results.policies["rule"].sections == whole.results.policies["rule"].sections
    close(resumed.trajectories["rule"].controls, whole.trajectories["rule"].controls, 0)


def test_the_reported_overrides_play_the_very_rule(cli, blank_figures):
    line = "experiment=fishery policy=presets/escapement horizon=10 comparators=[] baselines=[]"
    said = cli(f"{line} hydra.run.dir=tuned").out
    e = summary("tuned")["policies"]["escapement"]["parameters"]["e"]
    assert f"harvest = max(0, 1 - {e} / stock)" in said
    assert "the cost around the tuned values" in said
    assert Path("tuned/figures/policy_escapement.png").exists()
    overrides = re.search(r"policy\.tune=null\s+\S+", said)[0]
    cli(f"{line} {overrides} figures=false hydra.run.dir=again")
    first, second = (popctrl.load_run(folder).trajectories["escapement"] for folder in ("tuned", "again"))
    assert second.controls.equal(first.controls)


def test_a_guards_expert_is_tuned_as_if_it_played_alone():
    rule = Rule(gauge(0.8), {"u": "k"}, tune={"k": [0, 4]})
    guard = popctrl.Guarded(gauge(0.8), 2, [rule, popctrl.ConstantPolicy(gauge(0.8))])
    run = simulate(Scenario(gauge(0.8), FormulaCost(gauge(0.8), **AT_ONE), 2), guard)
    assert (run.sections[-1].member, run.sections[-1].parameters) == ("expert 1", {"k": 1.25})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Rule(gauge(), {"u": "k"}, tune={"k": 1}), "tune.k: got 1; give the range"),
        (lambda: Rule(gauge(), {"u": "k"}, tune={"k": [1, 1]}), "the first end must lie below"),
        (lambda: Rule(gauge(), {"u": "1"}, tune={"k": [0, 1]}), "tune.k: no formula of the rule uses it"),
        (lambda: Rule(gauge(), {"u": "k"}, tune={"k": [0, 1]}).act([0]), "has not been tuned yet"),
        (lambda: tuned(gauge(), AT_ONE, feedback="bandit"), "needs the cost function"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(PopctrlError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(("experiment", "best"), [("reed", -3.840), ("tipping_point", -1.701)])
def test_tuned_escapement_is_within_half_a_percent_of_the_best_rule(experiment, best):
    words = [f"experiment={experiment}", "policy=presets/escapement", "comparators=[]", "baselines=[]"]
    e = popctrl.compose(words).play().results.policies["escapement"].parameters["e"]
    rng, x, total = np.random.default_rng(0), np.ones(400_000), 0.0
    for t in range(40):
        left, normal = np.minimum(x, e), rng.standard_normal(len(x))
        total -= 0.95**t * (x - left).mean()
        is_reed = experiment == "reed"
        x = (
            2 * left / (1 + left) * np.exp(0.3 * normal)
            if is_reed
            else left**4 / (left**4 + 0.0625) * np.exp(0.2 * normal)
        )
    assert total <= 0.995 * best


@pytest.mark.slow
def test_the_tuned_therapy_lasts_at_least_112_weeks():
    line = "experiment=therapy policy=presets/adaptive_therapy policy.tune.low=[0.1,0.5] comparators=[] baselines=[]"
    assert popctrl.compose(line.split()).play().trajectories["adaptive_therapy"].total_cost <= -112


def test_a_parameter_that_the_tuned_rule_never_reaches_gets_a_warning():
    model = gauge()
    rule = Rule(model, {"u": "where(k > 3, 0, 1)"}, tune={"k": [0, 4]})
    with pytest.warns(PopctrlWarning, match="k changes nothing from its tuned value, .*, to 0"):
        simulate(Scenario(model, FormulaCost(model, **AT_ONE), 2), rule)


@pytest.mark.parametrize(("span", "is_kept"), [((0, 4), True), ((2, 4), False)])
def test_only_a_rule_that_keeps_the_risk_is_said_to(span, is_kept):
    model = gauge(noise="z * exp(0.1 * normal)")
    limits = Limits(model, ceiling={"x": 1}, risk=0.2)
    (how,) = tuned(model, AT_ONE, span, rule_options={"draws": 32}, limits=limits).tuned.summary.remarks
    assert ("confidence that the chance is at most 20%" in how, "risk is not kept" in how) == (is_kept, not is_kept)


def test_a_stored_tuning_opens_with_its_table_and_its_figure():
    run = popctrl.load_run(ROOT / "tests" / "format_1_tuned_rule" / "run")
    entry, sections = run.results.policies["escapement"], run.trajectories["escapement"].sections
    (table,) = [section for section in entry.sections if section.rows]
    assert table.header[0] == "parameter" and ["e", repr(entry.parameters["e"]), entry.total, "tuned"] in table.rows
    assert any(section.panels for section in sections)
