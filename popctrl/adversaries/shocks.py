"""Shocks that are chosen to give one policy the most regret."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.adversaries.shock_proposals import Sequences, ShockProposals
from popctrl.core import validate
from popctrl.core.autograd import value_and_gradient
from popctrl.core.copying import copy_of
from popctrl.core.errors import PopctrlError, SettingError, so_many
from popctrl.core.notes import muted, note, warn
from popctrl.core.progress import Stage, during
from popctrl.core.randomness import seeded, stream
from popctrl.core.shapes import Scalar, States
from popctrl.disturbances.base import Disturbance, Shocks
from popctrl.hindsight.search import Hindsight
from popctrl.policies.base import Policy
from popctrl.policies.guard.experts import PolicyLike, as_policy
from popctrl.policies.wrapper import unwrapped
from popctrl.simulation.checks.preflight import probe_run
from popctrl.simulation.copies import with_replicates
from popctrl.simulation.episode import SimulationError
from popctrl.simulation.loop import online_loop
from popctrl.simulation.rollouts import path_under, total_cost
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.tuning.rules import tuned_once

_SEQUENCES, _PARENTS = 32, 4  # how many a rehearsal plays at once, and how many of the worst it passes on to the next


@dataclass(frozen=True)
class _Rehearsal:
    """Sequences of w, the worst for the policy first. `feasible` says where a constant control keeps the limits."""

    w: Sequences
    regret: Scalar
    gradient: Sequences
    feasible: Bool[Tensor, " sequences"]


class AdversarialDisturbance(Disturbance):
    """Shocks of the strength `gamma`, whose w give the policy `against` the most regret that a search finds.

    Regret is against the best constant control. Each w is a distribution, or off the simplex has entries from -1 to 1.
    The search runs when a `Scenario` is built, for each replicate, so that every policy then meets the same shocks.
    It plays copies of `against` through so many `rehearsals` of that scenario, each with 32 sequences of shocks.
    """

    def __init__(self, against: PolicyLike, gamma: float = 0.2, rehearsals: int = 12) -> None:
        super().__init__()
        self.against = against
        self.gamma = validate.number("gamma", gamma, 0, 1, open_low=True)
        self.rehearsals = validate.integer("rehearsals", rehearsals, 1, 100_000)

    def forward(self, horizon: int, rng: np.random.Generator) -> Shocks:
        raise PopctrlError(
            "an adversary cannot draw shocks by itself, as it must rehearse the whole run. "
            "Give it directly to a Scenario, as the disturbance."
        )

    def rehearse(self, scenario: Scenario) -> list[Shocks]:
        """Return gamma and w of each replicate. The scenario's own shocks are not read."""
        context = {"dynamics": scenario.nominal_dynamics, "horizon": scenario.horizon, "limits": scenario.limits}
        policy = as_policy("against", self.against, **context)
        per_sequence = scenario.floats_needed() // scenario.replicates + policy.floats_needed(scenario.horizon)
        validate.memory("horizon", _SEQUENCES * per_sequence, "The adversary's rehearsals need a shorter horizon.")
        probe_run(scenario, [policy], in_hindsight=True)
        stage = Stage("the adversary's rehearsals", scenario.replicates * self.rehearsals)
        with muted(), tuned_once(scenario, policy, online_loop), during(stage):
            found = [self._search(scenario, replicate, policy, stage) for replicate in range(scenario.replicates)]
        self._report(scenario, policy, found)
        return [(torch.full_like(scenario.gamma[0], self.gamma), torch.from_numpy(each.w[0])) for each in found]

    def _search(self, scenario: Scenario, replicate: int, policy: Policy, stage: Stage) -> _Rehearsal:
        """Return the last rehearsal of an evolutionary search. Parents play again, so that none survives by luck."""
        dynamics, rng = scenario.dynamics, stream(scenario.seed, "disturbance", replicate)
        proposals = ShockProposals(scenario.horizon, len(dynamics.state_names), dynamics.on_simplex, rng)
        w = proposals.first(_SEQUENCES)
        for count in range(self.rehearsals):
            with seeded(scenario.seed, f"rehearsal {count} of replicate {replicate}"):
                last = _rehearse(self._under(scenario, replicate, w), copy_of(policy), w)
            stage.count()
            kept = [*last.w[:_PARENTS], *proposals.corners(last.gradient[:_PARENTS])]
            pairs = np.sort(rng.integers(_PARENTS, size=(_SEQUENCES - len(kept), 2)))
            w = np.stack([*kept, *(proposals.varied(last.w[k], last.gradient[k], last.w[j]) for k, j in pairs)])
        return last

    def _under(self, scenario: Scenario, replicate: int, w: Sequences) -> Scenario:
        """Return a scenario that repeats one replicate's start, costs and noise under each sequence of shocks."""
        gamma = scenario.gamma.new_full((len(w), scenario.horizon), self.gamma)
        inflow = gamma.unsqueeze(-1) * torch.from_numpy(w).to(scenario.inflow)
        return with_replicates(
            scenario, [replicate] * len(w), gamma=gamma * scenario.dynamics.on_simplex, inflow=inflow
        )

    def _report(self, scenario: Scenario, policy: Policy, found: list[_Rehearsal]) -> None:
        regret = float(torch.stack([each.regret[0] for each in found]).mean())
        note(
            f"The adversary chose the shocks against {type(unwrapped(policy)).__name__}, whose regret against the best "
            f"constant control was {regret:.4g} in the last of {so_many(self.rehearsals, 'rehearsal')}. "
            "Worse shocks may exist, and the other policies were not aimed at."
        )
        if regret <= 0:
            warn(
                "the adversary found no shocks under which the policy loses to the best constant control, so it may "
                "have chosen mild ones. That happens where every constant control is poor, as on an unstable system."
            )
        if scenario.population is not None or scenario.observation_model is not None:
            note("A rehearsal draws individuals and reports anew, so the run's regret may differ from its own.")
        if not all(each.feasible[0] for each in found):
            warn(
                "under no shocks that the adversary tried does a constant control keep the limits, so it raised the "
                "regret against one that breaks them. Lower disturbance.gamma, or loosen the limits."
            )


