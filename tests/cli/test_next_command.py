"""The command that popctrl suggests after a job."""

import re
import shutil
from pathlib import Path

import pytest
from support import QUICK, ROOT, suggested, summary, write

import popctrl

TOWN = "data.path=examples/outbreak.csv data.columns={I:ill,R:recovered} data.population=50000 figures=false"
FIRST_GUESS = "# @package _global_\ndynamics: {beta: 0.2, theta: 0.1}\nobservation: {reporting: 0.9}\n"


def folder_of(said):
    return Path(re.search("^Report: (.*)$", said, re.MULTILINE)[1]).parent


def test_each_next_command_runs_and_brings_something_new(cli):
    words, added = f"{QUICK} disturbance=uniform horizon=6 hydra.run.dir=first".split(), []
    for _ in range(4):
        before, (program, words) = words, suggested(cli("", *words).out)
        assert program == "popctrl"
        added.append([word for word in words if word not in before])
    assert added == [
        ["policy=planner", "baselines=[gpc_simplex]"],
        ["replicates=20"],
        ["baselines=[mpc]"],
        ["comparators=[open_loop]"],
    ]
    said = cli("", *words).out
    assert suggested(said) == ("tensorboard", ["--logdir", str(folder_of(said))])


def test_a_main_policy_with_settings_stays(cli):
    write("mine/experiment/short.yaml", "# @package _global_\npolicy: {memory: 2}\n")
    for words in (["policy.memory=2"], ["--config-dir", "mine", "experiment=short"]):
        assert suggested(cli("", *words, *QUICK.split()).out)[1] == [*words, *QUICK.split(), "baselines=[planner]"]


def test_a_fit_leads_to_advice_with_its_own_values(cli):
    shutil.copytree(ROOT / "examples", "examples")
    write("my conf/experiment/town.yaml", FIRST_GUESS)
    line = ["--config-dir", "my conf", "experiment=town", *TOWN.split(), "horizon=5"]
    said = cli("fit fit.parameters=[beta] data.end=2025-03-09", *line).out
    fit, beta = folder_of(said), summary(folder_of(said))["fit"]["parameters"]["beta"]
    advice = cli("", *suggested(said)[1]).out
    assert popctrl.load_run(folder_of(advice)).config["dynamics"]["beta"] == pytest.approx(beta, rel=1e-7)
    assert "replaces values" not in advice and "horizon=10" in suggested(advice)[1]
    unaware = cli("advise --config-dir", fit, "dynamics=fitted", *line).out
    assert "experiment=town replaces values of the fitted model with its own" in unaware
    assert any(note.endswith(f"add: dynamics.beta={beta:.8g}") for note in summary(folder_of(unaware))["notes"])


@pytest.mark.slow
def test_advice_and_a_backtest_lead_to_each_other(cli):
    shutil.copytree(ROOT / "examples", "examples")
    said = cli(
        "advise data.path=examples/reports.csv data.where={district:North} data.new={I:cases} data.population=2e5 "
        "data.step=1d dynamics.theta=0.1 cost.c3=5 limits.hold=7 horizon=14 figures=false"
    ).out
    for verb in ("backtest", "advise"):
        said = cli("", *suggested(said)[1]).out
        assert summary(folder_of(said))["kind"] == verb
