"""Starting jobs: one, a sweep of them, or one that was stopped."""

import itertools
import math
import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf

from popctrl.cli.catalog import GROUPS, Catalog, describe
from popctrl.cli.composition import ROOTS, fingerprint, for_hydra, plain_config, quoted, searching, split
from popctrl.cli.job import Job, Stopped, explain
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.reporting import digest, terminal
from popctrl.reporting import folder as folders
from popctrl.reporting.files import slug


@dataclass(frozen=True)
class Launch:
    """A command line. It travels with each job to the launcher's workers."""

    verb: str
    overrides: tuple[str, ...]
    flags: tuple[str, ...]
    config_dirs: tuple[str, ...]
    catalog: Catalog
    swept: tuple[str, ...] = ()

    @property
    def is_sweep(self) -> bool:
        return bool({"-m", "--multirun"} & set(self.flags)) or "hydra.mode=MULTIRUN" in self.overrides

    def command(self, overrides: Sequence[str], sweep: bool = False) -> str:
        flags = [flag for flag in self.flags if sweep or flag not in ("-m", "--multirun")]
        verb = [self.verb] * (self.verb != "run")
        return shlex.join(["popctrl", *verb, *flags, *_dir_flags(self.config_dirs), *overrides])

    def _summary(self) -> folders.Summary:
        hydra_config = HydraConfig.get()
        # `for_hydra` clears a mapping before it sets it: of a key given twice, the last counts.
        latest = {split(word)[0]: word.removeprefix("++") for word in hydra_config.overrides.task}
        settings = {key: split(word)[1] for key, word in latest.items()}
        choices = {group: hydra_config.runtime.choices.get(group) for group in GROUPS}
        fixed = {split(word)[0] for word in self.overrides} - set(self.swept)
        presets = self.catalog.options("experiment")
        about = f". {describe(presets[choices['experiment']])}" if choices["experiment"] in presets else ""
        return {
            "kind": self.verb,
            "status": "starting",
            "title": f"{choices['experiment'] or choices['dynamics']}{about}".rstrip(". "),
            "command": self.command(list(latest.values())),
            "sweep_command": self.command(self.overrides, sweep=True) if self.is_sweep else None,
            "config_dirs": list(self.config_dirs),
            "choices": choices,
            "settings": settings,
            "swept": [key for key in settings if key not in fixed],
        }

    def __call__(self, composed: DictConfig) -> float:
        """Run one job, and return what a sweeper should minimise."""
        summary, folder = self._summary(), Path(HydraConfig.get().runtime.output_dir)
        self.catalog.make_importable()
        if self.is_sweep:
            return self._sweep_job(composed, summary, folder)
        config = plain_config(self.verb, composed, self.catalog, summary["choices"]["policy"] or "policy")
        job = Job(_short(folder), config, summary)
        with folders.locked(folder):
            folders.require_unused(job.folder)
            _begin(job)
            _execute_alone(job, self.config_dirs, is_new=True)
        return _objective(job.summary)

    def _sweep_job(self, composed: DictConfig, summary: folders.Summary, folder: Path) -> float:
        """A job that fails is recorded, and the others go on."""
        refusal = None
        try:
            config = plain_config(self.verb, composed, self.catalog, summary["choices"]["policy"] or "policy")
        except PopctrlError as error:
            config, refusal = {"settings": summary["settings"]}, error
        summary["fingerprint"] = fingerprint(config)
        if HydraConfig.get().sweep.subdir == ".":
            folder = _job_folder(folder, summary)
        job = Job(folder, config, summary, quiet=True)
        try:
            with folders.locked(folder):
                outcome = _continue_sweep_job(job, refusal)
        except (PopctrlError, OSError) as error:
            outcome = f"not run: {explain(error)}"
        print(
            f"{folder.name}: {outcome}",
            file=sys.stdout if job.summary["status"] == "finished" else sys.stderr,
            flush=True,
        )
        return _objective(job.summary)


def _job_folder(sweep: Path, summary: folders.Summary) -> Path:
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
    if job.summary["choices"]["experiment"]:
        print(job.summary["title"] + ".")
    try:
        job.execute()
    except Stopped as stop:
        stop.advice = f"Go on with: {shlex.join(['popctrl', 'resume', str(job.folder), *_dir_flags(config_dirs)])}"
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


def _dir_flags(config_dirs: Sequence[str]) -> list[str]:
    return [word for folder in config_dirs for word in ("--config-dir", folder)]


def _short(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _new_folder(launch: Launch) -> Path:
    """A folder that no other launch can have: making it is the claim."""
    given = dict(map(split, launch.overrides))
    subject = given.get("experiment") or given.get("dynamics") or "sir"
    words = [launch.verb] * (launch.verb != "run") + ["sweep" if launch.is_sweep else slug(subject, 24)]
    stem = "_".join([f"{datetime.now():%y%m%d-%H%M%S}", *words])
    Path("outputs").mkdir(exist_ok=True)
    for attempt in itertools.count(1):
        folder = Path("outputs") / (stem if attempt == 1 else f"{stem}_{attempt}")
        with suppress(FileExistsError):
            folder.mkdir()
            break
    return folder


def start(launch: Launch) -> int:
    """Hand the command line to Hydra. Returns the exit code."""
    overrides, swept = for_hydra(launch.verb, launch.overrides)
    if swept and not launch.is_sweep:
        raise SettingError(swept[0], "got several values. Add -m to sweep over them, or write a list as [a,b].")
    launch = replace(launch, swept=tuple(swept))
    key, unused = ("hydra.sweep.dir", "hydra.run.dir") if launch.is_sweep else ("hydra.run.dir", "hydra.sweep.dir")
    given = dict(map(split, launch.overrides))
    if unused in given and key not in given:
        raise SettingError(unused, f"has no effect {'in a sweep' if launch.is_sweep else 'without -m'}. Use {key}.")
    with searching(launch.catalog):
        folder = _named_folder(given[key]) if key in given else _new_folder(launch)
    existed = key in given and folder.exists()
    if launch.is_sweep and (folder / "summary.json").exists():
        raise SettingError(key, f"{folder} holds a single run, which a sweep never overwrites. Choose another folder.")
    overrides = [word for word in overrides if split(word)[0] != key] + [f"{key}={quoted(str(folder))}"]

    def task(composed: DictConfig) -> float:
        return launch(composed)

    # HYDRA_FULL_ERROR has Hydra raise an error to us, where it would print a traceback and exit.
    with (
        patch.object(sys, "argv", ["popctrl", *launch.flags, *overrides]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
        searching(launch.catalog),
    ):
        try:
            hydra.main("pkg://popctrl.conf", ROOTS[launch.verb], version_base="1.3")(task)()
        except Stopped as stop:
            if launch.is_sweep:
                stop.advice = f"Run the same command with {key}={folder} to go on."
            raise
        finally:
            if not existed:
                folders.remove_if_empty(folder)
    return int(report_sweep(folder) > 0) if launch.is_sweep and folder.exists() else 0


def _named_folder(value: str) -> Path:
    """The folder that an override names, with resolvers such as `${now:...}` applied."""
    setup_globals()
    literal = value if value.startswith(("'", '"')) else quoted(value)
    text = OverridesParser.create().parse_override(f"folder={literal}").value()
    return Path(OmegaConf.create({"folder": str(text)}).folder).expanduser()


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
