"""A rule as it is written: what it reads, the limits that it keeps, and its place beside other policies."""

import copy
import re
from functools import partial

import pytest
import torch
from support import close, played, reports_of, summary, write

import popctrl
from popctrl import SIR, FormulaCost, Limits, PopctrlError, PopctrlWarning, Reports, Rule, Scenario, simulate
from popctrl.policies.rule.formulas import RuleFormulas
from popctrl.simulation.blocks.block import Block

USUAL = "where(N >= 0.5, 1, where(N < low, 0, previous_dose))"
HYSTERESIS = "where(I > high, 0.8, where(I < 0.5 * high, 0, previous_prevention))"


def fishery():
    return popctrl.Equations(
        {"x": 1}, {"h": [0, 1]}, next={"x": "2 * dt * r * left / (1 + left)"}, parameters={"r": 2},
        definitions={"left": "(1 - h) * x"}, on_simplex=False, dt=0.5,
    )  # fmt: skip


def run_of(model, rule, steps=30, observers=(), **options):
    return simulate(Scenario(model, FormulaCost(model, "0"), steps, **options), rule, observers)


@pytest.mark.parametrize(("low", "weeks"), [(0.25, 85), (0.45, 112)])
def test_the_therapys_rule_gives_the_reference_weeks(low, weeks):
    words = ["experiment=therapy", "policy=rule", f"policy.controls.dose='{USUAL}'", f"policy.parameters.low={low}"]
    run = popctrl.compose([*words, "comparators=[]", "baselines=[]"]).play()
    assert run.trajectories["rule"].total_cost == -weeks
    assert run.results.policies["rule"].parameters == {"low": low}
    assert run.results.policies["rule"].sections[0].remarks == [f"dose = {USUAL.replace('low', str(low))}"]


def test_escapement_is_the_literal_loop():
    model, x, harvests = fishery(), 1.0, []
    for _ in range(30):
        harvests.append(max(0, 1 - 0.4 / x))
        x = 2 * (1 - harvests[-1]) * x / (1 + (1 - harvests[-1]) * x)
    close(run_of(model, Rule(model, {"h": "max(0, 1 - e / x)"}, {"e": "2/5"})).controls[0, :, 0], harvests, 1e-12)


@pytest.mark.parametrize("hold", [1, 4])
def test_blocks_play_what_single_steps_do(hold, monkeypatch):
    model, blocks, adopted = SIR(), [], Block.adopted
    monkeypatch.setattr(Block, "adopted", lambda block, episode: blocks.append(block.steps) or adopted(block, episode))
    limits = Limits(model, hold=hold)
    controls = {"prevention": f"{HYSTERESIS.replace('I >', 'reported_I >')} * (time < 40) * 2 * beta"}
    options = {"limits": limits, "replicates": 3, "disturbance": popctrl.DirichletDisturbance(model, 0.02)}
    rule = Rule(model, controls, {"high": 0.15}, limits=limits)
    compiled = run_of(model, rule, 60, **options)
    assert sum(blocks) == 60
    plain = run_of(model, rule, 60, [lambda so_far: None], **options)
    assert sum(blocks) == 60
    close(compiled.controls, plain.controls, 1e-12)
    assert set(plain.controls[..., 0].unique().tolist()) == {0, 0.8}


def test_the_formulas_are_a_pure_function_with_batch_axes():
    formulas, e = RuleFormulas(fishery(), {"h": "max(previous_h, 1 - e / x)"}, ["e"]), torch.tensor([[[0.25]], [[0.5]]])
    found = formulas(e, torch.tensor([[1.0], [0.5], [0.25]]), torch.tensor([0.125]), {})
    close(found[..., 0], [[0.75, 0.5, 0.125], [0.5, 0.125, 0.125]], 0)


def test_it_reads_the_time_and_a_parameters_schedule():
    model = popctrl.with_inputs(fishery(), {"r": "2 + time"})
    rule = Rule(model, {"h": "r / 10 + time / 100 + dt / 1000"})
    close(run_of(model, rule, 3).controls[0, :, 0], [0.2005, 0.2555, 0.3105], 1e-12)
    close(run_of(fishery(), Rule(fishery(), {"h": "time / 10"}), 3).controls[0, :, 0], [0, 0.05, 0.1], 1e-12)


