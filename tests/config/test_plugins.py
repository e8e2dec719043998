"""A user's own components, from a config folder or an installed package."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import QUICK, ROOT, rows, separately, summary, write
from torch.optim.optimizer import register_optimizer_step_post_hook

import popctrl

pytestmark = pytest.mark.usefixtures("blank_figures")
SOURCE = """
import torch
import popctrl

class Drift(popctrl.Dynamics):
    state_names, control_names = ("here", "there"), ("push", "rest")
    initial_state = (1.0, 0.0)

    def __init__(self, rate=0.1, fault=None):
        super().__init__()
        self.rate, self.fault = rate, fault

    def forward(self, x, u):
        if self.fault == "crash":
            raise KeyError("broken on purpose")
        moved = self.rate * x[..., 0] * (1 + u[..., 0])
        leak = (x[..., 1] > 0.5) * (self.fault == "leak") * 0.1
        return torch.stack([x[..., 0] - moved, x[..., 1] + moved - leak], -1)
"""
DRIFT = f"--config-dir mine dynamics=drift {QUICK}"


@pytest.fixture(autouse=True)
def plugin(cli):
    write("mine/dynamics/drift.py", SOURCE)
    write("mine/dynamics/drift.yaml", "# It drifts.\n_target_: drift.Drift\nrate: 0.1\n")


def test_a_class_and_a_yaml_file_are_enough(cli):
    assert "It drifts." in cli("list dynamics --config-dir mine").out
    assert cli("check --config-dir mine dynamics=drift").out.count(" ok") == 5
    assert "mass         FAILED: at x = [" in cli(f"check {DRIFT} dynamics.fault=leak", fails=True).out
    write("a.csv", "here,there\n1000,0\n700,300\n490,510\n343,657\n")
    cli(f"fit {DRIFT} data.path=a.csv fit.parameters=[rate] hydra.run.dir=fit")
    assert summary("fit")["fit"]["parameters"]["rate"] == pytest.approx(0.3)


def test_leaving_the_simplex_keeps_what_was_computed(cli):
    said = cli(f"{DRIFT} dynamics.fault=leak hydra.run.dir=run", fails=True).err
    assert "Step 6" in said and "there=0.556" in said and "push=0.5" in said
    assert popctrl.load_run("run").trajectories["uniform"].steps == 5 and summary("run")["status"] == "failed"


def test_a_failed_job_is_logged_and_the_others_finish_and_are_skipped_next_time(cli):
    line = f"-m {DRIFT} dynamics.fault=crash,none seed=0,1,2 disturbance=uniform hydra.sweep.dir=sweep"
    assert "3 of 6 jobs finished" in cli(line, fails=True).out
    logs = list(Path("sweep").glob("*/error.log"))
    assert len(logs) == 3 and "Traceback" in logs[0].read_text() and "broken on purpose" in logs[0].read_text()
    assert cli(line, fails=True).out.count("skipped") == 3
    write("mine/dynamics/drift.py", SOURCE.replace('== "crash"', '== "never"'))
    del sys.modules["drift"]
    again = cli(line).out
    assert "skipped" not in again and "6 of 6 jobs finished" in again
    assert len(rows("sweep/results.csv")) == 18


@pytest.mark.parametrize("launcher", ["cores", "submitit_local"])
@pytest.mark.slow
def test_launchers_give_the_same_numbers(launcher, cli):
    line = f"-m {DRIFT} dynamics.rate=0.1,0.2 disturbance=uniform"
    cli(f"{line} hydra.sweep.dir=basic")
    outcome = separately(f"{line} hydra/launcher={launcher} hydra.sweep.dir=other")
    assert outcome.returncode == 0, outcome.stderr
    basic, other = ([row | {"seconds": ""} for row in rows(f"{name}/results.csv")] for name in ("basic", "other"))
    assert len(basic) == 6 and basic == other


@pytest.mark.slow
def test_an_installed_package_registers_itself_beside_a_broken_one():
    shutil.copytree(ROOT / "examples" / "plugin", "source")
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", "site"]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, "./source"], check=True)
    write("site/wreck-1.dist-info/METADATA", "Name: wreck\nVersion: 1\n")
    write("site/wreck-1.dist-info/entry_points.txt", "[popctrl.plugins]\nwreck = no_such_module\n")
    environment = os.environ | {"PYTHONPATH": str(Path("site").resolve())}
    outcome = separately("experiment=rumour figures=false hydra.run.dir=run", env=environment)
    assert outcome.returncode == 0 and "Warning: the plugin 'wreck' is broken" in outcome.stderr
    costs = {name: entry["total_cost"] for name, entry in summary("run")["policies"].items()}
    assert costs["gpc_simplex"] < costs["idle"] and costs["threshold"] < costs["idle"]


def test_sys_exit_in_a_plugin_ends_only_its_job(cli):
    write("mine/dynamics/drift.py", SOURCE.replace('raise KeyError("broken on purpose")', "raise SystemExit(0)"))
    cli(f"-m {DRIFT} baselines=[] dynamics.fault=crash,none hydra.sweep.dir=sweep", fails=True)
    failed, finished = rows("sweep/results.csv")
    assert (failed["status"], finished["status"]) == ("failed", "finished") and "sys.exit(0)" in failed["error"]
    assert "drift.py, line" in cli(f"{DRIFT} dynamics.fault=crash", fails=True).err
    assert "FAILED" in cli(f"check {DRIFT} dynamics.fault=crash", fails=True).out


NEURAL = """
import numpy as np
import torch
import popctrl

