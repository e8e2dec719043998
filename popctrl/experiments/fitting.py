"""The work of `popctrl fit`."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch

from popctrl.core.errors import PopctrlError, under
from popctrl.core.notes import warn
from popctrl.core.shell import dir_flags, pasteable
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.models.selection import Selection
from popctrl.experiments.fit_results import FitResults
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.signals import StopSignals
from popctrl.fitting.fit import Fit
from popctrl.fitting.parameter_vector import report_settings
from popctrl.observations.reports import Reports
from popctrl.reporting.terminal import Advance
from popctrl.rollout.interface import roll_out
from popctrl.storage.configs import Document
from popctrl.storage.fitted import write_fitted_model


@dataclass(frozen=True)
class Recipe:
    """The config that the model was built from. `build` takes such a config and a seed."""

    spec: Document
    build: Callable[[Document, int], Dynamics]
    inputs: Mapping[str, Any] | None
    seed: int
    suggested_cost: str | None


@dataclass(frozen=True)
class Fitter:
    job: Job
    estimate: Callable[..., Fit]
    records: Records
    recipe: Recipe
    figures: bool

    def __call__(self, advance: Advance, signals: StopSignals) -> Pictures:
        advance("fitting", 0, None)
        with under("fit"):
            result = self.estimate(progress=advance)
        found = FitResults(result)
        found.sheets()["curves"].write(self.job.folder / "fit.csv")
        self.job.summary.fit = found.estimates(use=self._write_model(result))
        return found.pictures() if self.figures else {}

    def _write_model(self, result: Fit) -> str | None:
        """Write the fitted model's config. Returns the words that select it, if it rebuilds the model."""
        spec, model, seed = copy.deepcopy(self.recipe.spec), result.dynamics, self.recipe.seed
        for name, value in result.parameters.items():
            if report_settings(model, [name]):
                continue
            owner = spec["parameters"] if name in (spec.get("parameters") or ()) else spec
            keys = model.control_names if isinstance(model, Selection) and name == "shifts" else None
            owner[name] = value.tolist() if keys is None else dict(zip(keys, value.tolist(), strict=False))
        cost, rows = self.recipe.suggested_cost, len(self.records.times)
        write_fitted_model(self.job.folder, spec, self._context(result), cost, self.records.step, rows)
        try:
            if not self._rebuilds(spec, seed, result):
                raise PopctrlError("it runs differently, so forward() must use a value worked out in __init__.")
        except PopctrlError as error:
            warn(f"dynamics/fitted.yaml does not rebuild the fitted model: {error}")
            return None
        words = [*dir_flags([*self.job.summary.origin.config_dirs, self.job.folder]), "dynamics=fitted"]
        if not self._rebuilds(spec, seed + 1, result):
            warn(f"the model draws random weights, so this fit holds only under seed={seed}.")
            words.append(f"seed={seed}")
        return pasteable(words)

    def _context(self, result: Fit) -> Document:
        """The keys outside `dynamics` under which the fit holds."""
        reports = asdict(result.observation or Reports())
        context = {
            "inputs": dict(self.recipe.inputs or {}),
            "observation": {key: value for key, value in reports.items() if value != getattr(Reports, key)},
            "fitted_start": metadata(result.dynamics).fitted_start,
        }
        return {key: value for key, value in context.items() if value}

    @torch.no_grad()
    def _rebuilds(self, spec: Document, seed: int, result: Fit) -> bool:
        states = roll_out(self.recipe.build(spec, seed), result.states[0], self.records.controls[:-1])
        return states.allclose(result.states, atol=1e-6)
