"""Sweeps and resumed runs after a plugin's code, or a file that it reads, was edited."""

import importlib
import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from support import QUICK, ROOT, rows, summary, write

import popctrl
from popctrl.reporting.sweep import figures
from popctrl.storage.plugin_code import PluginCode

pytestmark = pytest.mark.usefixtures("blank_figures")
FIXTURES = ROOT / "tests" / "format_1_plugin_code"
LINE = f"--config-dir mine {QUICK} policy=steady baselines=[] disturbance=uniform tensorboard=false"
POLICY = """
import importlib
from pathlib import Path

import popctrl
from parts import shares

AT_IMPORT = float(Path("mine/at_import.txt").read_text())

class Steady(popctrl.Policy):
    def __init__(self, dynamics):
        super().__init__(dynamics)
        self.by_name = importlib.import_module("by_name").SHARE

    def forward(self, x):
        from within import SHARE

        with open("mine/calls.log", "a") as log:
            log.write(".")
        if Path("stop").exists() and len(Path("mine/calls.log").read_text()) == 7:
            raise RuntimeError("a passing fault")
        share = 0.01 + shares.SHARE + SHARE + self.by_name + AT_IMPORT + float(Path("mine/each_step.txt").read_text())
        return x.new_tensor([share, 1 - share]).expand(len(x), 2)
"""
FILES = {
    "steady.py": POLICY,
    "parts/__init__.py": "",
    "parts/shares.py": "from .deeper.last import SHARE",
    "parts/deeper/last.py": "SHARE = 0.01",
    "within.py": "SHARE = 0.01",
    "by_name.py": "SHARE = 0.01",
    "at_import.txt": "0.01",
    "each_step.txt": "0.01",
    "policy/steady.yaml": "_target_: steady.Steady",
}


