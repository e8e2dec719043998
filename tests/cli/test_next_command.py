"""What a newcomer is told: the plain words, the next command, and the plugin to start from."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import QUICK, ROOT, suggested, summary, write

import popctrl
from popctrl.core.shell import as_called

TOWN = "data.path=examples/outbreak.csv data.columns={I:ill,R:recovered} data.population=50000 figures=false"
FIRST_GUESS = "# @package _global_\ndynamics: {beta: 0.2, theta: 0.1}\nobservation: {reporting: 0.9}\n"


def folder_of(said):
    return Path(re.search("^Report: (.*)$", said, re.MULTILINE)[1]).parent


def test_the_words_agree_with_the_numbers(cli):
    said = cli("horizon=12 comparators=[constant] figures=false").out
    main, full, _ = summary(folder_of(said))["policies"].values()
    assert f"gpc_simplex chose prevention and contact to steer S, I and R. That cost {main['total_cost']:.4g};" in said
    assert "loses to full_prevention here" in said
    assert f"full_prevention paid {main['total_cost'] - full['total_cost']:.4g} less" in said
    assert f"the best constant control would have paid {main['regret']['constant']:.4g} less" in said
    assert "next best policy, gpc_simplex, paid" in cli(f"{QUICK} policy=mpc baselines=[gpc_simplex]").out
    assert "no_prevention paid the same" in cli(f"{QUICK} policy=idle baselines=[no_prevention]").out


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


def test_a_program_goes_by_its_path_if_the_environment_is_not_active(monkeypatch):
    scripts = Path(sys.executable).parent
    monkeypatch.chdir(scripts.parent)
    monkeypatch.setenv("PATH", "")
    assert Path(as_called("popctrl")).with_suffix("") == Path(scripts.name, "popctrl")
    monkeypatch.setenv("PATH", str(scripts))
    assert as_called("popctrl") == "popctrl"


@pytest.mark.parametrize("name", ["torch", "models/my-Flu_2"])
def test_a_new_plugin_runs(cli, name):
    said = cli("", *suggested(cli("new", name).out)[1], *QUICK.split()).out
    assert summary(folder_of(said))["state_names"] == ["unaware", "spreading", "bored"]


@pytest.mark.slow
def test_a_new_plugin_passes_its_own_tests_and_fails_them_when_it_is_broken(cli):
    def tested():
        return subprocess.run([sys.executable, "-m", "pytest", "flu"], capture_output=True, text=True).stdout

    cli("new flu")
    assert "3 passed" in tested()
    model = Path("flu/dynamics/flu_model.py")
    write(model, model.read_text().replace("bored + tired", "bored"))
    assert "3 failed" in tested()


def test_a_new_plugin_overwrites_nothing_and_needs_a_usable_name(cli):
    write("taken/notes.txt", "mine")
    for words, message in [
        (["taken"], "never overwritten"),
        (["taken/notes.txt"], "cannot name a model"),
        (["2 fast"], "Begin with a letter"),
        (["null"], "read as a value"),
        ([], "takes one name"),
    ]:
        assert message in cli("new", *words, fails=True).err
    assert [str(path) for path in Path().rglob("*")] == ["taken", str(Path("taken/notes.txt"))]


def test_a_comment_with_the_files_path_is_no_description(cli):
    write("mine/experiment/study.yaml", "# @package _global_\n# mine/experiment/study.yaml\n# My study.\nhorizon: 5\n")
    assert "My study." in cli("list experiment --config-dir mine").out
