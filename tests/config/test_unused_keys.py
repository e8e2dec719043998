"""A key that a user sets, on the line or in a preset, takes effect or gets a warning."""

import re
import shutil
from pathlib import Path

import pytest
from support import QUICK, ROOT, summary, totals, write

import popctrl
from popctrl.storage.summary import read_summary

TABLE = """# @package _global_
data: {path: outbreak.csv, population: 50000, columns: {I: ill, R: recovered}, end: '2025-03-10'}
figures: false
"""


@pytest.fixture
def town(cli):
    """Runs a verb with a preset that has these lines beside those of its table, and returns the summary."""
    shutil.copy(ROOT / "examples" / "outbreak.csv", ".")

    def run(verb, lines, *words):
        write("conf/experiment/town.yaml", TABLE + lines)
        shutil.rmtree("out", ignore_errors=True)
        cli(f"{verb} --config-dir conf experiment=town hydra.run.dir=out", *words)
        return summary("out")

    return run


def unused(stored):
    return [text.removeprefix("Warning: ") for text in stored["notes"] if "no effect" in text]


def test_a_preset_outranks_the_defaults_of_advise(town):
    assert town("advise", "horizon: 112\n")["horizon"] == 112
    stored = town("advise", "defaults: [{override /policy: uniform}]\n")
    assert (stored["choices"]["policy"], stored["horizon"], unused(stored)) == ("uniform", 60, [])


def test_a_preset_may_hold_the_section_of_another_verb(town):
    lines = "fit: {parameters: [theta]}\nhorizon: 5\n"
    fitted = town("fit", lines)
    assert list(read_summary(Path("out")).fit.parameters) == ["theta"]
    assert unused(fitted) == ["horizon has no effect on a fit."]
    assert unused(town("advise", lines)) == ["fit.parameters has no effect on advice."]


def test_a_start_that_a_preset_gives_the_fit_does_not_stop_advice(town):
    stored = town("advise", "horizon: 5\ninitial_state: [0.9, 0.1, 0]\nreplicates: 3\n")
    assert unused(stored) == ["replicates and initial_state have no effect on advice."]
    assert stored["policies"]["advised"]["peak"] == town("advise", "horizon: 5\n")["policies"]["advised"]["peak"]


def test_unused_alternatives_are_named_once(town):
    plans = "alternatives: {late: [{from: 2025-03-20, control: 0.5}], never: [{control: idle}]}\n"
    assert unused(town("fit", plans, "fit.parameters=[theta]")) == ["alternatives has no effect on a fit."]


def test_advice_warns_of_baselines(town):
    assert unused(town("advise", "horizon: 5\n", "baselines=[uniform]")) == ["baselines has no effect on advice."]
    assert unused(town("advise", "horizon: 5\nbaselines: [uniform]\n")) == ["baselines has no effect on advice."]
    assert unused(town("advise", "horizon: 5\nbaselines: []\ntensorboard: false\n")) == []


def test_the_keys_of_an_extended_preset_and_of_a_primary_config_count(cli):
    write("conf/experiment/base.yaml", "# @package _global_\ndefaults: [{override /optimizer: adaptive}]\n")
    write("conf/experiment/mine.yaml", "# @package _global_\ndefaults: [base]\nlimits: {margin: 0.1}\n")
    cli(f"--config-dir conf experiment=mine policy=uniform {QUICK} hydra.run.dir=a")
    assert [text.split()[0] for text in unused(summary("a"))] == ["optimizer", "limits.margin"]
    write("app/study.yaml", "defaults: [popctrl, _self_]\nhindsight: {starts: 5}\n")
    cli(f"--config-path app --config-name study {QUICK} hydra.run.dir=b")
    assert unused(summary("b")) == ["hindsight.starts has no effect with comparators=[]."]
    cli("--config-path b --config-name config hydra.run.dir=c")  # a stored config spells out every default
    assert unused(summary("c")) == []


