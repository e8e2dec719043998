"""Launches the jobs of a command line. The composed config decides between a single run and a sweep."""

import argparse
import copy
import io
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, redirect_stderr
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from popctrl.config.catalog import Catalog
from popctrl.config.hydra import flags
from popctrl.config.hydra.invocation import Invocation, unresolved
from popctrl.config.hydra.label_sweeps import with_listed_labels
from popctrl.config.hydra.loader import Loader, translating_hydra_errors
from popctrl.config.hydra.lost_workers import is_lost_task, relaunch_after_lost_workers
from popctrl.config.hydra.overrides import FOLDER_KEYS, is_sweep, quoted, readable, split
from popctrl.config.hydra.resolve import as_current
from popctrl.config.hydra.sweep_progress import counting_jobs, tally_in
from popctrl.config.hydra.task import Task
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.shell import pasteable
from popctrl.experiments.failures import resumable
from popctrl.experiments.signals import Stopped
from popctrl.reporting.figures import formats
from popctrl.storage import folder as folders

_DEFAULT_FOLDER = "outputs/${now:%y%m%d-%H%M%S}"  # hydra.run.dir and hydra.sweep.dir in conf/popctrl.yaml


@dataclass(frozen=True)
class Launched:
    """The folders that a launch filled. A sweep has several if `hydra.sweep.dir` depends on a swept value."""

    folders: list[Path]
    is_sweep: bool
    failures: int = 0
    figure_format: str = "png"


@dataclass(frozen=True)
class JobList:
    """The jobs of a sweep that is no grid, each as its overrides, by the name of its folder.

    `name` ends the name of a new folder for the sweep, and `command` repeats the sweep. `begin` is called with the
    sweep's folder before any job.
    """

    name: str
    command: str
    overrides: Mapping[str, Sequence[str]]
    begin: Callable[[Path], None]

    def batches(self, *_: object) -> list[list[list[str]]]:
        """Return the jobs as one batch, in the place of the grid that Hydra's basic sweeper would make."""
        return [[[*map(readable, job), f"hydra.sweep.subdir={quoted(name)}"] for name, job in self.overrides.items()]]


def launch(
    verb: str, options: argparse.Namespace, config_dirs: Sequence[str], jobs: JobList | None = None
) -> Launched | None:
    """Run the job or the sweep of Hydra's parsed flags, `options`. Return None if they only ask for information."""
    version.setbase("1.3")
    config_dirs = [*flags.primary_folder(options.config_path), *config_dirs]
    catalog = Catalog.discover(config_dirs)
    catalog.make_importable(Path.cwd())
    invocation = Invocation(verb, tuple(options.overrides), tuple(config_dirs), catalog, options.config_name)
    invocation = replace(invocation, sweep_command=None if jobs is None else jobs.command)
    hydra = Hydra("popctrl", Loader(invocation))
    GlobalHydra.instance().initialize(hydra)
    try:
        with translating_hydra_errors(catalog):
            is_query = _answer_query(hydra, invocation, options)
            return None if is_query else _run(hydra, invocation, options.multirun, jobs)
    finally:
        GlobalHydra.instance().clear()


def _answer_query(hydra: Hydra, invocation: Invocation, options: argparse.Namespace) -> bool:
    """Print what a flag such as `--cfg` or `--info` asks for, and return whether there was such a flag."""
    if options.shell_completion:
        hydra.shell_completion(invocation.root, options.overrides)
        return True
    options.overrides = overrides = [readable(word) for word in invocation.overrides]
    if options.hydra_help:
        hydra.hydra_help(invocation.root, flags.parser(), options)
    elif options.cfg:
        hydra.show_cfg(invocation.root, overrides, options.cfg, options.package, options.resolve)
    elif options.info:
        hydra.show_info(options.info, invocation.root, overrides)
    return bool(options.hydra_help or options.cfg or options.info)


def _run(hydra: Hydra, invocation: Invocation, multirun: bool, jobs: JobList | None) -> Launched:
    overrides = [readable(word) for word in invocation.overrides]
    composed = hydra.compose_config(invocation.root, overrides, RunMode.MULTIRUN, with_log_configuration=True)
    sweeps = multirun or composed.hydra.mode == RunMode.MULTIRUN
    composed.hydra.mode = RunMode.MULTIRUN if sweeps else RunMode.RUN
    _check_launch_options(overrides, composed, sweeps)
    figure_format = formats.checked_format(composed.get(formats.KEY, "png"))
    folder, is_new = _choose_folder(composed, invocation.verb, sweeps, jobs)
    try:
        launched = (partial(_sweep, listed=jobs) if sweeps else _run_once)(hydra, invocation, composed, folder)
        return replace(launched, figure_format=figure_format)
    finally:
        if is_new:
            folders.remove_if_empty(folder)


def _check_launch_options(overrides: Sequence[str], composed: DictConfig, sweeps: bool) -> None:
    """Refuse overrides that do not suit the mode, such as a list of values without `-m`."""
    typed = dict(map(split, overrides))
    key, unused = FOLDER_KEYS[::-1] if sweeps else FOLDER_KEYS
    if unused in typed and key not in typed:
        raise SettingError(unused, f"has no effect {'in a sweep' if sweeps else 'without -m'}. Use {key}.")
    if not sweeps and (word := next(filter(is_sweep, overrides), None)):
        raise SettingError(split(word)[0], "got several values. Add -m to sweep over them, or write a list as [a,b].")
    if any(is_sweep(word) and split(word)[0] == formats.KEY for word in overrides):
        raise SettingError(formats.KEY, "takes one value. `popctrl report` adds another format afterwards.")
    if os.path.normpath(unresolved(composed.hydra)["output_subdir"] or "none") == ".":
        raise SettingError("hydra.output_subdir", "Hydra's config.yaml would replace the run's. Name a subfolder.")


