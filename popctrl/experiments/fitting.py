"""The work of `popctrl fit`."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import torch

from popctrl.core.errors import PopctrlError, note, under
from popctrl.core.shell import dir_flags, pasteable
from popctrl.data.fitting import Fit
from popctrl.data.records import Records
from popctrl.data.unknowns import report_settings
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.fitted import memory_of
from popctrl.dynamics.selection import Selection
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.signals import StopSignals
from popctrl.observations.reports import Reports
from popctrl.reporting.terminal import Advance
from popctrl.rollout.interface import roll_out
from popctrl.storage.configs import Document
from popctrl.storage.files import write_csv
from popctrl.storage.fitted import write_fitted_model
from popctrl.storage.summary import Estimates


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
    likelihood: str
    recipe: Recipe
    figures: bool

    def __call__(self, advance: Advance, signals: StopSignals) -> Pictures:
        advance("fitting", 0, None)
        with under("fit"):
            result = self.estimate(progress=advance)
        self._write_table(result)
        self.job.summary.fit = Estimates(
            parameters={name: value.tolist() for name, value in result.parameters.items()},
            standard_errors={name: value.tolist() for name, value in result.standard_errors.items()},
            entry_names=_entry_names(result),
            initial_state=result.states[0].tolist(),
            likelihood=self.likelihood,
            rows=len(self.records.times),
            rmse=result.rmse,
            dispersion=result.dispersion,
            converged=result.converged,
            assumptions=result.assumptions,
            use=self._write_model(result),
            intervals={name: ends.tolist() for name, ends in (result.intervals or {}).items()},
            misfit=result.misfit,
            step=self.records.step,
        )
        if not self.figures:
            return {}
        from popctrl.reporting.data_figures import fit_figure

        return {"fit": fit_figure(result, self.records)}

    def _write_table(self, result: Fit) -> None:
        """A count of new cases stands in the last of the steps that it covers."""
        records, states = self.records, result.dynamics.state_names
        blocks = {"observed_{}": (states, records.values), "fitted_{}": (states, result.expected)}
        if records.arrivals is not None and result.expected_arrivals is not None:
            names, missing = records.arrivals.names, records.arrivals.values.isnan()
            blocks["observed_new_{}"] = names, records.arrivals.values
            blocks["fitted_new_{}"] = names, result.expected_arrivals.masked_fill(missing, torch.nan)
            blocks["steps_new_{}"] = names, records.arrivals.spans.double().masked_fill(missing, torch.nan)
        table = torch.cat([values for _, values in blocks.values()], 1).tolist()
        write_csv(
            self.job.folder / "fit.csv",
            ["time", *(title.format(name) for title, (names, _) in blocks.items() for name in names)],
            (
                [time, *("" if math.isnan(cell) else cell for cell in row)]
                for time, row in zip(records.times, table, strict=True)
            ),
        )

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
            note(f"Warning: dynamics/fitted.yaml does not rebuild the fitted model: {error}")
            return None
        words = [*dir_flags([*self.job.summary.origin.config_dirs, self.job.folder]), "dynamics=fitted"]
        if not self._rebuilds(spec, seed + 1, result):
            note(f"Warning: the model draws random weights, so this fit holds only under seed={seed}.")
            words.append(f"seed={seed}")
        return pasteable(words)

    def _context(self, result: Fit) -> Document:
        """The keys outside `dynamics` under which the fit holds."""
        reports = asdict(result.observation or Reports())
        context = {
            "inputs": dict(self.recipe.inputs or {}),
            "observation": {key: value for key, value in reports.items() if value != getattr(Reports, key)},
            "fitted_start": memory_of(result.dynamics).start,
        }
        return {key: value for key, value in context.items() if value}

    @torch.no_grad()
    def _rebuilds(self, spec: Document, seed: int, result: Fit) -> bool:
        states = roll_out(self.recipe.build(spec, seed), result.states[0], self.records.controls[:-1])
        return states.allclose(result.states, atol=1e-6)


def _entry_names(result: Fit) -> dict[str, list[str]]:
    """For the parameters whose every axis runs over states."""
    states, found = list(result.dynamics.state_names), {}
    for name, value in result.parameters.items():
        if report_settings(result.dynamics, [name]) and result.observation is not None:
            found[name] = result.observation.named(name) or []
        elif set(value.shape) == {len(states)} and (value.ndim == 1 or name == "payoff"):
            found[name] = states
    return {name: names for name, names in found.items() if names}
