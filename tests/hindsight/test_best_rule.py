"""The best rule in hindsight, against a scan in NumPy and against the same rule as a policy."""

import numpy as np
import pytest
from support import ROOT, close, played, suggested, summary

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.reporting.tables.summary import results_tables

ESCAPEMENT = {"harvest": "max(0, 1 - e / stock)"}


def scenario_of(line):
    return popctrl.compose(f"{line} policy=idle".split()).scenario


def best_rule(scenario, controls, tune, runs=()):
    return popctrl.best_in_hindsight(scenario, [popctrl.BestRule(scenario, controls, tune=tune)], played=runs)["rule"]


def escapement_totals(e, growth):
    """Return the total of each escapement `e` under one sequence of factors on the growth."""
    x, total = np.ones_like(e), 0
    for t, z in enumerate(growth):
        left = np.minimum(x, e)
        x, total = z * left**4 / (left**4 + 0.0625), total - 0.95**t * (x - left)
    return total


def test_it_finds_each_replicates_own_best_escapement():
    scenario = scenario_of("experiment=tipping_point horizon=15 replicates=3")
    with taking_notes(said := []):
        best = best_rule(scenario, ESCAPEMENT, {"e": [0, 1]})
    assert "left out 1 candidate that ended in an error" in said[-1].text  # e = 0 empties the sea
    assert best.trajectory.search == "sampled"
    for k, growth in enumerate(np.exp(0.2 * scenario.noise[..., 0].numpy())):
        total = float(best.trajectory.costs[k].sum())
        assert total == pytest.approx(escapement_totals(best.parameters[k].numpy(), growth)[0], abs=1e-12)
        assert total == pytest.approx(escapement_totals(np.linspace(0.001, 1, 1000), growth).min(), rel=1e-3)
    assert len(set(best.parameters[:, 0].tolist())) == 3


@pytest.mark.parametrize(
    ("line", "formula"),
    [
        ("limits.hold=3 +limits.levels.prevention=[0,0.5,1] disturbance=uniform", "min(I / high, 1)"),
        ("cost=formula cost.running=prevention-1 cost.until=I>0.3 cost.terminal=R", "where(I > high, 0.5, 0)"),
        ("observation=reports observation.dispersion=0.3 observation.delay=2", "where(reported_I > high, 0.9, 0)"),
        ("+hidden_inputs.beta=0.8", "min(I / high, 1)"),
    ],
)
def test_its_run_is_that_of_the_rule_as_a_policy(line, formula):
    scenario = scenario_of(f"horizon=12 replicates=2 {line}")
    best, reports = best_rule(scenario, {"prevention": formula}, {"high": [0.05, 0.5]}), scenario.observation_model
    for k in range(2):
        values, shown = {"high": float(best.parameters[k])}, reports and reports.reports
        rule = popctrl.Rule(scenario.nominal_dynamics, {"prevention": formula}, values, 12, scenario.limits, shown)
        close(popctrl.simulate(scenario, rule).costs[k], best.trajectory.costs[k], 1e-12)


def test_it_keeps_a_ceiling_at_the_least_cost():
    scenario = scenario_of("horizon=20 cost=formula cost.running=prevention +limits.ceiling.I=0.3")
    best = best_rule(scenario, {"prevention": "level"}, {"level": [0, 1]})
    constant = popctrl.best_in_hindsight(scenario, ["constant"])["constant"]
    assert best.feasible.all()
    assert float(best.parameters) == pytest.approx(float(constant.parameters[0, 0]), abs=2e-3)


def test_it_is_no_worse_than_a_played_rule_that_no_search_would_find():
    scenario, needle = scenario_of("horizon=5 cost=formula cost.running=prevention"), 0.123456789
    controls = {"prevention": f"where(abs(key - {needle}) < 1e-12, 0, 1)"}
    run = popctrl.simulate(scenario, popctrl.Rule(scenario.dynamics, controls, {"key": needle}))
    assert best_rule(scenario, controls, {"key": [0, 1]}).trajectory.total_cost == 5
    assert best_rule(scenario, controls, {"key": [0, 1]}, [run]).parameters.tolist() == [[needle]]


def test_a_class_whose_runs_all_fail_is_refused():
    with pytest.raises(popctrl.SettingError, match=r"no run of the class rule succeeds.* is nan"):
        best_rule(scenario_of("horizon=2"), {"prevention": "log(-high)"}, {"high": [1, 2]})


def test_it_takes_the_main_policys_rule_and_any_ranges_of_its_own():
    line = "experiment=therapy horizon=130 policy=presets/adaptive_therapy baselines=[]"
    results = played(f"{line} comparators=[{{rule:{{label:best,tune:{{low:[0.1,0.5]}}}}}}]").results
    assert list(results.comparators["best"].parameters) == ["low"]
    assert results.comparators["best"].total <= -112 < results.policies["adaptive_therapy"].total


def test_the_command_line_shows_the_values_and_suggests_a_command_that_works(cli):
    line = "experiment=fishery horizon=6 policy=presets/escapement comparators=[rule] figures=false"
    said = cli(line, "hydra.run.dir=run").out
    (value,) = summary("run")["comparators"]["rule"]["parameters"]["e"]
    assert f"The best rule has e = {value}." in said
    cli("", *suggested(said)[1])


def test_the_stored_values_of_format_1_open():
    results = popctrl.load_run(ROOT / "tests" / "format_1_rule_comparator" / "run").results
    assert len(results.comparators["escapement"].parameters["e"]) == 2
    assert any("differs by replicate" in remark for remark in results_tables(results)[0].remarks)
