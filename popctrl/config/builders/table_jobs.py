"""From settings to the work of the verbs that read a table."""

from dataclasses import asdict
from functools import partial

from popctrl.config.builders.components import (
    build_cost,
    build_dynamics,
    build_estimator,
    build_limits,
    build_policy,
    build_records,
    build_reports,
    dynamics_from,
    dynamics_spec,
    estimator_spec,
    is_reported,
)
from popctrl.config.catalog import BUILT_IN
from popctrl.config.settings import Settings
from popctrl.core import validate
from popctrl.core.errors import SettingError, under
from popctrl.dynamics.base import Dynamics
from popctrl.experiments.advising import Adviser
from popctrl.experiments.backtesting import Backtester
from popctrl.experiments.fitting import Fitter, Recipe
from popctrl.experiments.job import Job, Work
from popctrl.experiments.requirements import note_unmet_limits, require_hard_limits
from popctrl.fitting.fit import fit, usual_likelihood
from popctrl.forecasting.advice import advise
from popctrl.forecasting.backtest import backtest
from popctrl.forecasting.filtering import EstimatorFactory, usual_drift


def fit_work(settings: Settings, job: Job) -> Work:
    dynamics, wanted = build_dynamics(settings), settings.fit
    records = build_records(settings, dynamics)
    reports, names = build_reports(settings), [] if wanted.parameters is None else wanted.parameters
    with under("fit"):
        validate.names("parameters", names, 0 if wanted.initial_state else 1)
    likelihood = wanted.likelihood or usual_likelihood(dynamics, records, reports, names)
    estimate = partial(
        fit,
        dynamics,
        records,
        names,
        likelihood=likelihood,
        observation=reports,
        initial_state=settings.initial_state,
        fit_initial_state=wanted.initial_state,
        bounds=wanted.bounds,
        seed=settings.seed,
    )
    cost = str(job.summary.origin.choices.get("cost"))
    recipe = Recipe(
        spec=dynamics_spec(settings),
        build=partial(dynamics_from, horizon=settings.horizon, inputs=settings.inputs),
        inputs=settings.inputs,
        seed=settings.seed,
        suggested_cost=cost if (BUILT_IN / "cost" / f"{cost}.yaml").exists() else None,
    )
    return Fitter(job, estimate, records, recipe, settings.options.figures)


def _refuse_keys_of_runs(settings: Settings, subject: str) -> None:
    unused = {key: getattr(settings, key) is not None for key in ("initial_state", "model", "population")}
    others = {"initial_state": " A guess of the start is estimator.start.", "population": " Use data.population."}
    for key, is_given in (unused | {"replicates": settings.replicates != 1}).items():
        if is_given:
            problem = f"{subject} starts from the table and the model, once. Leave this key out.{others.get(key, '')}"
            raise SettingError(key, problem)


def _estimator(settings: Settings, dynamics: Dynamics) -> EstimatorFactory:
    spec = estimator_spec(settings)
    if spec.get("drift", []) is None:
        spec = spec | {"drift": usual_drift(dynamics)}
    return partial(build_estimator, spec, settings.seed)


def advice_work(settings: Settings, job: Job) -> Work:
    dynamics = build_dynamics(settings)
    records = build_records(settings, dynamics)
    _refuse_keys_of_runs(settings, "advice")
    horizon = validate.integer("horizon", settings.horizon)
    steps, name = len(records.times) - 1 + horizon, settings.policy_name
    cost, limits = build_cost(settings, dynamics, steps), build_limits(settings, dynamics)
    policy = build_policy(settings, name, dynamics, steps, limits)
    require_hard_limits(name, policy, limits, steps)
    note_unmet_limits(name, policy, limits, steps)
    advice = partial(
        advise,
        dynamics,
        records,
        cost,
        horizon,
        policy=lambda steps: policy,
        limits=limits,
        growing=settings.data.growing,
        seed=settings.seed,
        observation=build_reports(settings),
        estimator=_estimator(settings, dynamics) if settings.estimator or is_reported(settings) else None,
    )
    return Adviser(job, advice, dynamics, records, policy, limits, horizon, settings.seed, settings.options.figures)


def backtest_work(settings: Settings, job: Job) -> Work:
    dynamics = build_dynamics(settings)
    records = build_records(settings, dynamics, pool_corrections=False)
    _refuse_keys_of_runs(settings, "a backtest")
    reports, estimator = build_reports(settings), _estimator(settings, dynamics)
    work = partial(backtest, dynamics, records, observation=reports, estimator=estimator, **asdict(settings.backtest))
    return Backtester(job, work, settings.options.figures)
