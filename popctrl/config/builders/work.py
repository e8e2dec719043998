"""Builds the work of each kind of job: a run, a fit, advice or a backtest.

Each builder builds and checks the components at once, and returns a function that does the work.
"""

from dataclasses import asdict, replace
from functools import partial, wraps

import torch

from popctrl.config.builders import components, unused_keys
from popctrl.config.builders.experiment import build_experiment
from popctrl.config.builders.fitted_model import write_fitted
from popctrl.config.fitted_values import estimates_behind
from popctrl.config.hints import adding_hints
from popctrl.config.settings import Settings
from popctrl.core import validate
from popctrl.core.errors import SettingError, under
from popctrl.core.notes import note
from popctrl.core.progress import Stage, during
from popctrl.core.randomness import DrawDetector, seeded
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, set_metadata
from popctrl.dynamics.fitted import relative_errors
from popctrl.experiments.chattering import note_chattering
from popctrl.experiments.job import Job, Pictures, Work
from popctrl.experiments.requirements import note_unmet_limits, require_hard_limits
from popctrl.experiments.results.advice import AdviceResults
from popctrl.experiments.results.backtest import BacktestResults
from popctrl.experiments.results.fit import FitResults
from popctrl.experiments.signals import StopSignals
from popctrl.fitting.fit import fit, usual_likelihood
from popctrl.fitting.likelihoods import LEAST_SQUARES
from popctrl.fitting.result import ONE_STEP
from popctrl.forecasting.advice.advise import advise
from popctrl.forecasting.backtests.backtest import backtest
from popctrl.forecasting.filtering.estimator import EstimatorFactory, usual_drift
from popctrl.reporting.advice.first_screen import NO_COST
from popctrl.reporting.terminal import Advance
from popctrl.storage.configs import keys_overlap
from popctrl.storage.folder import CHECKPOINT
from popctrl.storage.summary import Filling


def _warn_of_unused_keys(settings: Settings, job: Job, dynamics: Dynamics) -> None:
    origin = job.summary.origin
    unused_keys.warn_of(unused_keys.by_verb(job.summary.kind, settings, dynamics, origin), origin)


def _store_completeness(job: Job, records: Records | None) -> None:
    """Keep in the summary how complete the counts were taken to be, as it was given or learnt."""
    curves = records.completeness.curves if records and records.completeness else {}
    job.summary.completeness = {
        title: Filling(list(curve.shares), list(curve.revision), curve.revisions) for title, curve in curves.items()
    }


def _fit_work(settings: Settings, job: Job) -> Work:
    dynamics, wanted = components.build_dynamics(settings), settings.fit
    records = components.build_records(settings, dynamics)
    reports, names = components.build_reports(settings), [] if wanted.parameters is None else wanted.parameters
    with under("fit"):
        validate.names("parameters", names, 0 if wanted.initial_state else 1)
    usual = LEAST_SQUARES if wanted.method == ONE_STEP else usual_likelihood(dynamics, records, reports, names)
    _warn_of_unused_keys(settings, job, dynamics)

    def work(advance: Advance, signals: StopSignals) -> Pictures:
        advance("the fit", 0, None)
        with under("fit"), during(Stage("fitting", wording="{done} of at most {total}")):
            result = fit(
                dynamics,
                records,
                names,
                likelihood=wanted.likelihood or usual,
                observation=reports,
                initial_state=settings.initial_state,
                fit_initial_state=wanted.initial_state,
                bounds=wanted.bounds,
                seed=settings.seed,
                method=wanted.method,
                shock_mean=wanted.shock_mean,
            )
        found = FitResults(result)
        _store_completeness(job, result.records)
        found.sheets()["curves"].write(job.folder / "fit.csv")
        job.summary.fit = found.estimates(use=write_fitted(settings, job, result, records))
        return found.pictures() if settings.options.figures else {}

    return work


def _refuse_keys_of_runs(settings: Settings, job: Job, subject: str) -> None:
    """Refuse an override that only a simulated run can use. A preset may serve other verbs, and gets a warning."""
    unused = {key: getattr(settings, key) is not None for key in ("initial_state", "model", "population")}
    others = {"initial_state": " A guess of the start is estimator.start.", "population": " Use data.population."}
    for key, is_given in (unused | {"replicates": settings.replicates != 1}).items():
        if is_given and any(keys_overlap(key, typed) for typed in job.summary.origin.settings):
            problem = f"{subject} starts from the table and the model, once. Leave this key out.{others.get(key, '')}"
            raise SettingError(key, problem)


