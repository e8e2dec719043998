"""Keeps a sweep going when the process of one of its jobs dies, as when the system kills it for lack of memory."""

import itertools
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra.core.utils import JobReturn, run_job
from hydra.plugins.launcher import Launcher
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext
from omegaconf import DictConfig

from popctrl.config.hydra.resolve import as_current
from popctrl.config.hydra.task import Task
from popctrl.core.notes import warn
from popctrl.storage.folder import holds_job
from popctrl.storage.summary import read_summary

Batch = Sequence[Sequence[str]]  # the overrides of each job
_DIED = "Its process died, also when it ran alone. It may have run out of memory, or crashed in a plugin's library."


def relaunch_after_lost_workers(sweeper: Sweeper, context: HydraContext, config: DictConfig, task: Task) -> None:
    """Put a `_Relauncher` in front of the sweeper's launcher. Optuna's sweeper holds that within another."""
    holder: Any = getattr(sweeper, "sweeper", sweeper)
    if isinstance(getattr(holder, "launcher", None), Launcher):
        holder.launcher = _Relauncher(holder.launcher, context, config, task)


def is_lost_task(error: BaseException) -> bool:
    """Return whether submitit says that a task ended without a result. It cannot be imported, as it is an extra."""
    return type(error).__module__.startswith("submitit.") and type(error).__name__ == "UncompletedJobError"


@dataclass
class _Relauncher:
    """Launches a batch again after a worker has died, which ends all of joblib's workers.

    It cannot be known whose job that was. So each job that was at work is resumed alone, and fails if it dies again.
    """

    launcher: Launcher
    context: HydraContext
    config: DictConfig
    task: Task

    def launch(self, job_overrides: Batch, initial_job_idx: int) -> Sequence[JobReturn]:
        try:
            return self.launcher.launch(job_overrides, initial_job_idx)
        except BrokenExecutor:
            warn("a worker's process died. The jobs that were at work are resumed one at a time.")
        jobs = list(enumerate(job_overrides, initial_job_idx))
        suspects = {number for number, overrides in jobs if self._was_at_work(number, overrides)}
        if not suspects:  # it died before its job had a folder
            suspects = {number for number, _ in jobs}
        returns: list[JobReturn] = []
        # Launchers number the jobs of a batch in a row, so only neighbours can be launched together.
        for is_suspect, neighbours in itertools.groupby(jobs, lambda job: job[0] in suspects):
            numbers, batch = zip(*neighbours, strict=True)
            returns += map(self._alone, numbers, batch) if is_suspect else self.launch(batch, numbers[0])
        return returns

    def _alone(self, number: int, overrides: Sequence[str]) -> JobReturn:
        try:
            return self.launcher.launch([overrides], number)[0]
        except BrokenExecutor:
            failing, composed = replace(self.task, failure=_DIED), self._composed(number, overrides)
            return run_job(failing, composed, "hydra.sweep.dir", "hydra.sweep.subdir", self.context)

    def _composed(self, number: int, overrides: Sequence[str]) -> DictConfig:
        composed = self.context.config_loader.load_sweep_config(self.config, list(overrides))
        composed.hydra.job.num, composed.hydra.job.id = number, f"{composed.hydra.job.name}_{number}"
        return composed

    def _was_at_work(self, number: int, overrides: Sequence[str]) -> bool:
        with as_current(composed := self._composed(number, overrides)):
            folder = Path(composed.hydra.sweep.dir, str(composed.hydra.sweep.subdir))
        return holds_job(folder) and read_summary(folder).status in ("starting", "running")
