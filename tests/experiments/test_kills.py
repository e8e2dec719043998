"""A run is killed at twenty moments, from its start to its last write, and each resumes to the unbroken result."""

import collections
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from stopped_runs import steps_on_the_board, steps_saved
from support import POPCTRL, separately, summary

from popctrl.simulation.blocks.runner import _affordable_steps

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")]


def has(name):
    return lambda folder: (folder / name).exists()


def reached(policy, step):
    return lambda folder: steps_saved(folder).get(policy, 0) >= step


# A kill waits for a sign in the folder, and then for so many seconds. So a slow machine moves it but little.
AT_THE_START = [(lambda folder: True, 0.05), (has("summary.json"), 0), (has("summary.json"), 0.5)]
AT_THE_END = [(has("trajectories"), 0), (has("comparators/constant.csv"), 0.1), (has("figures"), 0)]


def within(policy, steps):
    return [(reached(policy, step), 0.004 * k) for k, step in enumerate(steps)]


def kill(line, folder, is_due, seconds):
    command = [*POPCTRL, *line.split(), f"hydra.run.dir={folder}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 200
            while process.poll() is None and not is_due(folder):
                assert time.monotonic() < deadline
                time.sleep(0.005)
            time.sleep(seconds)
        finally:
            process.kill()
        said = process.communicate()[1]
    assert process.returncode == -signal.SIGKILL, said


def phase(folder, policy, horizon):
    """Where the kill fell, by what it left behind."""
    if not (folder / "summary.json").exists():
        return "before the folder"
    if (status := summary(folder)["status"]) != "running":
        return status
    if (folder / "trajectories").exists():
        return "results"
    if not (folder / "tb" / policy).exists():
        return "before the policy"
    return {0: "first steps", horizon: "hindsight"}.get(steps_saved(folder).get(policy, 0), "playing")


def outcome(folder):
    """All that a run leaves, but for how long it took."""
    stored = summary(folder)
    for totals in (*stored["policies"].values(), *stored["comparators"].values()):
        del totals["seconds"]
    data = [*folder.rglob("*.csv"), *folder.glob("policies/*.json")]
    tables = {str(path.relative_to(folder)): path.read_text() for path in data}
    curves = {name: steps_on_the_board(folder, name) for name in stored["policies"]}
    files = {str(path.relative_to(folder)) for path in folder.rglob("*") if "tfevents" not in path.name}
    return {"summary": stored, "tables": tables, "curves": curves, "files": files}


@pytest.fixture
def twenty_kills(cli, blank_figures):
    """Returns how many kills fell in each phase, and the steps from which the main policy went on."""

    def run(line, moments):
        assert separately(line, "hydra.run.dir=unbroken").returncode == 0
        expected, phases, steps = outcome(Path("unbroken")), collections.Counter(), set()
        policy, horizon = expected["summary"]["policy"], expected["summary"]["horizon"]
        assert len(moments) == 20 and {f"trajectories/{policy}.csv", "comparators/constant.csv"} < expected["files"]
        for number, moment in enumerate(moments):
            kill(line, folder := Path("killed"), *moment)
            where, saved = phase(folder, policy, horizon), steps_saved(folder)
            phases[where] += 1
            cli(f"{line} hydra.run.dir={folder}" if where == "before the folder" else f"resume {folder}")
            if where == "finished":  # the kill came after the last write, perhaps before the tidying
                (folder / "checkpoint.pt").unlink(missing_ok=True)
            assert outcome(folder) == expected, f"after kill {number}, in {where}, with the steps {saved}"
            if where == "playing":  # it went on from there, and did not begin again
                later = [step for step in expected["curves"][policy] if step > saved[policy]]
                assert steps_on_the_board(folder, policy, slice(-1, None)) == later
                steps.add(saved[policy])
            shutil.rmtree(folder)
        assert phases["starting"] >= 1 and phases["results"] >= 2, phases
        assert phases["playing"] >= 5 and len(steps) >= 4, (phases, steps)
        return phases, steps

    return run


def test_a_guard_behind_an_estimator(twenty_kills):
    line = (
        "policy=guarded horizon=90 replicates=2 limits.hold=3 disturbance=uniform population=20000 "
        "observation=reports observation.new=[I] observation.reporting=0.5 observation.delay=2 model.beta=0.4 "
        "estimator.unknown={beta:0.3,I:0.5} estimator.drift=[beta] estimator.members=50 "
        "baselines=[no_prevention,gpc_simplex] comparators=[constant] checkpoint_seconds=0.01"
    )
    baselines = [(has("tb/no_prevention"), 0), *[(reached("gpc_simplex", step), 0) for step in (1, 20, 45)]]
    guard = [(has("tb/guarded"), 0), *within("guarded", range(1, 73, 9)), (reached("guarded", 90), 0)]
    phases, steps = twenty_kills(line, [*AT_THE_START, *baselines, *guard, *AT_THE_END])
    assert phases["before the policy"] >= 2 and any(step % 3 for step in steps), (phases, steps)


def test_a_run_in_blocks(twenty_kills, monkeypatch):
    line = (
        "horizon=2000 replicates=4 dynamics.substeps=100 disturbance=uniform baselines=[] comparators=[constant] "
        "hindsight.starts=1 checkpoint_seconds=0.2"
    )
    playing = [
        (has("tb/gpc_simplex"), 0),
        *within("gpc_simplex", range(1, 1680, 140)),
        (reached("gpc_simplex", 2000), 0),
    ]
    lengths = []
    monkeypatch.setattr(
        "popctrl.simulation.blocks.runner._affordable_steps",
        lambda *given: lengths.append(_affordable_steps(*given)) or lengths[-1],
    )
    twenty_kills(line, [*AT_THE_START, *playing, *AT_THE_END])
    assert sum(length > 20 for length in lengths) >= 20  # the resumed runs took blocks too


def test_a_planner_with_levels(twenty_kills):
    line = (
        "experiment=tiers horizon=84 limits.dwell=2 population=20000 initial_state=[0.95,0.05,0] replicates=2 "
        "limits.risk=0.2 comparators=[constant] checkpoint_seconds=0.01"
    )
    playing = [(has("tb/mpc"), 0), *within("mpc", range(1, 60, 5)), (reached("mpc", 84), 0)]
    _, steps = twenty_kills(line, [*AT_THE_START, *playing, *AT_THE_END])
    assert any(step % 7 for step in steps), steps


def test_a_tuned_rule(twenty_kills):
    """The rule is tuned after the baseline, which takes a tenth of a second, and before its own curves begin."""
    line = (
        "experiment=reed policy=presets/escapement policy.draws=32 horizon=200 replicates=2 limits.hold=2 "
        "limits.change.harvest=0.3 checkpoint_seconds=0.01"
    )
    tuning = [(has("tb/idle"), seconds) for seconds in (0.3, 0.5, 0.8)]
    playing = [(has("tb/escapement"), 0), *within("escapement", range(1, 135, 15)), (reached("escapement", 200), 0)]
    phases, _ = twenty_kills(line, [*AT_THE_START, *tuning, *playing, *AT_THE_END])
    assert phases["before the policy"] >= 2, phases
