"""Jobs that time out, are pre-empted, or lose their process."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import POPCTRL, ROOT, rows, summary, write

import popctrl
from popctrl.experiments import signals
from popctrl.hindsight.search import Hindsight

pytestmark = [pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")]
PLUGIN = """
import os
import signal
import time
from pathlib import Path

import popctrl

with open("attempts.log", "a") as log:
    print(os.getpid(), file=log)

class Troubled(popctrl.GPCSimplex):
    '''Runs the code in the file trouble_<tag>_<step>, the first time that it has played that step.'''

    def __init__(self, dynamics, horizon, tag=0):
        super().__init__(dynamics, horizon)
        self.tag = tag

    def reset(self, x):
        super().reset(x)
        self.register_buffer("played", x.new_zeros(()))

    def observe(self, step):
        super().observe(step)
        self.played += 1
        with open(f"steps_{self.tag}.log", "a") as log:
            print(int(self.played), file=log)
        trouble = Path(f"trouble_{self.tag}_{int(self.played)}")
        if trouble.exists():
            code = trouble.read_text()
            if "always" not in code:
                trouble.unlink()
            exec(code)

def wait_for_time_out(number):
    with open("attempts.log", "r+") as log:
        attempts = len(set(log.read().split()))
    if attempts > number:
        return  # on a busy machine, one may have come while the job was starting
    seen = []
    handler = signal.signal(signal.SIGUSR2, lambda *given: (seen.append(given), handler(*given)))
    while not seen:
        time.sleep(0.05)
