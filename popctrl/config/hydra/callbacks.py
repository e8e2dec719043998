"""Lets a sweep go on after a failed job, while the user's Hydra callbacks still see the failure."""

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
        """Call the user's callbacks. Then report a failed job as scoring infinity, or the sweeper would stop."""
        super().on_job_end(config, copy.copy(job_return), **kwargs)
        if job_return.status == JobStatus.FAILED:
            job_return.status, job_return.return_value = JobStatus.COMPLETED, math.inf

    def __reduce__(self) -> tuple[Any, ...]:
        """Have a launcher's worker call the constructor first, which makes the callbacks' modules importable."""
        return SweepCallbacks, (None, self.catalog, self.started_in), vars(self)
