"""Users' callbacks see a job's true outcome, while a sweep outlives its failed jobs."""

import copy
import math
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig

from popctrl.config.catalog import Catalog


class SweepCallbacks(Callbacks):
    def __init__(self, config: DictConfig | None, catalog: Catalog, started_in: Path) -> None:
        catalog.make_importable(started_in)
        super().__init__(config)
        self.catalog, self.started_in = catalog, started_in

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **kwargs: Any) -> None:
        """A sweeper stops at a job that has failed, so it is told of one that scored infinity."""
        super().on_job_end(config, copy.copy(job_return), **kwargs)
        if job_return.status == JobStatus.FAILED:
            job_return.status, job_return.return_value = JobStatus.COMPLETED, math.inf

    def __reduce__(self) -> tuple[Any, ...]:
        """A launcher's worker calls the constructor first, and can then import the callbacks' modules."""
        return SweepCallbacks, (None, self.catalog, self.started_in), vars(self)
