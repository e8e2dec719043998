"""The ways in which a job is run: alone, in a sweep, or again after a stop."""

import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from popctrl.cli.catalog import Catalog
from popctrl.cli.job import Job, Stopped, explain
from popctrl.core.errors import PopctrlError
from popctrl.reporting import digest, terminal
from popctrl.reporting import folder as folders
from popctrl.reporting.files import slug


def run_alone(job: Job) -> float:
    with folders.locked(job.folder):
        folders.require_unused(job.folder)
        _begin(job)
        _execute_alone(job, job.summary["config_dirs"], is_new=True)
    return _objective(job.summary)


def run_in_sweep(job: Job, refusal: PopctrlError | None) -> float:
    """A job that fails, or whose config met this `refusal`, is recorded, and the others go on."""
    try:
        with folders.locked(job.folder):
            outcome = _continue_sweep_job(job, refusal)
    except (PopctrlError, OSError) as error:
        outcome = f"not run: {explain(error)}"
    stream = sys.stdout if job.summary["status"] == "finished" else sys.stderr
    print(f"{job.folder.name}: {outcome}", file=stream, flush=True)
    return _objective(job.summary)


def job_folder(sweep: Path, summary: folders.Summary) -> Path:
    """A name made of the swept values. It ends in a digest of the config, by which a later sweep finds it."""
    ending = f"-{summary['fingerprint'][:8]}"
    words = [f"{key.rpartition('.')[2]}={summary['settings'][key][:20]}" for key in summary["swept"]]
    return next(sweep.glob(f"*{ending}"), sweep / (slug("_".join(words) or "job") + ending))


def _continue_sweep_job(job: Job, refusal: PopctrlError | None) -> str:
    if (job.folder / "summary.json").exists():
        before = folders.read_summary(job.folder)
        if before.get("fingerprint") != job.summary["fingerprint"]:
            raise PopctrlError(f"{job.folder} holds the results of another config. Choose another hydra.sweep.dir.")
        if before["status"] == "finished":
            job.summary = before
            return "skipped, as it has finished before"
        if before["status"] == "failed":  # the code may have been mended since, so its steps are stale
            (job.folder / "checkpoint.pt").unlink(missing_ok=True)
    _begin(job)
    try:
        if refusal is not None:
            raise refusal
        job.execute()
    except Exception as error:  # whatever a job raises must not end the sweep
        job.fail(error)
        return f"failed: {job.summary['error']}"
    return f"finished, {digest.figure(_objective(job.summary))}"


def _begin(job: Job) -> None:
    """Written before torch loads, so that a job killed in its first seconds can be resumed too."""
    folders.write_config(job.folder, job.config)
    folders.write_summary(job.folder, job.summary)


def _objective(summary: folders.Summary) -> float:
    if summary["status"] != "finished":
        return math.inf
    return float(summary["fit"]["rmse"] if "fit" in summary else summary["policies"][summary["policy"]]["total_cost"])


def _execute_alone(job: Job, config_dirs: Sequence[str], is_new: bool) -> None:
    if job.summary["choices"]["experiment"] not in (None, job.summary["title"]):  # a preset that describes itself
        print(job.summary["title"] + ".")
    try:
        job.execute()
    except Stopped as stop:
        stop.advice = f"Go on with: {shlex.join(['popctrl', 'resume', str(job.folder), *dir_flags(config_dirs)])}"
        raise
    except Exception as error:
        refused = isinstance(error, PopctrlError) and (
            job.summary["status"] == "starting" or job.summary["kind"] != "run"
        )
        if refused and is_new:
            folders.discard(job.folder)
        if refused:
            raise
        job.fail(error)
        details = (
            "" if isinstance(error, PopctrlError | OSError) else f"\nThe details are in {job.folder / 'error.log'}."
        )
        raise PopctrlError(explain(error) + details) from None
    show_outcome(job.folder, job.summary)


def show_outcome(folder: Path, summary: folders.Summary) -> None:
    print(f"Report: {folder / 'report.html'}")
    terminal.show(digest.tables(summary))


def dir_flags(config_dirs: Sequence[str]) -> list[str]:
    return [word for folder in config_dirs for word in ("--config-dir", folder)]


def report_sweep(folder: Path) -> int:
    """Returns the number of jobs that have not finished."""
    from popctrl.reporting.sweep import summarise_sweep

    table, unfinished = summarise_sweep(folder)
    print(f"Results: {folder / 'results.csv'}\nReport: {folder / 'report.html'}")
    terminal.show([table])
    return unfinished


def resume(folder: Path, config_dirs: Sequence[str]) -> None:
    """Finish a stopped job.

    A folder may come from anyone, so it never decides where code is imported from: a plugin's
    folder must be given again.
    """
    if not (folder / "summary.json").exists() and any(folder.glob("*/summary.json")):
        raise PopctrlError(f"{folder} holds a sweep. Run its command again with hydra.sweep.dir={folder}.")
    folders.read_summary(folder)
    with folders.locked(folder):
        summary = folders.read_summary(folder)
        if summary["status"] == "finished":
            print("This run has finished already.")
            show_outcome(folder, summary)
            return
        Catalog.discover(config_dirs).make_importable(working_folder=not Path.cwd().is_relative_to(folder.resolve()))
        job = Job(folder, folders.read_config(folder), summary | {"status": "starting"})
        _execute_alone(job, config_dirs, is_new=False)