class Net(popctrl.Dynamics):
    state_names, control_names = ("a", "b"), ("c", "d")

    def __init__(self, rate=0.2, unseeded=False):
        super().__init__()
        self.layer, self.rate = torch.nn.Linear(4, 2), rate
        self.tilt = np.random.default_rng().random() if unseeded else 0.0

    def forward(self, x, u):
        return torch.lerp(x, (self.layer(torch.cat([x, u], -1)) * (1 + self.tilt)).softmax(-1), self.rate)
"""
NET = f"--config-dir mine dynamics=net {QUICK}"


@pytest.fixture
def net(cli):
    write("mine/net.py", NEURAL)
    write("mine/dynamics/net.yaml", "_target_: net.Net\n")


def interrupted():
    """Ctrl-C, at the optimizer's first step."""
    return register_optimizer_step_post_hook(lambda *_: signal.raise_signal(signal.SIGINT))


def test_the_seed_reaches_a_plugins_weights(net, cli):
    for name, more in {"a": "", "b": "", "other": "seed=1", "believed": "model.rate=0.2"}.items():
        cli(f"{NET} {more} hydra.run.dir={name}")
    a, b, other, believed = (rows(f"{name}/trajectories/gpc_simplex.csv") for name in ("a", "b", "other", "believed"))
    assert a == b == believed != other
    with interrupted():
        cli(f"{NET} hydra.run.dir=stopped", fails=True)
    assert 0 < popctrl.load_run("stopped").trajectories["gpc_simplex"].steps < 12
    cli("resume stopped --config-dir mine")
    assert rows("stopped/trajectories/gpc_simplex.csv") == a
    assert "another seed gives another model" in cli(f"check {NET}").out
    write("a.csv", "a,b\n1000,0\n900,100\n830,170\n770,230\n")
    assert "dynamics=fitted seed=4" in cli(f"fit {NET} data.path=a.csv fit.parameters=[rate] seed=4").out


def test_weights_that_no_seed_reaches_are_caught(net, cli):
    assert "two models built from this config differ" in cli(f"check {NET} dynamics.unseeded=true", fails=True).out
    with interrupted():
        cli(f"{NET} dynamics.unseeded=true hydra.run.dir=run", fails=True)
    assert "do not follow from this model" in cli("resume run --config-dir mine", fails=True).err


HALVES = """
import popctrl

class Phases(popctrl.PolicyClass):
    def __init__(self, scenario, count=2, factor=1):
        super().__init__(scenario, count)
        self.factor = factor

    def forward(self, z):
        return self.factor * z.repeat_interleave(self.scenario.horizon // self.rows, -2)
"""


def test_a_comparator_is_a_plugin(cli):
    write("mine/comparator/phases.py", HALVES)
    write("mine/comparator/halves.yaml", "# Two phases.\n_target_: phases.Phases\ncount: 2\n")
    assert "Two phases." in cli("list comparator --config-dir mine").out
    line = f"--config-dir mine {QUICK} comparators=[open_loop,halves,{{_target_:phases.Phases,count:12}},constant]"
    cli(f"{line} hydra.run.dir=run")
    best = {name: entry["total_cost"] for name, entry in summary("run")["comparators"].items()}
    assert best["open_loop"] <= best["phases"] < best["halves"] < best["constant"]
    assert best["phases"] == pytest.approx(best["open_loop"], rel=1e-4)
    assert "outside the control set" in cli(f"{line} comparators.2.factor=2", fails=True).err
    assert "expected (4, 1, 12, 2)" in cli(f"{line} comparators.2.count=5", fails=True).err


def test_mpc_plans_for_the_random_weights_that_are_charged(cli):
    write(
        "mine/cost/drawn.py",
        "import popctrl, torch\n"
        "class Drawn(popctrl.Cost):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        self.aim = torch.rand(())\n"
        "    def forward(self, x, u):\n"
        "        return (u[..., 0] - self.aim) ** 2\n",
    )
    write("mine/cost/drawn.yaml", "_target_: drawn.Drawn\n")
    line = "cost=drawn horizon=6 policy=guarded policy.policies=[mpc] baselines=[mpc] comparators=[]"
    runs = popctrl.compose(line.split(), ["mine"]).play().trajectories
    assert all(run.total_cost < 1e-8 for run in runs.values())


def test_a_comment_with_the_files_path_is_no_description(cli):
    write("mine/experiment/study.yaml", "# @package _global_\n# mine/experiment/study.yaml\n# My study.\nhorizon: 5\n")
    assert "My study." in cli("list experiment --config-dir mine").out