def test_a_baseline_with_the_name_of_the_main_policy_is_explained():
    with pytest.warns(popctrl.PopctrlWarning, match="gpc_simplex, which is the main policy.*sweep") as said:
        experiment = popctrl.compose(["experiment=simplex_lds", "optimizer=adaptive", "baselines=[gpc_simplex]"])
    assert list(experiment.policies) == ["gpc_simplex"] and said[0].message.severity == "warning"


def test_a_sweep_of_an_optimizer_that_the_policy_replaces_warns(cli):
    own = "_target_: popctrl.GPCSimplex\noptimizer: {_target_: popctrl.MirrorDescent, _partial_: true, lr: 0.3}\n"
    write("conf/policy/own.yaml", own)
    said = cli(f"-m --config-dir conf policy=own optimizer.lr=0.1,1 baselines=[] {QUICK} hydra.sweep.dir=s")
    jobs = [summary(path.parent) for path in sorted(Path("s").glob("*/summary.json"))]
    assert len({job["policies"]["own"]["total_cost"] for job in jobs}) == 1
    assert [unused(job)[0].split(" here")[0] for job in jobs] == ["optimizer.lr has no effect"] * 2
    assert "optimizer.lr has no effect" in said.out


def test_a_constructor_that_hides_the_optimizer_in_kwargs_is_told(cli):
    source = "import popctrl\nclass Mine(popctrl.GPCSimplex):\n    def __init__(self, dynamics, horizon, **more):\n"
    write("conf/hiding.py", source + "        super().__init__(dynamics, horizon, **more)\n")
    write("conf/policy/mine.yaml", "_target_: hiding.Mine\n")
    said = cli(f"--config-dir conf policy=mine optimizer=adaptive {QUICK}").out
    assert re.search("optimizer has no effect.*names the argument", said, re.DOTALL)


@pytest.mark.filterwarnings("error::popctrl.PopctrlWarning")
@pytest.mark.parametrize(
    "line",
    [
        "policy=planner baselines=[gpc_simplex] optimizer.lr=0.3",
        "policy=guarded optimizer=adaptive",
        "experiment=rps policy=planner",
        "policy=uniform model.beta=0.4 baselines=[best_response]",
        "moving_average=3 figures=false cost.c2=${moving_average}",
        "inputs.beta=beta*2 dynamics.beta=0.1",
    ],
)
def test_a_key_that_acts_indirectly_gets_no_warning(line):
    assert totals(f"{line} horizon=3 comparators=[]")


@pytest.mark.parametrize(
    ("line", "is_random"),
    [("", False), ("disturbance=uniform", True), ("cost=random", True), ("policy=dice", True), ("population=90", True)],
)
def test_a_seed_has_no_effect_where_nothing_is_drawn(cli, line, is_random):
    source = "import popctrl, torch\nclass Dice(popctrl.Policy):\n    def forward(self, x):\n"
    write("conf/dice.py", source + "        return torch.rand(len(x), 2).to(x).softmax(-1)\n")
    write("conf/policy/dice.yaml", "_target_: dice.Dice\n")
    said = cli(f"--config-dir conf {QUICK} baselines=[] seed=3 {line}").out
    assert ("seed has no effect" in said) != is_random


def test_a_launcher_has_no_effect_without_a_sweep(cli):
    said = cli(f"{QUICK} hydra/launcher=joblib hydra.launcher.n_jobs=2").out
    assert "hydra/launcher, hydra.launcher.n_jobs have no effect without -m" in said


def test_a_check_names_the_overrides_of_runs(cli):
    said = cli("check experiment=rps dynamics.rate=0.1 replicates=3 disturbance=uniform").out
    assert re.findall("Warning: (.*) no effect", said) == ["replicates and disturbance have"]


def test_a_cost_that_starts_after_the_horizon_is_reported():
    with pytest.warns(popctrl.PopctrlWarning, match="starts at step 20 is never charged"):
        popctrl.compose(["cost=schedule", "cost.starts=[1,20]", "horizon=12"])


def test_a_stored_summary_keeps_the_keys_that_were_set():
    assert read_summary(ROOT / "tests" / "format_1_settings").origin.keys_set == ["horizon", "seed"]
    assert read_summary(next((ROOT / "tests" / "format_1").glob("*/summary.json")).parent).origin.keys_set == []