def _estimator(settings: Settings, dynamics: Dynamics) -> EstimatorFactory:
    """Return a factory of the estimator. Unless `estimator.drift` is set, the model's usual parameters drift."""
    spec = components.estimator_spec(settings)
    if spec.get("drift", []) is None:
        settings = replace(settings, estimator=spec | {"drift": usual_drift(dynamics)})
    return partial(components.build_estimator, settings)


def _advice_work(settings: Settings, job: Job) -> Work:
    dynamics = components.build_dynamics(settings)
    records = components.build_records(settings, dynamics)
    _refuse_keys_of_runs(settings, job, "advice")
    if (fitted := estimates_behind(job.summary.origin)) is not None:
        set_metadata(dynamics, fitted_errors=relative_errors(fitted.parameters, fitted.standard_errors))
    horizon = validate.integer("horizon", settings.horizon)
    steps, name = len(records.times) - 1 + horizon, settings.policy_name
    cost = components.build_cost(settings, dynamics, steps)
    if not any(keys_overlap("cost", key) for key in job.summary.origin.keys_set):
        note(NO_COST)
    limits = components.build_limits(settings, dynamics, records).after_record(steps - horizon)
    policy = components.build_policy(settings, name, dynamics, steps, limits)
    require_hard_limits(name, policy, limits, steps)
    note_unmet_limits(name, policy, limits, steps)
    reports = components.build_reports(settings)
    estimator = _estimator(settings, dynamics) if settings.estimator or components.is_reported(settings) else None
    _warn_of_unused_keys(settings, job, dynamics)

    def work(advance: Advance, signals: StopSignals) -> Pictures:
        with seeded(settings.seed, "advice"):
            advice = advise(
                dynamics,
                records,
                cost,
                horizon,
                policy=lambda steps: policy,
                limits=limits,
                growing=settings.data.growing,
                seed=settings.seed,
                observation=reports,
                estimator=estimator,
                alternatives=settings.alternatives,
                forecasts=settings.forecasts,
            )
        unused_keys.warn_of(unused_keys.by_advice(settings, policy, advice.retrospect is not None), job.summary.origin)
        note_chattering("The advice", policy, advice.projection, limits, dynamics)
        found = AdviceResults(advice)
        _store_completeness(job, advice.records)
        found.store(job)
        return found.pictures() if settings.options.figures else {}

    return work


def _backtest_work(settings: Settings, job: Job) -> Work:
    dynamics = components.build_dynamics(settings)
    records = components.build_records(settings, dynamics, pool_corrections=False)
    _refuse_keys_of_runs(settings, job, "a backtest")
    reports, estimator = components.build_reports(settings), _estimator(settings, dynamics)
    _warn_of_unused_keys(settings, job, dynamics)

    def work(advance: Advance, signals: StopSignals) -> Pictures:
        periods = asdict(settings.backtest)
        result = backtest(dynamics, records, observation=reports, estimator=estimator, **periods)
        found = BacktestResults(result)
        _store_completeness(job, result.records)
        found.sheets()["forecasts"].write(job.folder / "forecasts.csv")
        job.summary.backtest = found.scores()
        return found.pictures() if settings.options.figures else {}

    return work


def _run_work(settings: Settings, job: Job) -> Work:
    return build_experiment(settings, job.summary.origin).prepare(job)


_BUILDERS = {"run": _run_work, "fit": _fit_work, "advise": _advice_work, "backtest": _backtest_work}


def _why_no_seed_acts(job: Job) -> str:
    """Return the reason why the seed has had no effect on a finished job that drew nothing from it."""
    results = job.summary.results
    if job.summary.kind == "backtest" or (results and results.advice and results.advice.now_bands):
        return "here, as the ensemble's draws are fixed. To change them, change their number, estimator.members."
    if results and results.advice and results.policies[results.policy].expected_cost is not None:
        return "here, as the ensemble's draws of the noise are fixed."
    return "here, as nothing in this job is drawn at random."


def work_for(job: Job) -> Work:
    """Build the work that the job's config describes. Every component is checked before any of the work starts."""
    settings = Settings.of(job.config)
    torch.set_num_threads(settings.options.threads)
    draws, is_resumed = DrawDetector(settings.seed), (job.folder / CHECKPOINT).exists()
    with draws.watching(), adding_hints(job.summary.origin, job.config):
        built = _BUILDERS[validate.choice("kind", job.summary.kind, _BUILDERS)](settings, job)

    @wraps(built, assigned=(), updated=())  # so that the job can still ask a run whether it repeats its results
    def work(advance: Advance, signals: StopSignals) -> Pictures:
        with draws.watching():
            pictures = built(advance, signals)
        if not (draws.found_any() or is_resumed):  # a resumed job does not repeat its earlier draws
            unused_keys.warn_of([unused_keys.Unused(["seed"], _why_no_seed_acts(job))], job.summary.origin)
        return pictures

    return work
