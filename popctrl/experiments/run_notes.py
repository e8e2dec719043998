"""The notes on an experiment's trajectories, which are the same with a run folder and without one."""

from collections.abc import Mapping

import torch

from popctrl.core.notes import note
from popctrl.costs.formula import FormulaCost
from popctrl.dynamics.base import idle_control
from popctrl.experiments.chattering import note_chattering
from popctrl.policies.base import Policy
from popctrl.simulation.checks.final_state import note_final_breach
from popctrl.simulation.checks.risk import warn_of_missed_risk
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory


def note_runs(scenario: Scenario, policies: Mapping[str, Policy], runs: Mapping[str, Trajectory]) -> None:
    """Raise the notes on the whole runs of these policies. The first policy is the main one."""
    main = next(iter(policies))
    note_chattering(main, policies[main], runs[main], scenario.limits, scenario.dynamics)
    warn_of_missed_risk(main, runs[main], scenario.limits)
    _note_inaction(main, policies[main], runs[main], scenario)
    for name in policies:
        note_final_breach(name, scenario, runs[name])


def _note_inaction(name: str, policy: Policy, run: Trajectory, scenario: Scenario) -> None:
    """Raise a note if a policy that plans for a user's formula has left every control idle at every step."""
    if not (isinstance(scenario.cost, FormulaCost) and policy.plans_for_endings()):
        return
    if torch.allclose(run.controls, idle_control(scenario.dynamics).to(run.controls)):
        note(
            f"{name} never acts in this run. If that is a surprise, check the signs and the sizes of the cost's terms: "
            "popctrl minimises the cost, so a gain such as a catch needs a minus sign."
        )