def _rehearse(trial: Scenario, policy: Policy, w: Sequences) -> _Rehearsal:
    """Play the policy through a scenario that has a replicate for each of the sequences `w`, and rank them."""
    try:
        run = online_loop(trial, policy)
        best = Hindsight(trial, ["constant"], 0, 1, None)["constant"]
    except SimulationError as error:
        raise PopctrlError(f"a rehearsal stopped. Its replicates are sequences of shocks. {error}") from None
    except SettingError as error:
        raise SettingError("against", f"cannot be rehearsed. {error}") from None
    regret = best.regret(run)[:, -1]
    if not regret.isfinite().all():
        raise SettingError("against", "has no finite regret, as the cost of every constant control is not finite.")
    assert best.feasible is not None
    order = np.lexsort([-regret.numpy(force=True), ~best.feasible.numpy(force=True)])
    gradient = _regret_gradient(trial, torch.stack([run.controls, best.trajectory.controls]))
    return _Rehearsal(w[order], regret[order], gradient.numpy(force=True)[order], best.feasible[order])


def _regret_gradient(trial: Scenario, controls: Float[Tensor, "2 sequences horizon m"]) -> States:
    """Return the regret's gradient in the shocks, if the policy and the comparator kept to these controls.

    A policy answers other shocks with other controls, so this is only a guide to what is worth a rehearsal.
    """

    def regret(inflow: States) -> Scalar:
        totals = total_cost(trial, path_under(trial, controls, inflow=inflow), controls)
        return totals[0] - totals[1]

    return value_and_gradient(regret, trial.inflow)[1]