def _choose_folder(composed: DictConfig, verb: str, sweeps: bool, jobs: JobList | None) -> tuple[Path, bool]:
    """Return the folder that the config names, or else claim a new one. Also return whether it is new."""
    mode, choices = "sweep" if sweeps else "run", composed.hydra.runtime.choices
    named = unresolved(composed.hydra[mode])["dir"]
    is_default = named == _DEFAULT_FOLDER
    if is_default:
        subject = "sweep" if sweeps else choices.get("experiment") or choices.get("dynamics") or "run"
        subject = subject if jobs is None else jobs.name
        named = folders.claim_new(subject if verb == "run" else f"{verb}_{subject}").as_posix()
    if is_default or named.startswith("~"):
        composed.hydra[mode].dir = named = os.path.expanduser(named)
        composed.hydra.overrides.hydra.append(f"hydra.{mode}.dir={quoted(named)}")  # a sweep's jobs are composed anew
    with as_current(composed) if "${" in named else nullcontext():
        folder = Path(composed.hydra[mode].dir)
    return folder, is_default or not folder.exists()


def _run_once(hydra: Hydra, invocation: Invocation, composed: DictConfig, folder: Path) -> Launched:
    folders.require_unused(folder)  # before Hydra writes its own files there
    callbacks = Callbacks(composed)
    callbacks.on_run_start(config=composed, config_name=invocation.root)
    with resumable(folder, invocation.config_dirs):
        context = HydraContext(hydra.config_loader, callbacks)
        outcome = run_job(Task(invocation), composed, "hydra.run.dir", None, context)
        callbacks.on_run_end(config=composed, config_name=invocation.root, job_return=outcome)
        with redirect_stderr(io.StringIO()):  # Hydra raises the job's error here, under a line of its own
            _ = outcome.return_value
    return Launched([folder], False)


class _SweepCallbacks(Callbacks):
    """Lets a sweep go on after a failed job, while the user's Hydra callbacks still see the failure."""

    def __init__(self, config: DictConfig | None, catalog: Catalog, started_in: Path) -> None:
        catalog.make_importable(started_in)
        super().__init__(config)
        self.catalog, self.started_in = catalog, started_in

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **kwargs: Any) -> None:
        """Call the user's callbacks. Then report a failed job as scoring infinity, or the sweeper would stop."""
        super().on_job_end(config, copy.copy(job_return), **kwargs)
        if job_return.status == JobStatus.FAILED:
            job_return.status, job_return.return_value = JobStatus.COMPLETED, math.inf

    def __reduce__(self) -> tuple[Any, ...]:
        """Have a launcher's worker call the constructor first, which makes the callbacks' modules importable."""
        return _SweepCallbacks, (None, self.catalog, self.started_in), vars(self)


def _sweep(
    hydra: Hydra, invocation: Invocation, composed: DictConfig, folder: Path, listed: JobList | None
) -> Launched:
    if folders.holds_job(folder):
        raise SettingError(
            "hydra.sweep.dir", f"{folder} holds a single run, which a sweep never overwrites. Choose another folder."
        )
    overrides = with_listed_labels(composed)
    callbacks = _SweepCallbacks(composed, invocation.catalog, Path.cwd())
    callbacks.on_multirun_start(config=composed, config_name=invocation.root)
    context = HydraContext(hydra.config_loader, callbacks)
    tally = tally_in(folder)
    task = Task(invocation, tally=tally)
    sweeper = Plugins.instance().instantiate_sweeper(config=composed, hydra_context=context, task_function=task)
    check_jobs = partial(cast(Loader, hydra.config_loader).check_jobs, composed)
    sweeper.validate_batch_is_legal = check_jobs  # type: ignore[method-assign]
    if listed is not None:
        cast(Any, sweeper).split_arguments = listed.batches
        listed.begin(folder)
    relaunch_after_lost_workers(sweeper, context, composed, task)
    again = f"Run the same command with {pasteable([f'hydra.sweep.dir={folder}'])} to go on."
    try:
        with counting_jobs(sweeper, tally):
            batches = sweeper.sweep(overrides)
    except Stopped as stop:
        stop.advice = again
        raise
    except RuntimeError as error:
        if not is_lost_task(error):
            raise
        # It is not submitted again, as the user may have cancelled it.
        warn(f"a task was killed or cancelled, and the others may still be at work. {again} submitit says: {error}")
        return Launched([folder], True, 1)
    callbacks.on_multirun_end(config=composed, config_name=invocation.root)
    # Only some sweepers hand back their jobs.
    jobs = [job for batch in batches or () for job in batch if isinstance(job, JobReturn)]
    used = dict.fromkeys(Path(job.hydra_cfg.hydra.sweep.dir) for job in jobs if job.hydra_cfg is not None)
    return Launched(list(used) or [folder], True, sum(job.return_value == math.inf for job in jobs))