def test_a_group_of_controls_takes_each_groups_own_values():
    model = popctrl.Compartmental(
        ["S", "I"], {"u": [0, 1]}, [{"from": "S", "to": "I", "rate": "0.1 * (1 - u)"}],
        group_sizes=[1, 3], contacts=[[1, 1], [1, 1]], by_group=["u"],
    )  # fmt: skip
    run = run_of(model, Rule(model, {"u": "S / sum(S) / 2 + previous_u / 2"}), 2)
    S = run.states[0][:, [model.state_names.index(name) for name in model.state_groups()["S"]]]
    shares = S / S.sum(-1, keepdim=True)
    close(run.controls[0], torch.stack([shares[0] / 2, shares[1] / 2 + shares[0] / 4]), 1e-12)


def test_it_reads_the_newest_reports_without_an_estimator():
    model, settings = SIR(), {"new": ["I"], "levels": ["I"], "reporting": 0.5, "delay": 2}
    reports, rule = Reports(**settings), partial(Rule, model, observation=Reports(**settings))
    seen = reports_of(model, 8, **settings)[1][0]
    for name, series, first in (("reported_I", 0, 0.05), ("reported_new_I", 1, 0.0)):
        # So small a control leaves the epidemic as it is without one.
        run = run_of(model, rule({"prevention": f"1e-12 * {name}"}), 8, observation=reports)
        close(1e12 * run.controls[0, :, 0], [first] * 3 + seen[2:7, series].tolist(), 1e-9)
    with pytest.raises(PopctrlError, match="built for other reports"):
        run_of(model, Rule(model, {"prevention": "reported_S"}), observation=Reports(levels=["I", "S", "R"]))
    with pytest.raises(PopctrlError, match="this step has none"):
        run_of(model, rule({"prevention": "reported_I"}))


def test_advice_takes_no_estimate_for_a_report_and_tunes_nothing(cli):
    write("t.csv", "day,I,R\n" + "".join(f"{day},{10 + 4 * day},{day}\n" for day in range(6)))
    line = "advise data.path=t.csv data.population=1000 data.columns={I:I,R:R} horizon=3 figures=false policy=rule"
    refusal = cli(f"{line} policy.controls.prevention=reported_I observation.delay=1", fails=True)
    assert "write the rule in the states" in refusal.err
    refusal = cli(f"{line} policy.controls.prevention=k*I policy.tune.k=[0,1]", fails=True)
    assert "cannot take over from a record" in refusal.err


def test_behind_an_estimator_it_reads_the_estimates():
    line = "experiment=steering policy=rule horizon=40 baselines=[] limits.risk=null estimator.members=40"
    with pytest.warns(PopctrlWarning):
        controls = played(f"{line} policy.controls.prevention=beta/1000+0*I").trajectories["rule"].controls[0, :, 0]
    assert 1000 * controls[0] == pytest.approx(0.22, abs=0.01)
    assert 1000 * controls[-1] == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [0, 1, 1, 1, 1, 1]),
        ({"upper": {"prevention": 0.5}}, [0, 0.5, 0.5, 0.5, 0.5, 0.5]),
        ({"change": {"prevention": 0.25}}, [0, 0.25, 0.5, 0.75, 1, 1]),
        ({"budget": 2.5}, [0, 1, 1, 0.5, 0, 0]),
        ({"hold": 2}, [0, 0, 1, 1, 1, 1]),
        ({"dwell": 3}, [0, 0, 0, 1, 1, 1]),
    ],
)
def test_it_keeps_the_hard_limits_and_says_so(settings, expected):
    limits = Limits(SIR(), **settings)
    rule = Rule(SIR(), {"prevention": "1.5 * (time > 0)"}, horizon=6, limits=limits)
    with pytest.warns(PopctrlWarning) as said:
        run = run_of(SIR(), rule, 6, limits=limits)
    assert any("formula for prevention asked for" in str(each.message) for each in said)
    close(run.controls[0, :, 0], expected, 1e-9)
    assert not limits.violations(run.states, run.controls)


