"""Writes a fitted model as a config that later commands can select, and checks that it rebuilds the model."""

import copy
from dataclasses import asdict

import torch

from popctrl.config.builders import components
from popctrl.config.catalog import BUILT_IN
from popctrl.config.fitted_values import is_folder_of_a_fit
from popctrl.config.settings import Settings
from popctrl.core.errors import PopctrlError
from popctrl.core.notes import warn
from popctrl.core.shell import dir_flags, pasteable
from popctrl.data.records import Records
from popctrl.dynamics.base import metadata
from popctrl.dynamics.models.selection import Selection
from popctrl.experiments.job import Job
from popctrl.fitting.parameter_vector import report_settings
from popctrl.fitting.result import ONE_STEP, Fit
from popctrl.observations.reports import Reports
from popctrl.rollout.interface import roll_out
from popctrl.rollout.sensitivity import one_step_ahead
from popctrl.storage.configs import Document
from popctrl.storage.fitted import write_fitted_model


def write_fitted(settings: Settings, job: Job, result: Fit, records: Records) -> str | None:
    """Write the config of the job's model, with the fitted values, into the job's folder.

    Return the command-line words that select it, or None if it does not rebuild the fitted model.
    """
    spec, model, seed = copy.deepcopy(components.dynamics_spec(settings)), result.dynamics, settings.seed
    for name, value in result.parameters.items():
        if report_settings(model, [name]):
            continue
        owner = spec["parameters"] if name in (spec.get("parameters") or ()) else spec
        keys = model.control_names if isinstance(model, Selection) and name == "shifts" else None
        owner[name] = value.tolist() if keys is None else dict(zip(keys, value.tolist(), strict=False))
    cost = str(job.summary.origin.choices.get("cost"))
    built_in_cost = cost if (BUILT_IN / "cost" / f"{cost}.yaml").exists() else None
    context, rows = _context(settings, result), len(records.times)
    write_fitted_model(job.folder, spec, context, built_in_cost, records.step, rows, result.method)

    @torch.no_grad()
    def repeats_the_fit(seed: int) -> bool:
        rebuilt = components.dynamics_from(settings, spec, seed)
        if result.method == ONE_STEP:
            steps = result.states.isfinite().all(1)[:-1].nonzero().flatten()
            ours, fitted = (one_step_ahead(each, result.states, records.controls, steps) for each in (rebuilt, model))
            return ours.allclose(fitted, atol=1e-6)
        return roll_out(rebuilt, result.states[0], records.controls[:-1]).allclose(result.states, atol=1e-6)

    try:
        if not repeats_the_fit(seed):
            raise PopctrlError("it runs differently, so forward() must use a value worked out in __init__.")
    except PopctrlError as error:
        warn(f"dynamics/fitted.yaml does not rebuild the fitted model: {error}")
        return None
    folders = [each for each in job.summary.origin.config_dirs if not is_folder_of_a_fit(each)]  # it would shadow ours
    words = [*dir_flags([*folders, job.folder]), "dynamics=fitted"]
    if not repeats_the_fit(seed + 1):
        warn(f"the model draws random weights, so this fit holds only under seed={seed}.")
        words.append(f"seed={seed}")
    return pasteable(words)


def _context(settings: Settings, result: Fit) -> Document:
    """Return the keys outside `dynamics` that the fit assumed or estimated, such as the reporting rate."""
    reports = asdict(result.observation or Reports())
    context = {
        "inputs": dict(settings.inputs or {}),
        "noise": dict(settings.noise or {}),
        "observables": dict(settings.observables or {}),
        "observation": {key: value for key, value in reports.items() if value != getattr(Reports, key)},
        "fitted_start": metadata(result.dynamics).fitted_start,
        "starts_as_fitted": metadata(result.dynamics).starts_as_fitted,
    }
    return {key: value for key, value in context.items() if value}
