"""A folder's lock, on file systems with and without flock."""

import errno
import os
import threading
import time
from pathlib import Path

import pytest
from support import QUICK, write

import popctrl
from popctrl.storage import lock

fcntl = pytest.importorskip("fcntl")
OF_ANOTHER_MACHINE = "4711\nanother-node\n"


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK], ids=errno.errorcode.get)
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_HEARTBEAT_SECONDS", 0.01)
    monkeypatch.setattr(lock, "_STALE_SECONDS", 0.05)


def test_a_sweep_says_that_it_waits_and_goes_on_when_the_holder_is_dead(cli, no_flock):
    write("s/job/.lock", OF_ANOTHER_MACHINE)
    outcome = cli(f"-m {QUICK} baselines=[] hydra.sweep.dir=s hydra.sweep.subdir=job")
    assert "Waiting for another job" in outcome.err and "no sign of life" in outcome.err
    assert "1 of 1 jobs finished" in outcome.out and not Path("s/job/.lock").exists()


def test_a_single_run_names_the_file_to_delete(cli, no_flock):
    left = Path(write("run/.lock", OF_ANOTHER_MACHINE))
    assert f"delete {left}" in cli(f"{QUICK} baselines=[] hydra.run.dir=run", fails=True).err
    left.unlink()
    cli(f"{QUICK} baselines=[] hydra.run.dir=run")


def test_a_living_holder_keeps_its_lock(tmp_path, no_flock, monkeypatch):
    """The waiting job looks again after each heartbeat, and would break the lock at the first look that finds none."""
    looks, waited_enough, taken, order = [], threading.Event(), threading.Event(), []

    def acquired(wanted, seconds, usual=lock._acquired):
        if seconds and len(looks) == 5:
            waited_enough.set()
            holder.join()
        elif seconds:
            looks.append(last := (tmp_path / ".lock").stat().st_mtime_ns)
            while (tmp_path / ".lock").stat().st_mtime_ns == last:
                time.sleep(0.005)
        return usual(wanted, 0)

    def hold():
        with lock.locked(tmp_path):
            taken.set()
            waited_enough.wait(100)
            order.append("holder")

    monkeypatch.setattr(lock, "_STALE_SECONDS", 0)
    monkeypatch.setattr(lock, "_acquired", acquired)
    (holder := threading.Thread(target=hold)).start()
    taken.wait()
    with pytest.warns(popctrl.PopctrlWarning, match="Waiting") as said, lock.locked(tmp_path, wait=True):
        order.append("waiter")
    assert order == ["holder", "waiter"] and len(said) == 1