@pytest.mark.filterwarnings("error")
def test_the_other_controls_of_a_simplex_take_what_is_left_without_a_note():
    close(run_of(SIR(), Rule(SIR(), {"prevention": 0.25}), 2).controls[0], [[0.25, 0.75]] * 2, 0)


@pytest.mark.parametrize("formula", ["log(0.6 - time)", "max(0, log(0.6 - time))", "sqrt(0.6 - time) + 2"])
def test_a_value_that_is_no_number_is_an_error(formula):
    with pytest.raises(PopctrlError, match=r"formula for h is nan at step 3"):
        run_of(fishery(), Rule(fishery(), {"h": formula}))


@pytest.mark.parametrize(
    ("controls", "parameters", "message"),
    [
        (None, None, "controls: is missing"),
        ({"g": "x"}, None, "controls: 'g' is unknown"),
        ({"h": "y"}, None, "controls.h: at character 1, 'y' is unknown"),
        ({"h": "h / 2"}, None, "Its last decision is previous_h"),
        ({"h": "left"}, None, "reads the control 'h'"),
        ({"h": "reported_new_x"}, None, "is not reported"),
        ({"h": "x"}, {"e": 1}, "parameters.e: no formula of the rule uses it"),
        ({"h": "r"}, {"r": 1}, "parameters.r: this name has a meaning already"),
        ({"h": "e"}, {"e": "x"}, "parameters.e"),
    ],
)
def test_a_mistake_is_named(controls, parameters, message):
    with pytest.raises(PopctrlError, match=re.escape(message)):
        Rule(fishery(), controls, parameters)


def test_a_stopped_run_goes_on_as_an_unbroken_one():
    model, reports, stops = SIR(), Reports(new=["I"], delay=1), []
    limits = Limits(model, change={"prevention": 0.3})
    scenario = Scenario(model, FormulaCost(model, "I"), 30, limits=limits, observation=reports, population=1000)
    controls = {"prevention": "where(reported_I > 0.03, 0.3, previous_prevention) * (time < 20)"}
    rule, twin = (Rule(model, controls, limits=limits, observation=reports) for _ in range(2))
    whole = simulate(scenario, rule, [lambda so_far: stops.append(copy.deepcopy((so_far, rule.state_dict())))])
    twin.load_state_dict(stops[9][1])
    assert simulate(scenario, twin, resume=stops[9][0]).controls.equal(whole.controls)
    assert whole.controls[0, 10:20, 0].eq(0.3).all()


def test_it_is_a_baseline_and_a_guards_expert_with_its_own_settings(cli):
    entry = "{rule:{controls:{prevention:'where(I>high,0.5,0)'},parameters:{high:0.15}%s}}"
    words = f"policy=guarded policy.policies=[{entry % ''}] baselines=[{entry % ',label:alarm'}]"
    cli(f"{words} horizon=12 comparators=[] figures=false hydra.run.dir=run")
    policies = summary("run")["policies"]
    assert policies["alarm"]["parameters"] == {"high": 0.15}
    assert policies["guarded"]["total_cost"] == pytest.approx(policies["alarm"]["total_cost"], rel=1e-12)
    assert 0 < popctrl.load_run("run").trajectories["alarm"].controls[0, :, 0].mean() < 0.5


def test_a_value_between_levels_takes_the_nearest_and_carries_no_remainder():
    model = fishery()
    limits = Limits(model, levels={"h": [0, 0.1, 0.9]})
    rule = Rule(model, {"h": "where(time < 2, 0.4, 0)"}, limits=limits)
    with pytest.warns(PopctrlWarning, match="differed by up to 0.3"):
        run = run_of(model, rule, 8, limits=limits)
    assert run.controls.flatten().tolist() == [0.1] * 4 + [0] * 4
