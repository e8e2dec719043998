"""Detects a plan that never acts, as happens when a gain is written into the cost without a minus sign."""

import torch

from popctrl.core.notes import note
from popctrl.costs.formula import FormulaCost
from popctrl.dynamics.base import idle_control
from popctrl.policies.base import Policy
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


def note_inaction(name: str, policy: Policy, run: Trajectory, scenario: Scenario) -> None:
    """Raise a note if a policy that plans for a user's formula has left every control idle at every step."""
    if not (isinstance(scenario.cost, FormulaCost) and policy.plans_for_endings()):
        return
    if torch.allclose(run.controls, idle_control(scenario.dynamics).to(run.controls)):
        note(
            f"{name} never acts in this run. If that is a surprise, check the signs and the sizes of the cost's terms: "
            "popctrl minimises the cost, so a gain such as a catch needs a minus sign."
        )
