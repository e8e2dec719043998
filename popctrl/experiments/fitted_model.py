"""Writes a fitted model as a config that later commands can select, and checks that it rebuilds the model."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import warn
from popctrl.core.shell import dir_flags, pasteable
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.models.selection import Selection
from popctrl.experiments.job import Job
from popctrl.fitting.fit import Fit
from popctrl.fitting.parameter_vector import report_settings
from popctrl.observations.reports import Reports
from popctrl.rollout.interface import roll_out
from popctrl.storage.configs import Document
from popctrl.storage.fitted import write_fitted_model


@dataclass(frozen=True)
class ModelConfig:
    """The config that a fit's model was built from.

    Attributes:
        spec: the `dynamics` section, with the starting values of the parameters.
        build: builds a model from such a section and a seed.
        inputs: the parameters that follow known schedules.
        seed: the seed of the job.
        suggested_cost: the option of `cost` that the fitted model should suggest.
    """

    spec: Document
    build: Callable[[Document, int], Dynamics]
    inputs: Mapping[str, Any] | None
    seed: int
    suggested_cost: str | None

    def write_fitted(self, job: Job, result: Fit, records: Records) -> str | None:
        """Write this config with the fitted values into the job's folder.

        Return the command-line words that select it, or None if it does not rebuild the fitted model.
        """
        spec, model, seed = copy.deepcopy(self.spec), result.dynamics, self.seed
        for name, value in result.parameters.items():
            if report_settings(model, [name]):
                continue
            owner = spec["parameters"] if name in (spec.get("parameters") or ()) else spec
            keys = model.control_names if isinstance(model, Selection) and name == "shifts" else None
            owner[name] = value.tolist() if keys is None else dict(zip(keys, value.tolist(), strict=False))
        context = self._context(result)
        write_fitted_model(job.folder, spec, context, self.suggested_cost, records.step, len(records.times))
        try:
            if not self._rebuilds(spec, seed, result, records):
                raise PopctrlError("it runs differently, so forward() must use a value worked out in __init__.")
        except PopctrlError as error:
            warn(f"dynamics/fitted.yaml does not rebuild the fitted model: {error}")
            return None
        words = [*dir_flags([*job.summary.origin.config_dirs, job.folder]), "dynamics=fitted"]
        if not self._rebuilds(spec, seed + 1, result, records):
            warn(f"the model draws random weights, so this fit holds only under seed={seed}.")
            words.append(f"seed={seed}")
        return pasteable(words)

    def _context(self, result: Fit) -> Document:
        """Return the keys outside `dynamics` that the fit assumed or estimated, such as the reporting rate."""
        reports = asdict(result.observation or Reports())
        context = {
            "inputs": dict(self.inputs or {}),
            "observation": {key: value for key, value in reports.items() if value != getattr(Reports, key)},
            "fitted_start": metadata(result.dynamics).fitted_start,
        }
        return {key: value for key, value in context.items() if value}

    @torch.no_grad()
    def _rebuilds(self, spec: Document, seed: int, result: Fit, records: Records) -> bool:
        """Return whether the model built from `spec` and `seed` repeats the fitted trajectory."""
        states = roll_out(self.build(spec, seed), result.states[0], records.controls[:-1])
        return states.allclose(result.states, atol=1e-6)
