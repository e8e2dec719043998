"""A run folder: what it holds, and that it is never overwritten."""

import errno
import os
from pathlib import Path

from support import QUICK, played, summary, write

import popctrl
from popctrl.storage.lock import locked


def test_the_default_run(cli):
    said = cli("").out
    assert all(total in said for total in ("151.5585", "187.1642", "188.3975")) and "lower bound" in said
    assert "policy=planner" in said.splitlines()[-1]
    (folder,) = Path("outputs").iterdir()
    found = summary(folder)
    assert (found["format_version"], found["status"]) == (1, "finished")
    ours = found["policies"]["gpc_simplex"]
    assert ours["regret"]["linear"] == ours["total_cost"] - found["comparators"]["linear"]["total_cost"]
    page = (folder / "report.html").read_text()
    assert page.count('src="data:image/png') == 5 and "http:" not in page and "https:" not in page


def test_a_run_never_overwrites_another(cli):
    cli(f"{QUICK} hydra.run.dir=run")
    before = Path("run/summary.json").read_bytes()
    assert "never overwrites" in cli(f"{QUICK} seed=1 hydra.run.dir=run", fails=True).err
    assert "never overwrites" in cli(f"-m {QUICK} seed=1,2 hydra.sweep.dir=run", fails=True).err
    assert Path("run/summary.json").read_bytes() == before
    with locked(Path("busy")):
        assert "Another run" in cli(f"{QUICK} hydra.run.dir=busy", fails=True).err
    for _ in range(3):
        cli("horizon=1 comparators=[] figures=false")
    assert len(list(Path("outputs").iterdir())) == 3


def test_an_unwritable_folder(cli):
    write("file", "")
    assert "Check the path" in cli(f"{QUICK} hydra.run.dir=file/run", fails=True).err


def test_a_full_disk_is_named_and_the_run_can_be_finished(cli, monkeypatch):
    room = iter(range(8))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        said = cli(f"{QUICK} checkpoint_seconds=0 hydra.run.dir=run", fails=True).err
    assert "No space left" in said and not list(Path("run").rglob("*.partial"))
    cli("resume run")
    assert (
        popctrl.load_run("run").trajectories["gpc_simplex"].costs.equal(played(QUICK).trajectories["gpc_simplex"].costs)
    )


def test_a_disk_that_fills_between_the_first_two_files_allows_a_new_start(cli, monkeypatch):
    def fsync(descriptor):
        if Path("run/config.yaml").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        assert "No space left" in cli(f"{QUICK} hydra.run.dir=run", fails=True).err
    assert "start it again" in cli("resume run", fails=True).err
    cli(f"{QUICK} seed=1 hydra.run.dir=run")


def test_a_config_without_a_summary_gives_way_to_its_own_run_and_to_no_other(cli):
    """A kill between the two files leaves such a folder, and so does a user who keeps a config there."""
    cli(f"{QUICK} hydra.run.dir=first")
    write("run/config.yaml", text := Path("first/config.yaml").read_text())
    said = cli(f"{QUICK} seed=1 hydra.run.dir=run", fails=True).err
    assert "never overwrites" in said and "resume" not in said and Path("run/config.yaml").read_text() == text
    cli(f"{QUICK} hydra.run.dir=run")
