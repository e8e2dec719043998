"""Chooses the builder for each kind of job: a run, a fit, advice or a backtest."""

import torch

from popctrl.config.builders.experiment import build_experiment
from popctrl.config.builders.table_jobs import advice_work, backtest_work, fit_work
from popctrl.config.settings import Settings
from popctrl.core import validate
from popctrl.experiments.job import Job, Work


def _run_work(settings: Settings, job: Job) -> Work:
    return build_experiment(settings).prepare(job)


_BUILDERS = {"run": _run_work, "fit": fit_work, "advise": advice_work, "backtest": backtest_work}


def work_for(job: Job) -> Work:
    """Build the work that the job's config describes. Every component is checked before any of the work starts."""
    settings = Settings.of(job.config)
    torch.set_num_threads(settings.options.threads)
    return _BUILDERS[validate.choice("kind", job.summary.kind, _BUILDERS)](settings, job)
