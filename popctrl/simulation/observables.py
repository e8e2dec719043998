"""The values that a model's observables take along a trajectory."""

from dataclasses import replace

import torch

from popctrl.core.errors import so_many
from popctrl.core.notes import warn
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import GUARD_ADVICE, observables_of
from popctrl.simulation.trajectory import Trajectory


@torch.no_grad()
def with_observed(dynamics: Dynamics, run: Trajectory, subject: str) -> Trajectory:
    """Return the trajectory with its `observables`, and warn of each that is not finite. `subject` names the run."""
    values = {name: observable(run.states) for name, observable in observables_of(dynamics).items()}
    for name, series in values.items():
        if len(places := (~series.isfinite()).T.nonzero()):
            step, replicate = places[0].tolist()
            warn(
                f"under {subject}, the observable {name} is not finite at {so_many(len(places[:, 0].unique()), 'step')}"
                f". It is first {series[replicate, step]:g} at step {step + 1} (replicate {replicate}). {GUARD_ADVICE}"
            )
    return replace(run, observables=values)