"""
LINE = "horizon=12 disturbance=uniform comparators=[] baselines=[] figures=false"
TROUBLED = f"-m --config-dir mine policy=troubled {LINE} hydra.sweep.dir=s"
TERM, USR2, KILL = (f"os.kill(os.getpid(), signal.SIG{name})\n" for name in ("TERM", "USR2", "KILL"))
REQUEUED = 144  # the code with which submitit's handler ends a local task


@pytest.fixture(autouse=True)
def plugin(cli):
    write("mine/troubled.py", PLUGIN)
    write("mine/policy/troubled.yaml", "_target_: troubled.Troubled\ntag: 0")


@pytest.fixture
def in_a_task(monkeypatch):
    """This process has the signal handlers that submitit gives a task."""
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")
    handlers = {signal.SIGTERM: lambda *_: None, signal.SIGUSR2: lambda *_: sys.exit(REQUEUED)}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    yield
    assert {number: signal.signal(number, handler) for number, handler in before.items()} == handlers


def steps_played(tag=0):
    return list(map(int, Path(f"steps_{tag}.log").read_text().split()))


def the_job():
    (job,) = (path.parent for path in Path("s").glob("*/summary.json"))
    return job


def is_unbroken(job):
    words = ["policy=troubled", "policy.tag=9", *LINE.split()]
    whole = popctrl.compose(words, ["mine"]).play().trajectories["troubled"]
    return popctrl.load_run(job).trajectories["troubled"].controls.equal(whole.controls)


def until_requeued(cli, line):
    with pytest.raises(SystemExit) as ended:
        cli(line)
    assert ended.value.code == REQUEUED and summary(the_job())["status"] == "interrupted"


@pytest.mark.parametrize(
    "troubles", [{5: USR2}, {5: TERM + USR2}, {3: TERM, 5: USR2}], ids=["USR2", "TERM and USR2", "TERM, later USR2"]
)
def test_a_pre_empted_job_is_requeued_and_plays_no_step_twice(troubles, cli, in_a_task):
    for step, code in troubles.items():
        write(f"trouble_0_{step}", code)
    write("trouble_0_2", "from popctrl.core.notes import warn; warn('an early doubt.')")
    until_requeued(cli, TROUBLED)
    cli(TROUBLED)
    assert steps_played() == list(range(1, 13)) and is_unbroken(the_job())
    assert summary(the_job())["notes"] == ["Warning: an early doubt."] and "error" not in summary(the_job())


def test_a_step_that_does_not_end_in_time_is_given_up(cli, in_a_task, monkeypatch):
    monkeypatch.setattr(signals, "_GRACE_SECONDS", 0.01)
    write("trouble_0_3", TERM)
    write("trouble_0_5", f"{USR2}time.sleep(100)\nraise RuntimeError")
    until_requeued(cli, TROUBLED)
    cli(TROUBLED)
    assert steps_played() == [1, 2, 3, 4, 5, *range(4, 13)] and is_unbroken(the_job())


def test_a_time_out_in_hindsight_keeps_the_searches_that_have_ended(cli, in_a_task, monkeypatch):
    searched, search = [], Hindsight._search

    def signalled_once(self, family):
        searched.append(family.name)
        if searched == ["constant", "linear"]:
            signal.raise_signal(signal.SIGUSR2)
        return search(self, family)

    monkeypatch.setattr(Hindsight, "_search", signalled_once)
    until_requeued(cli, line := f"-m {LINE} comparators=[constant,linear] hydra.sweep.dir=s")
    cli(line)
    assert searched == ["constant", "linear", "linear"]
    cli(f"{LINE} comparators=[constant,linear] hydra.run.dir=unbroken")
    ours, unbroken = (summary(folder)["comparators"] for folder in (the_job(), "unbroken"))
    assert [entry | {"seconds": 0} for entry in ours.values()] == [each | {"seconds": 0} for each in unbroken.values()]


@pytest.mark.parametrize("place", ["popctrl.config.builders.work.fit", "popctrl.config.hydra.task.sweep_job"])
def test_a_time_out_in_a_fit_or_outside_the_work_requeues_the_job(place, cli, in_a_task, monkeypatch):
    table = f"data.path={ROOT / 'examples' / 'outbreak.csv'} data.population=50000 data.columns={{I:ill}}"
    line = f"fit -m {table} data.end=2025-03-10 fit.parameters=[beta] figures=false hydra.sweep.dir=s"
    with monkeypatch.context() as patch:
        patch.setattr(place, lambda *_, **__: signal.raise_signal(signal.SIGUSR2))
        with pytest.raises(SystemExit, match=str(REQUEUED)):
            cli(line)
    assert "1 of 1 jobs finished" in cli(line).out


def test_a_job_that_is_not_requeued_says_how_to_go_on(cli, in_a_task):
    def refuse(*_):
        raise RuntimeError("Job not requeued because: timed-out too many times.")

    write("trouble_0_5", USR2)
    usual = signal.signal(signal.SIGUSR2, refuse)
    said = cli(TROUBLED, fails=True).out
    signal.signal(signal.SIGUSR2, usual)
    assert "sweep again into this folder" in " ".join(said.split())
    cli(TROUBLED)
    assert steps_played() == list(range(1, 13))


def test_the_slurm_preset_allows_time_outs(cli):
    launcher = yaml.safe_load(cli("hydra/launcher=slurm --cfg hydra --package hydra.launcher").out)
    assert (launcher["max_num_timeout"] + 1) * launcher["timeout_min"] == 24 * 60


def launched(line):
    return subprocess.run([*POPCTRL, *line.split()], capture_output=True, text=True, timeout=900)


@pytest.mark.slow
def test_a_job_under_submitit_outlasts_three_time_outs():
    for step in (3, 6, 9):
        write(f"trouble_0_{step}", f"wait_for_time_out({step // 3})")
    outcome = launched(f"{TROUBLED} hydra/launcher=submitit_local hydra.launcher.timeout_min=1")
    assert outcome.returncode == 0, outcome.stderr
    (log,) = Path("s/.submitit").glob("*/*.out")
    assert log.read_text().count("Requeued job") == 3
    assert steps_played() == list(range(1, 13)) and is_unbroken(the_job())


@pytest.mark.slow
def test_a_killed_worker_takes_no_other_job_with_it():
    write("trouble_0_4", f"{KILL}# always")
    write("trouble_2_7", KILL)
    outcome = launched(
        f"{TROUBLED} policy.tag=0,1,2,3 checkpoint_seconds=0 hydra/launcher=cores hydra.launcher.n_jobs=2"
    )
    assert outcome.returncode == 1 and "popctrl/cli" not in outcome.stderr, outcome.stderr
    dead, *others = rows("s/results.csv")
    assert dead["status"] == "failed" and "process died" in dead["error"]
    assert len(others) == 3 and all(is_unbroken(Path("s", row["job"])) for row in others)


@pytest.mark.slow
def test_a_killed_task_of_submitit_ends_the_sweep_with_a_way_on(cli):
    write("trouble_0_4", KILL)
    outcome = launched(f"{TROUBLED} checkpoint_seconds=0 hydra/launcher=submitit_local")
    assert outcome.returncode == 1 and "Traceback" not in outcome.stderr, outcome.stderr
    assert "hydra.sweep.dir=s to go on" in outcome.stderr and len(rows("s/results.csv")) == 1
    cli(f"{TROUBLED} checkpoint_seconds=0")
    assert steps_played().count(1) == 1 and is_unbroken(the_job())
