"""Long work says what it is doing. No test here is timed: one that needs a line waits until it has come."""

import io
import re
import sys
import threading
from contextlib import redirect_stderr
from pathlib import Path

import pytest
from support import QUICK

import popctrl
from popctrl.core import progress_display as display
from popctrl.core.progress import STAGES, Stage, during
from popctrl.core.progress_display import in_words, progress
from popctrl.experiments.runner import Runner


class Log(io.StringIO):
    """A stream whose reader can wait for a text."""

    def __init__(self, is_terminal=False):
        super().__init__()
        self.changed, self.isatty = threading.Condition(), lambda: is_terminal

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def wait_for(self, pattern):
        with self.changed:
            assert self.changed.wait_for(lambda: re.search(pattern, self.getvalue()), 60), self.getvalue()[-500:]


@pytest.fixture
def often(monkeypatch):
    monkeypatch.setattr(display, "_pause", lambda elapsed: 0.005)


def test_a_stage_that_never_advances_is_shown_within_the_outer_ones(often):
    threads = threading.active_count()
    with redirect_stderr(log := Log()), progress(Stage("outer", 4)) as outer:
        outer.count()
        with progress(Stage("a job"), bar=True), during(Stage("stuck")):
            assert threading.active_count() == threads + 1
            log.wait_for(r"(?m)^After 0:\d\d:\d\d: outer, 1 of 4 > a job > stuck\n")
        outer.advance("later", 7, 9)
        log.wait_for(": later, 7 of 9\n")
    assert threading.active_count() == threads and STAGES.get() is None


def test_the_pauses_begin_at_ten_seconds_and_grow_to_a_minute():
    assert [display._pause(elapsed) for elapsed in (0, 100, 300, 600, 1e6)] == [10, 10, 30, 60, 60]


def test_work_that_ends_before_the_first_pause_is_silent(cli):
    assert cli(QUICK).err == ""


def test_an_error_ends_the_lines_and_a_closed_log_stops_no_work(often):
    tried, log = threading.Semaphore(0), Log()

    def refuse(text):
        tried.release()
        raise BrokenPipeError

    log.write, threads = refuse, threading.active_count()
    with pytest.raises(KeyError), redirect_stderr(log), progress(Stage("work")):
        assert tried.acquire(timeout=60) and tried.acquire(timeout=60)
        raise KeyError
    assert threading.active_count() == threads and STAGES.get() is None


def test_a_terminal_gets_a_bar_and_no_lines_and_a_piped_stdout_keeps_its_text(often, monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    with redirect_stderr(log := Log(is_terminal=True)), progress(Stage("[b]job"), bar=True) as stage:
        stage.advance("[b]policy", 3, 4)
        log.wait_for(r"\[b\]policy, 3 of 4")
        begun = len(log.getvalue())
        print("a note")
        stage.advance("next", 1, 4)
        log.wait_for("next, 1 of 4")
        assert "After" not in log.getvalue()[begun:]
    assert capsys.readouterr().out == "a note\n"


@pytest.mark.parametrize("how", ["command", "python"])
def test_a_job_that_hangs_prints_lines(how, often, cli, monkeypatch):
    log, search = Log(), Runner._search
    monkeypatch.setattr(sys, "stderr", log)
    line = f": {'popctrl' if how == 'command' else 'mine'} > gpc_simplex"
    monkeypatch.setattr(Runner, "_search", lambda *a: log.wait_for(line) or search(*a))
    cli(QUICK) if how == "command" else popctrl.compose(QUICK.split()).run("mine")
    assert "After 0:" in log.getvalue()


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (f"{QUICK} comparators=[linear]", "best linear policy in hindsight > searching, evaluation 1 of at most 60"),
        (f"{QUICK} comparators=[constant] limits.ceiling.I=0.9", "in hindsight > searching, evaluation 2"),
        ("check dynamics=sir", "popctrl check > the dynamics, after 2 checks"),
    ],
)
def test_long_phases_count_their_work(line, expected, cli, stages_reached):
    cli(line)
    assert any(words.endswith(expected) for words in stages_reached), stages_reached


def test_play_names_a_policy_before_its_first_decision(stages_reached):
    popctrl.compose(QUICK.split()).play()
    assert stages_reached[:2] == ["gpc_simplex", "gpc_simplex > steps taken, 0 of 12"]


def test_a_function_that_a_user_calls_shows_its_progress(often):
    scenario, log = popctrl.compose(QUICK.split()).scenario, Log()

    def wait(so_far):
        log.wait_for(f"simulate > steps taken, {so_far.steps - 1} of 12\n")

    with redirect_stderr(log):
        popctrl.simulate(scenario, popctrl.ConstantPolicy(scenario.dynamics), [wait])
    assert "steps taken, 11 of 12" in log.getvalue()


@pytest.mark.parametrize(
    "how",
    [
        "seed=0,1,2",
        pytest.param("seed=0,1,2 hydra.sweeper.max_batch_size=2", marks=pytest.mark.slow),
        pytest.param("seed=0,1,2 hydra/launcher=cores hydra.launcher.n_jobs=2", marks=pytest.mark.slow),
        pytest.param("seed=0,1,2 hydra/launcher=submitit_local", marks=pytest.mark.slow),
        pytest.param("seed=range(9) hydra/sweeper=optuna hydra.sweeper.n_trials=3", marks=pytest.mark.slow),
    ],
)
def test_a_sweep_counts_its_jobs_under_any_launcher(how, cli, monkeypatch, blank_figures):
    from popctrl.config.hydra.lost_workers import _Relauncher

    counts, launch = [], _Relauncher.launch

    def watched(*args, **kwargs):
        counts.append(in_words(STAGES.get()))
        returns = launch(*args, **kwargs)
        counts.append(in_words(STAGES.get()))
        return returns

    monkeypatch.setattr(_Relauncher, "launch", watched)
    cli(f"-m {QUICK} baselines=[] {how} hydra.sweep.dir=s")
    assert [counts[0], counts[-1]] == [f"popctrl > the sweep, {done} of 3 jobs ended" for done in (0, 3)]
    assert not list(Path("s").glob(".ended*"))


def test_failed_and_skipped_jobs_have_ended_too(cli, stages_reached, blank_figures):
    cli(f"-m {QUICK} baselines=[] dynamics.beta=0.4 hydra.sweep.dir=s")
    cli(f"-m {QUICK} baselines=[] dynamics.beta=0.4,7,0.3 hydra.sweep.dir=s", fails=True)
    assert any(re.search(r"2 of 3 jobs ended > beta=0.3-\w+ > gpc_simplex > ", words) for words in stages_reached)
    assert stages_reached[-1] == "popctrl > reading the jobs, 3 of 3"
