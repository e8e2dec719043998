"""The jobs that start from a user's table: `fit` and `advise`."""

import copy
import math
import shlex
from collections.abc import Mapping
from typing import Any

import torch

from popctrl.cli import build
from popctrl.cli.catalog import BUILT_IN
from popctrl.cli.components import component
from popctrl.cli.job import Job, StopSignals
from popctrl.cli.results import entry, layout
from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, note, under
from popctrl.costs.base import Cost
from popctrl.data.advice import advise
from popctrl.data.fitting import Fit, fit
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.selection import Selection
from popctrl.reporting.files import write, write_csv
from popctrl.reporting.folder import FORMAT_VERSION, as_yaml
from popctrl.reporting.stored import Run, write_trajectories
from popctrl.reporting.terminal import Advance
from popctrl.rollout.interface import roll_out


class _TableJob:
    def __init__(self, job: Job) -> None:
        self.job, self.config = job, job.config
        build.prepare(job.config)
        self.dynamics = build.build_dynamics(job.config)
        self.records = build.build_records(job.config, self.dynamics)


class Fitter(_TableJob):
    def __call__(self, advance: Advance, signals: StopSignals) -> Mapping[str, bytes]:
        settings, records, names = self.config["fit"], self.records, self.dynamics.state_names
        advance("fitting", 0, None)
        with under("fit"):
            result = fit(
                self.dynamics,
                records,
                [] if settings["parameters"] is None else settings["parameters"],
                likelihood=settings["likelihood"],
                initial_state=self.config["initial_state"],
                fit_initial_state=settings["initial_state"],
                bounds=settings["bounds"],
                seed=self.config["seed"],
            )
        table = torch.cat([records.values, result.expected], 1).tolist()
        write_csv(
            self.job.folder / "fit.csv",
            ["time", *(f"{kind}_{name}" for kind in ("observed", "fitted") for name in names)],
            (
                [time, *("" if math.isnan(cell) else cell for cell in row)]
                for time, row in zip(records.times, table, strict=True)
            ),
        )
        self.job.summary["fit"] = {
            "parameters": {name: value.tolist() for name, value in result.parameters.items()},
            "standard_errors": {name: value.tolist() for name, value in result.standard_errors.items()},
            "entry_names": {
                name: list(names) for name, value in result.parameters.items() if value.shape == (len(names),)
            },
            "initial_state": result.states[0].tolist(),
            "likelihood": settings["likelihood"],
            "rows": len(records.times),
            **{key: getattr(result, key) for key in ("rmse", "dispersion", "converged", "assumptions")},
            "use": self._write_model(result),
        }
        if not self.config["figures"]:
            return {}
        from popctrl.reporting.data_figures import fit_figure

        return {"fit": fit_figure(result, records)}

    def _write_model(self, result: Fit) -> str | None:
        """Write `dynamics/fitted.yaml`, if it rebuilds the fitted model. Returns the flags that select it."""
        spec = copy.deepcopy(build.dynamics_spec(self.config))
        for name, value in result.parameters.items():
            owner = spec["parameters"] if name in (spec.get("parameters") or ()) else spec
            keys = self.dynamics.control_names if isinstance(self.dynamics, Selection) and name == "shifts" else None
            owner[name] = value.tolist() if keys is None else dict(zip(keys, value.tolist(), strict=False))
        cost = self.job.summary["choices"]["cost"]
        defaults = {"defaults": ["_self_", {"override /cost@_global_.cost": cost}]}
        header = f"# A model fitted by popctrl to {len(self.records.times)} rows.\n# format_version: {FORMAT_VERSION}\n"
        text = as_yaml((defaults if (BUILT_IN / "cost" / f"{cost}.yaml").exists() else {}) | spec)
        write(self.job.folder / "dynamics" / "fitted.yaml", header + text.replace("${", "\\${"))
        try:
            rebuilt = component("dynamics", spec, Dynamics, horizon=self.config["horizon"])
            with torch.no_grad():
                if not roll_out(rebuilt, result.states[0], self.records.controls[:-1]).allclose(
                    result.states, atol=1e-6
                ):
                    raise PopctrlError("it runs differently, so forward() must use a value worked out in __init__.")
        except PopctrlError as error:
            note(f"Warning: dynamics/fitted.yaml does not rebuild the fitted model: {error}")
            return None
        folders = [*self.job.summary["config_dirs"], str(self.job.folder)]
        return shlex.join([*(word for folder in folders for word in ("--config-dir", folder)), "dynamics=fitted"])


class Adviser(_TableJob):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        for key, unused in (("initial_state", None), ("model", None), ("replicates", 1)):
            if self.config[key] != unused:
                raise SettingError(key, "advice starts from the table and the model, once. Leave this key out.")
        self.horizon = validate.integer("horizon", self.config["horizon"])
        self.steps = len(self.records.times) - 1 + self.horizon
        self.cost = component("cost", self.config["cost"], Cost, dynamics=self.dynamics, horizon=self.steps)
        self.limits = build.build_limits(self.config, self.dynamics)
        self.policy = build.build_policy(
            self.config, self.config["policy_name"], self.dynamics, self.steps, self.limits, None
        )

    def __call__(self, advance: Advance, signals: StopSignals) -> Mapping[str, bytes]:
        dynamics, today = self.dynamics, self.records.times[-1]
        advice = advise(
            dynamics,
            self.records,
            self.cost,
            self.horizon,
            policy=lambda steps: self.policy,
            limits=self.limits,
            growing=self.config["data"]["growing"],
            seed=self.config["seed"],
            observers=[lambda so_far: advance("projecting", so_far.steps, self.steps)],
        )

        def by_state(values: torch.Tensor) -> dict[str, Any]:
            return dict(zip(dynamics.state_names, values.tolist(), strict=True))

        courses = {"advised": advice.projection, "doing_nothing": advice.doing_nothing}
        summary = layout(dynamics, self.horizon, 1) | {
            "advice": {
                "after": today,
                "control": dict(zip(dynamics.control_names, advice.control.tolist(), strict=True)),
                "now": by_state(advice.projection.states[0, 0]),
            },
            "policy": "advised",
            "policies": {
                name: entry(run, self.limits)
                | {"regret": {}, "peak": by_state(run.states[0].amax(0)), "final": by_state(run.states[0, -1])}
                for name, run in courses.items()
            },
        }
        write_trajectories(self.job.folder, Run(summary, self.config, courses))
        self.job.summary |= summary
        if not self.config["figures"]:
            return {}
        from popctrl.reporting.data_figures import advice_figure

        return {"projection": advice_figure(advice, dynamics, today, self.limits.ceiling)}