@pytest.fixture(autouse=True)
def plugin(cli, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in FILES.items():
        write(f"mine/{name}", text)
    yield
    as_in_a_new_process()


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def as_in_a_new_process():
    for name in list(sys.modules):
        if name.partition(".")[0] in ("steady", "parts", "within", "by_name", "leaky"):
            del sys.modules[name]
    importlib.invalidate_caches()


def edit(name, old="0.01", new="0.31"):
    write(f"mine/{name}", Path("mine", name).read_text().replace(old, new))
    as_in_a_new_process()


def total_at(share, seed=0):
    scenario = popctrl.compose([*QUICK.split(), "disturbance=uniform", f"seed={seed}"]).scenario
    policy = popctrl.ConstantPolicy(scenario.dynamics, [share, 1 - share])
    return pytest.approx(popctrl.simulate(scenario, policy).total_cost, rel=1e-12)


def totals_in(sweep):
    return [float(row["total_cost"]) for row in rows(f"{sweep}/results.csv")]


def calls():
    return len(Path("mine/calls.log").read_text())


@pytest.mark.parametrize(
    "name", ["steady.py", "each_step.txt", *slow("parts/deeper/last.py", "within.py", "by_name.py", "at_import.txt")]
)
def test_a_sweep_gives_the_new_numbers_and_keeps_the_old_aside(name, cli):
    cli(f"-m {LINE} hydra.sweep.dir=s")
    edit(name)
    assert "The job begins again" in cli(f"-m {LINE} hydra.sweep.dir=s").err
    assert totals_in("s") == [total_at(0.36)]
    (old,) = Path("s/.superseded").iterdir()
    assert popctrl.load_run(old).trajectories["steady"].total_cost == total_at(0.06)


def test_a_comment_or_a_file_that_the_plugin_writes_runs_nothing_again(cli):
    cli(f"-m {LINE} seed=0,1 hydra.sweep.dir=s")
    edit("steady.py", "class Steady", "# It never changes its mind.\n\nclass  Steady")
    said = cli(f"-m {LINE} seed=0,1,2 hydra.sweep.dir=s").out
    assert said.count("skipped") == 2 and ".code" not in said and calls() == 3 * 12


@pytest.mark.slow
def test_the_output_of_a_program_that_the_plugin_calls_is_no_input(cli):
    call = 'import os; os.system("echo $$ > out.txt"); Path("out.txt").read_text()'
    edit("steady.py", "self.by_name = ", f"{call}\n        self.by_name = ")
    cli(line := f"-m {LINE} seed=0,1 hydra.sweep.dir=s")
    assert cli(line).out.count("skipped") == 2


@pytest.mark.slow
def test_a_job_remembers_its_code_through_a_sweep_that_cannot_find_it(cli):
    write("stop", "")
    cli(line := f"-m {LINE} checkpoint_seconds=0 hydra.sweep.dir=s", fails=True)
    edit("within.py")
    Path("mine/steady.py").rename("mislaid.py")
    assert "cannot import" in cli(line, fails=True).err
    Path("mislaid.py").rename("mine/steady.py")
    as_in_a_new_process()
    cli(line)
    assert totals_in("s") == [total_at(0.36)]


def test_old_and_new_jobs_are_never_averaged(cli, monkeypatch):
    lines, draw = [], figures._draw_policy
    cli(f"-m {LINE} cost.c3=1,10 seed=0,1 hydra.sweep.dir=s")
    edit("within.py")
    monkeypatch.setattr(figures, "_draw_policy", lambda *given: (lines.append(given[1:3]), draw(*given)))
    assert "before a plugin was edited" in cli(f"-m {LINE} cost.c3=1,10 seed=1 hydra.sweep.dir=s").out
    table = rows("s/results.csv")
    assert [float(row["total_cost"]) for row in table[2:]] == [total_at(0.06), total_at(0.36, seed=1)]
    assert len({(row["cost.c3"], row["within.code"]) for row in table}) == 4
    means = [points for key, at_place in lines if key == "cost.c3" for points in at_place.values()]
    assert [len(points) for points in means] == [1] * 4


@pytest.mark.slow
def test_an_edit_in_the_middle_of_a_sweep_is_not_taken_for_the_code_that_ran(cli):
    cli(f"-m {LINE} seed=0 hydra.sweep.dir=s")
    write("mine/within.py", "SHARE = 0.31")  # this process goes on with the module that it has
    cli(f"-m {LINE} seed=0,1 hydra.sweep.dir=s")
    as_in_a_new_process()
    cli(f"-m {LINE} seed=0,1 hydra.sweep.dir=s")
    assert totals_in("s") == [total_at(0.36), total_at(0.36, seed=1)]


@pytest.mark.parametrize("name", ["within.py", "each_step.txt"])
def test_resume_does_not_join_two_versions_of_a_policy(name, cli):
    write("stop", "")
    cli(f"{LINE} checkpoint_seconds=0 hydra.run.dir=run", fails=True)
    edit(name)
    said = cli("resume run --config-dir mine", fails=True).err
    assert Path(name).stem in said and "Delete checkpoint.pt" in said
    shutil.copytree("run", "anew", ignore=shutil.ignore_patterns("checkpoint.pt"))
    cli("resume anew --config-dir mine")
    edit(name, "0.31", "0.01")
    cli("resume run --config-dir mine")
    found = [summary(folder)["policies"]["steady"]["total_cost"] for folder in ("run", "anew")]
    assert found == [total_at(0.06), total_at(0.36)]


@pytest.mark.parametrize("meanwhile", ["nothing", *slow("an edit", "damage")])
def test_a_failed_job_goes_on_from_its_checkpoint_if_it_can(meanwhile, cli):
    write("stop", "")
    line = f"-m {LINE} checkpoint_seconds=0 hydra.sweep.dir=s"
    cli(line, fails=True)
    (checkpoint,) = Path("s").glob("*/checkpoint.pt")
    if meanwhile == "an edit":
        edit("within.py")
    if meanwhile == "damage":
        write(checkpoint, "cut short")
    cli(line)
    assert totals_in("s") == [total_at(0.36 if meanwhile == "an edit" else 0.06)]
    assert (calls() < 7 + 12) == (meanwhile == "nothing")
    assert Path("s/.superseded", f"{checkpoint.parent.name}.1", "checkpoint.pt").exists() == (meanwhile != "nothing")


def test_a_composed_experiment_does_not_read_the_results_of_other_code():
    words = LINE.split()[2:]
    popctrl.compose(words, ["mine"]).run("run")
    edit("within.py")
    with pytest.raises(popctrl.PopctrlError, match="before within changed"):
        popctrl.compose(words, ["mine"]).run("run")


def test_an_installed_plugin_counts_and_the_libraries_under_it_do_not(monkeypatch):
    write("site-packages/leaky/__init__.py", "raise SystemExit")
    write("site-packages/leaky/models.py", "import numpy, os, torch, popctrl, absent\nfrom . import rates")
    write("site-packages/leaky/rates.py", "a mistake (")
    monkeypatch.syspath_prepend("site-packages")
    found = PluginCode({"policy": {"policies": [{"_target_": "leaky.models.Leaky"}, {"_target_": "popctrl.SIR"}]}})
    assert list(found.modules) == ["leaky", "leaky.models", "leaky.rates"]


OF_THE_RELEASE = f"-m --config-dir mine {QUICK} dynamics=leaky policy=halfway baselines=[] tensorboard=false"


@pytest.fixture
def stored_without_digests():
    shutil.copytree(FIXTURES / "mine", "mine", dirs_exist_ok=True)
    shutil.copytree(FIXTURES / "without_digests", "s")
    (job,) = Path("s").iterdir()
    return job


@pytest.mark.parametrize("seconds_later", [100, *slow(-100)])
def test_a_job_without_digests_is_not_run_again_for_a_files_time(seconds_later, cli, stored_without_digests):
    then, before = (stored_without_digests / "summary.json").stat().st_mtime, summary(stored_without_digests)
    os.utime("mine/leaky.py", (then + seconds_later,) * 2)
    said = cli(f"{OF_THE_RELEASE} seed=0,1 hydra.sweep.dir=s").out
    assert said.count("skipped") == 1 and ".code" not in said
    assert summary(stored_without_digests).items() > before.items()


@pytest.mark.parametrize("change", [("0.1 *", "0.2 *"), ("> 0.5", "> 0.3")], ids=["model", "policy"])
def test_a_job_without_digests_is_run_again_if_the_code_no_longer_gives_it(change, cli, stored_without_digests):
    old = summary(stored_without_digests)["policies"]["halfway"]["total_cost"]
    edit("leaky.py", *change)
    cli(f"{OF_THE_RELEASE} seed=0 hydra.sweep.dir=s")
    cli(f"{OF_THE_RELEASE} seed=0 hydra.sweep.dir=fresh")
    assert totals_in("s") == totals_in("fresh") != [old]


@pytest.mark.slow
def test_a_job_without_digests_is_kept_apart_until_it_is_swept_again(cli, stored_without_digests):
    cli(f"{OF_THE_RELEASE} seed=1,2 hydra.sweep.dir=s")
    assert [row["leaky.code"] == "unknown" for row in rows("s/results.csv")] == [True, False, False]


def test_stored_digests_still_match_their_code(cli):
    shutil.copytree(FIXTURES / "mine", "mine", dirs_exist_ok=True)
    shutil.copytree(FIXTURES / "with_digests", "s")
    (stored,) = Path("s").glob("*/summary.json")
    assert list(json.loads(stored.read_text())["plugin_files"]) == ["mine/scale.txt"]
    assert "skipped" in cli(f"{OF_THE_RELEASE} seed=0 hydra.sweep.dir=s").out
