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
from support import POPCTRL, ROOT, played, summary, write
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import popctrl

COMMON = "disturbance=uniform baselines=[no_prevention] comparators=[] figures=false checkpoint_seconds=0.1"
# Each takes some seconds, so that a signal meets it midway.
LINES = {
    "gpc_simplex": f"{COMMON} horizon=1000 replicates=24 dynamics.substeps=50",
    "planner": f"{COMMON} horizon=200 replicates=2 policy=planner",
    "guarded": f"{COMMON} horizon=200 policy=guarded policy.policies=[idle,planner,gpc_simplex] cost.c3=100",
}


@cache
def unbroken(policy):
    return played(LINES[policy]).trajectories[policy]


def stop_once_it_has_begun(policy, number):
    command = [*POPCTRL, *LINES[policy].split(), "hydra.run.dir=run"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not Path("run/tb", policy).exists():
            time.sleep(0.01)
        time.sleep(0.25)
        process.send_signal(number)
        return process.communicate(timeout=100)[1], process.returncode


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("policy", "name"),
    [
        ("gpc_simplex", "SIGINT"),
        ("gpc_simplex", "SIGKILL"),
        ("planner", "SIGTERM"),
        pytest.param("planner", "SIGKILL", marks=pytest.mark.slow),
        pytest.param("guarded", "SIGKILL", marks=pytest.mark.slow),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(policy, name, cli):
    said, code = stop_once_it_has_begun(policy, signal.Signals[name])
    assert summary("run")["status"] == ("running" if name == "SIGKILL" else "interrupted")
    if name != "SIGKILL":
        assert code == 128 + signal.Signals[name] and "popctrl resume run" in said and "Traceback" not in said
    cli("resume run")
    whole = unbroken(policy)
    assert popctrl.load_run("run").trajectories[policy].controls.equal(whole.controls)
    files = sorted(Path("run/tb", policy).iterdir())
    events = [event for file in files for event in LegacyEventFileLoader(str(file)).Load()]
    steps = [event.step for event in events for value in event.summary.value if value.tag == "cost/step"]
    assert steps == list(range(1, whole.steps + 1))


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
