"""Baselines and comparators with settings, labels and optimizers of their own."""

import re
from pathlib import Path

import pytest
from support import QUICK, ROOT, played, summary, totals

import popctrl
from popctrl.config.hydra.named_options import default_label
from popctrl.storage.files import slug

NOISY = f"{QUICK} experiment=simplex_lds replicates=2"


@pytest.mark.parametrize(
    ("entry", "label", "alone"),
    [
        ("{memory:2}", "gpc_simplex(memory=2)", "policy.memory=2"),
        ("{memory:2,label:short}", "short", "policy.memory=2"),
        ("{optimizer:adaptive}", "gpc_simplex(optimizer=adaptive)", "optimizer=adaptive"),
        ("{optimizer:{adaptive:{lr:3}}}", "gpc_simplex(optimizer=adaptive(lr=3))", "optimizer=adaptive optimizer.lr=3"),
        ("{optimizer:adaptive,optimizer.lr:3,label:a}", "a", "optimizer=adaptive optimizer.lr=3"),
        ("{optimizer:{adaptive:null},label:a}", "a", "optimizer=adaptive"),
        ("{optimizer.lr:3}", "gpc_simplex(optimizer.lr=3)", "optimizer.lr=3"),
        ("{optimizer:{lr:3}}", "gpc_simplex(optimizer=(lr=3))", "optimizer.lr=3"),
    ],
)
def test_a_variant_plays_as_it_would_alone(entry, label, alone):
    together = totals(f"{NOISY} baselines=[{{gpc_simplex:{entry}}}]")
    assert list(together) == ["gpc_simplex", label]
    assert together[label] == totals(f"{NOISY} baselines=[] {alone}")["gpc_simplex"] != together["gpc_simplex"]


def test_a_plugins_optimizer_serves_one_baseline_and_the_stored_config_repeats_the_run(cli, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/plugin")
    line = f"--config-dir {ROOT / 'examples/plugin/popctrl_rumour/conf'} {NOISY}"
    cli(f"{line} baselines=[{{gpc_simplex:{{optimizer:sign}}}}] hydra.run.dir=both")
    cli(f"{line} baselines=[] optimizer=sign hydra.run.dir=alone")
    cli("--config-dir both --config-name config hydra.run.dir=again")
    label, alone = "gpc_simplex(optimizer=sign)", summary("alone")["policies"]["gpc_simplex"]["total_cost"]
    assert [popctrl.load_run(run).trajectories[label].total_cost for run in ("both", "again")] == [alone, alone]
    assert Path("both/trajectories/gpc_simplex_optimizer=sign.csv").exists()


def test_an_optimizer_that_acts_only_through_a_changed_copy_is_not_called_unused(cli):
    said = cli(f"{NOISY} policy=uniform optimizer=adaptive baselines=[{{gpc_simplex:{{optimizer.lr:3}}}}]").out
    assert "no effect" not in said


def test_a_guards_optimizer_reaches_its_experts():
    guard = "{guarded:{policies:[gpc_simplex],optimizer:adaptive,label:a}}"
    member = "{guarded:{policies:[{gpc_simplex:{optimizer:adaptive}}],label:b}}"
    found = totals(f"{NOISY} baselines=[{guard},{member},{{gpc_simplex:{{optimizer:adaptive,label:c}}}}]")
    assert found["a"] == found["b"] == pytest.approx(found["c"]) != found["gpc_simplex"]


def test_a_comparator_takes_settings():
    line = f"{NOISY} baselines=[] hindsight.starts=0"
    found = played(f"{line} comparators=[{{disturbance_action:{{memory:1}}}},disturbance_action]").comparators
    alone = played(f"{line} comparators=[disturbance_action] hindsight.memory=1").comparators["disturbance_action"]
    short = found["disturbance_action(memory=1)"].total_cost
    assert short == pytest.approx(alone.total_cost, rel=1e-6) and short > found["disturbance_action"].total_cost


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("baselines=[{mpc:{label:a}},{idle:{label:a}}]", "baselines: 'a' appears 2 times"),
        ("baselines=[{mpc:{lookahead:3}},{mpc:{lookahead:3}}]", "'mpc(lookahead=3)' appears 2 times"),
        ("baselines=[idle,{idle:{}}]", "'idle' appears 2 times"),
        ("baselines=[{gpc_simplex:{memory:2,label:gpc_simplex}}]", "baselines.0.gpc_simplex.label: 'gpc_simplex' is"),
        ("baselines=[{mpc:{label:recorded}}]", "already the name of a policy"),
        ("baselines=[{mpc:{label:a}},{idle:{label:A}}]", "would share the file"),
        ("baselines=[{gpc_simplex:{memry:2}}]", "Did you mean 'memory'"),
        ("baselines=[{gpc_simplex:{optimizer:adaptiv}}]", "baselines.0.gpc_simplex.optimizer: 'adaptiv' is unknown"),
        ("baselines=[{gpc_simplex:{optimizer.lr:-1,label:a}}]", "baselines.a.optimizer.lr: got -1"),
        ("baselines=[{mpc:{optimizer:adaptive,label:a}}]", "baselines.a.optimizer: Planner has no such setting"),
        ("baselines=[{gpc_simplex:2}]", "baselines.0.gpc_simplex: got 2; give a mapping"),
        ("baselines=[{mpc:{},idle:{}}]", "give a policy's name, or {name: {key: value}}"),
        ("comparators=[{linear:{label:constant}}]", "already the name of a comparator"),
    ],
)
def test_entries_never_collapse_and_mistakes_are_named(word, message):
    with pytest.raises(popctrl.PopctrlError, match=re.escape(message)):
        popctrl.compose([*QUICK.split(), word])


def test_long_labels_keep_files_of_their_own():
    first, second = (default_label("linear", {"gain": [[0.123456789] * 9, [last]]}) for last in (1, 2))
    assert slug(first) != slug(second) and len(first) <= 60


@pytest.mark.parametrize(
    ("words", "sharing"),
    [
        ("", None),
        ("policy.memory=2", None),
        ("optimizer.lr=1", "the baseline plain."),
        ("optimizer.floor=0.01", "the baselines plain and copied."),
        ("optimizer=adaptive", "the baselines plain and copied."),
    ],
)
def test_a_note_names_the_baselines_that_share_a_changed_optimizer(words, sharing, cli):
    entries = "{label:plain}", "{label:copied,optimizer.lr:3}", "{label:pinned,optimizer:mirror_descent}"
    baselines = ",".join(f"{{gpc_simplex:{entry}}}" for entry in entries)
    cli(f"{NOISY} {words} baselines=[uniform,{baselines}] hydra.run.dir=run")
    notes = [note for note in summary("run")["notes"] if "run's optimizer" in note]
    assert len(notes) == bool(sharing)
    assert all(f"({words})" in note and sharing in note for note in notes)


@pytest.mark.parametrize(("line", "name"), [(NOISY, "gpc_simplex"), (f"{QUICK} dynamics=lds", "gpc")])
def test_the_baseline_that_is_suggested_as_untuned_is_untuned(line, name, cli):
    tuned = f"{line} policy.memory=2 optimizer.lr=0.002"
    cli(f"{tuned} baselines=[{name}] hydra.run.dir=run")
    suggested = re.search(r"'(baselines=.*?)'", " ".join(summary("run")["notes"]))[1]
    found = totals(f"{tuned} {suggested}")
    assert found["untuned"] == totals(f"{line} baselines=[]")[name] != found[name]
