"""Runs that are stopped or killed, and checkpoints that cannot be used."""

import collections
import os
import shutil
import signal
import subprocess
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from stopped_runs import steps_on_the_board, steps_saved
from support import POPCTRL, ROOT, played, summary, write

import popctrl
from popctrl.storage.checkpoint import Checkpoint

COMMON = "disturbance=uniform baselines=[no_prevention] comparators=[] figures=false checkpoint_seconds=0.02"
# Each lasts for many checkpoints, so that a signal after the first meets it midway.
LINES = {
    "gpc_simplex": f"{COMMON} horizon=500 replicates=24 dynamics.substeps=50",
    "planner": f"{COMMON} horizon=100 replicates=2 policy=planner",
    "guarded": f"{COMMON} horizon=200 policy=guarded policy.policies=[idle,planner,gpc_simplex] cost.c3=100",
    "gpc_simplex in blocks": f"{COMMON.replace('0.02', '0.2')} horizon=1000 replicates=24 dynamics.substeps=50",
}


@cache
def unbroken(case):
    return played(LINES[case]).trajectories[case.split()[0]]


def stop_once_it_has_begun(case, number):
    command, policy = [*POPCTRL, *LINES[case].split(), "hydra.run.dir=run"], case.split()[0]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and steps_saved(Path("run")).get(policy, 0) < 5:
            time.sleep(0.02)
        process.send_signal(number)
        return process.communicate(timeout=100)[1], process.returncode


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("case", "name"),
    [
        pytest.param("gpc_simplex", "SIGINT", marks=pytest.mark.slow),
        ("gpc_simplex", "SIGKILL"),
        pytest.param("gpc_simplex in blocks", "SIGINT", marks=pytest.mark.slow),
        pytest.param("gpc_simplex in blocks", "SIGKILL", marks=pytest.mark.slow),
        pytest.param("planner", "SIGTERM", marks=pytest.mark.slow),
        pytest.param("planner", "SIGKILL", marks=pytest.mark.slow),
        pytest.param("guarded", "SIGKILL", marks=pytest.mark.slow),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(case, name, cli):
    (said, code), policy = stop_once_it_has_begun(case, signal.Signals[name]), case.split()[0]
    assert summary("run")["status"] == ("running" if name == "SIGKILL" else "interrupted")
    if name != "SIGKILL":
        assert code == 128 + signal.Signals[name] and "popctrl resume run" in said and "Traceback" not in said
    whole = unbroken(case)
    assert 5 <= steps_saved(Path("run"))[policy] < whole.steps
    cli("resume run")
    assert popctrl.load_run("run").trajectories[policy].controls.equal(whole.controls)
    assert steps_on_the_board(Path("run"), policy) == list(range(1, whole.steps + 1))


@pytest.fixture
def stopped(cli):
    return Path(shutil.copytree(ROOT / "tests" / "format_1" / "stopped_gpc_simplex", "run"))


def test_a_truncated_checkpoint(cli, stopped):
    whole = (stopped / "checkpoint.pt").read_bytes()
    (stopped / "checkpoint.pt").write_bytes(whole[: len(whole) // 2])
    assert "truncated or damaged" in cli("resume run", fails=True).err
    (stopped / "checkpoint.pt").unlink()
    cli("resume run")


def test_a_newer_checkpoint_or_summary(cli, stopped):
    torch.save({"format_version": 2}, stopped / "checkpoint.pt")
    assert "Upgrade popctrl" in cli("resume run", fails=True).err
    write(stopped / "summary.json", '{"format_version": 2}')
    with pytest.raises(popctrl.PopctrlError, match="Upgrade popctrl"):
        popctrl.load_run(stopped)


def test_a_checkpoint_of_another_config(cli, stopped):
    write(stopped / "config.yaml", (stopped / "config.yaml").read_text().replace("beta: 0.5", "beta: 0.4"))
    assert "another config" in cli("resume run", fails=True).err


def test_a_stored_config_cannot_call_just_anything(cli, stopped):
    write(stopped / "config.yaml", (stopped / "config.yaml").read_text().replace("popctrl.SIR", "builtins.dict"))
    assert "not a subclass of Dynamics" in cli("resume run", fails=True).err


@pytest.mark.parametrize("foreign", [collections.deque(), np.array([None]), Path("x")])
def test_a_whole_checkpoint_that_is_unsafe_is_not_called_damaged(foreign, cli, stopped):
    whole = torch.load(stopped / "checkpoint.pt")
    torch.save(whole | {"policy_state": {"_extra_state": foreign}}, stopped / "checkpoint.pt")
    assert "is whole, but holds" in cli("resume run", fails=True).err


def test_the_first_release_left_no_random_state_and_may_hold_numpy(cli, stopped):
    whole = torch.load(stopped / "checkpoint.pt")
    group = whole["policy_state"]["_extra_state"]["param_groups"][0]
    group["lr"], group["unused"] = np.float64(group["lr"]), np.arange(3)
    torch.save(whole, stopped / "checkpoint.pt")
    cli("resume run")
    expected = popctrl.load_run(ROOT / "tests" / "format_1" / "finished").trajectories["gpc_simplex"]
    assert popctrl.load_run("run").trajectories["gpc_simplex"].total_cost == pytest.approx(
        expected.total_cost, rel=1e-10
    )


@pytest.mark.parametrize(
    "kept",
    [np.zeros(0), np.zeros((0, 3), dtype=int), np.array([], dtype=str), np.array([], dtype=bool), np.str_("")],
    ids=repr,
)
def test_an_empty_array_in_a_policys_state_is_saved(kept, tmp_path):
    run = popctrl.Trajectory(*torch.zeros(2, 1, 3, 2), *torch.zeros(2, 1, 3), 0.0)
    Checkpoint({"mine": run}, {"_extra_state": {"seen": kept}}).save(tmp_path, "same")
    loaded = Checkpoint.load(tmp_path, "same")
    assert loaded.trajectories["mine"].steps == 3
    np.testing.assert_array_equal(loaded.policy_state["_extra_state"]["seen"], kept, strict=True)
