"""The task function that Hydra calls for each job, in this process or in a launcher's worker."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from popctrl.config.hydra.invocation import Invocation, unresolved
from popctrl.config.hydra.resolve import resolve
from popctrl.config.hydra.sweep_progress import mark_ended
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import Note, taking_notes
from popctrl.core.progress import Stage
from popctrl.core.progress_display import progress
from popctrl.experiments.failures import FAILURES, explain
from popctrl.experiments.job import Job, Work
from popctrl.experiments.signals import requeueing
from popctrl.reporting import terminal
from popctrl.reporting.tables.cells import number


def prepare(job: Job) -> Work:
    """Build the job's work. Torch is imported only here, when the folder already holds enough to resume the job."""
    from popctrl.config.builders.work import work_for

    return work_for(job)


def sweep_job(invocation: Invocation, composed: DictConfig, folder: Path) -> tuple[Job, PopctrlError | None]:
    """Return a job of a sweep, and the error in its config if there is one. A sweep stores such a job as failed."""
    refusal, notes = None, list[Note]()
    try:
        with taking_notes(notes):
            origin, config = resolve(invocation, composed)
    except PopctrlError as error:
        origin, refusal = invocation.origin(HydraConfig.get(), None), error
        config = {"settings": origin.settings}
    job = Job.new(folder, invocation.verb, origin, config, notes)
    job.tell, job.shows_bar = str, False
    return job, refusal


@dataclass(frozen=True)
class Task:
    """With a `failure`, the task runs nothing, and stores that as the error of a sweep's job.

    `tally` is the folder in which a sweep counts the jobs that have ended.
    """

    invocation: Invocation
    failure: str | None = None
    tally: Path | None = None

    def __call__(self, composed: DictConfig) -> float:
        """Run one job, and return what a sweeper should minimise. A failure is raised, for callbacks to see."""
        hydra = HydraConfig.get()
        started_in, folder = Path(hydra.runtime.cwd), Path(hydra.runtime.output_dir)
        self.invocation.catalog.make_importable(started_in)
        if not hydra.job.chdir and folder.is_relative_to(started_in):
            folder = folder.relative_to(started_in)
        with requeueing():
            try:
                if hydra.mode == RunMode.MULTIRUN:
                    return self._in_sweep(composed, folder, hydra)
                return self._alone(composed, folder)
            except SystemExit as error:  # Hydra would let it end the whole sweep
                raise PopctrlError(explain(error)) from error

    def _alone(self, composed: DictConfig, folder: Path) -> float:
        notes: list[Note] = []
        with _printing_notes(waits=self.invocation.verb == "advise") as tell:
            with taking_notes(notes, tell):
                origin, config = resolve(self.invocation, composed)
            if origin.choices["experiment"] not in (None, origin.title):  # a preset that describes itself
                terminal.say(f"{origin.title}.")
            job = Job.new(folder, self.invocation.verb, origin, config, notes)
            job.tell = tell
            job.start(prepare)
        return job.summary.objective

    def _in_sweep(self, composed: DictConfig, folder: Path, hydra: HydraConf) -> float:
        job, refusal = sweep_job(self.invocation, composed, folder)
        name, refusal = hydra.sweep.subdir, refusal if self.failure is None else PopctrlError(self.failure)
        hydras_files = [*Path(hydra.output_subdir or "").parts[:1], f"{hydra.job.name}.log"]  # it has written them anew

        def prepare_or_refuse(job: Job) -> Work:
            if refusal is not None:
                raise refusal
            return prepare(job)

        try:
            with progress(Stage(str(name))), taking_notes([], lambda note: _complain(f"{name}: {note}")):
                worked = job.run_in_sweep(prepare_or_refuse, hydras_files)
        except FAILURES as error:
            outcome = "failed" if job.summary.status == "failed" else "not run"
            _complain(f"{name}: {outcome}: {explain(error)}")
            self._mark_ended(hydra)
            raise
        self._mark_ended(hydra)
        objective = job.summary.objective
        score = f", {job.summary.objective_name} {number(objective)}" if math.isfinite(objective) else ""
        terminal.say(f"{name}: finished{score}" if worked else f"{name}: skipped, as it has finished")
        return objective

    def _mark_ended(self, hydra: HydraConf) -> None:
        if self.tally is not None:
            mark_ended(self.tally, unresolved(hydra.job)["num"])


@contextmanager
def _printing_notes(waits: bool) -> Iterator[Callable[[Note], object]]:
    """Yield the function that prints a job's notes. With `waits`, they are printed only if the job fails.

    Advice waits, as its report has a place for each note after the advice itself.
    """
    held: list[Note] = []
    try:
        yield held.append if waits else terminal.say
    except BaseException:
        for each in held:
            terminal.say(each)
        raise


def _complain(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
