"""A policy that does about as well as the best of several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from msgspec import structs
from torch import nn

from popctrl.constraints.clock import DecisionClock
from popctrl.constraints.limits import Limits
from popctrl.constraints.rounding import Rounder
from popctrl.core import tensors, validate
from popctrl.core.errors import PopctrlError
from popctrl.core.report_section import ReportSection
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.costs.base import Ending, Mixture
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.base import Estimate
from popctrl.policies.base import Policy
from popctrl.policies.gpc.optimizer_setup import OptimizerFactory
from popctrl.policies.guard.counterfactual_states import CounterfactualStates, OfExperts, mixed
from popctrl.policies.guard.experts import PolicyLike, barred_experts, built_experts, limits_of, usual_experts
from popctrl.policies.guard.weights import ByExpert, ExpertWeights
from popctrl.policies.wrapper import unwrapped


class Guarded(Policy):
    """Combines several policies as experts, and plays the weighted mean of their controls.

    Each expert steers a counterfactual state of its own, under the real shocks, and is scored on its cost there.
    The first expert is trusted: the guard is that policy until it falls behind another. On a simplex LDS of fixed
    strength a, with convex L-Lipschitz costs, the regret against each of N experts is at most
    `L (7 + N + N / a) sqrt T`. Elsewhere it is a heuristic.

    Args:
        horizon: T. It sets how fast the weights move.
        policies: the experts, or their configs. By default the planner and GPC-Simplex; on R^n, classic GPC.
        limits: the guard and all experts are held to those on controls. By default, those of the first expert with any.
        optimizer: for the experts that the guard builds.

    Attributes:
        weights: the weights of the experts in the decision that is in force or comes next.
    """

    weights: ByExpert
    proposals: OfExperts  # in the decision in force
    control: Control  # NaN while no decision is in force
    _stored_keys: ClassVar = {
        "clock.steps_seen": "steps_seen",
        "clock.steps_to_hold": "steps_to_hold",
        "expert_weights": "standings",
        "counterfactuals": "worlds",
        "experts_limiter": "members_limiter",
    }

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        policies: Sequence[PolicyLike] | None = None,
        limits: Limits | None = None,
        optimizer: OptimizerFactory | None = None,
    ) -> None:
        super().__init__(dynamics)
        self.dynamics, self.horizon = dynamics, validate.integer("horizon", horizon)
        given = usual_experts(dynamics) if policies is None else policies
        self._experts = built_experts(given, dynamics=dynamics, horizon=horizon, limits=limits, optimizer=optimizer)
        self.policies = nn.ModuleList(self._experts)
        self.limits = limits or limits_of(self._experts) or Limits(dynamics)
        self.limits.require_affordable(horizon)
        self._barred = barred_experts(self._experts, self.limits, horizon, ())
        self._endings: Sequence[Ending] = ()

    @property
    def trusted(self) -> Policy:
        """The first expert."""
        return self._experts[0]

    def announce(self, endings: Sequence[Ending]) -> None:
        self._barred = barred_experts(self._experts, self.limits, self.horizon, endings)
        self._endings = tuple(endings)
        for expert in self._contenders():
            expert.announce(endings)

    def _contenders(self) -> list[Policy]:
        return [expert for expert, barred in zip(self._experts, self._barred, strict=True) if not barred]

    def plans_for_endings(self) -> bool:
        return self.trusted.plans_for_endings()

    def inform(self, estimate: Estimate) -> None:
        for expert in self._experts:
            expert.inform(estimate)

    def reset(self, x: State) -> None:
        super().reset(x)
        count, batch = len(self._experts), x.shape[:-1]
        self.expert_weights = ExpertWeights(x[..., 0], count, self.horizon)
        self.counterfactuals = CounterfactualStates(x, count)
        self.register_buffer("weights", self.expert_weights())
        self.register_buffer("control", x.new_full((*batch, len(self.dynamics.control_names)), torch.nan))
        self.register_buffer("proposals", self.control.expand(count, *self.control.shape).clone())
        self.clock, self.limiter = DecisionClock(self.limits.hold), Rounder(self.limits, self.control, "the guard")
        self.experts_limiter = Rounder(self.limits, self.proposals, "the guard's experts")
        for expert in self._experts:
            expert.reset(x.clone())

    def forward(self, x: State) -> Control:
        self.counterfactuals.revise(self.dynamics, self._in_this_run("x", x))
        if not self.clock.is_holding:
            left = max(self.horizon - self.clock.steps_seen, 1)
            wanted = torch.stack([self._proposal(k, state) for k, state in enumerate(self.counterfactuals.states)])
            self.proposals = self.experts_limiter(wanted, left)
            self.control = self.limiter(mixed(self.proposals, self.weights), left)
            self.clock.decide()
        return self.control.clone()

    def _proposal(self, k: int, state: State) -> Control:
        u = self._experts[k].act(state.clone())
        if fault := tensors.misshapen(u, self.control.shape):
            raise PopctrlError(f"{self._called(k)} gave {fault}.")
        if not self.dynamics.control_set.contains(u).all():
            raise PopctrlError(f"{self._called(k)} gave a control outside the control set.")
        return u.to(state)

    def _called(self, k: int) -> str:
        return f"The guard's expert {k + 1}, {type(self._experts[k]).__name__},"

    def observe(self, step: Step) -> None:
        step = self._checked_step(step)
        with torch.no_grad():
            self.counterfactuals.revise(self.dynamics, step.state)
            before, controls = self.counterfactuals.states, self._as_applied(step.control)
            self.counterfactuals.advance(self.dynamics, self.clock.steps_seen + 1, step, controls, self.weights)
            self._restart_stopped(step)
            self._score(Mixture.of(step.cost, before)(before, controls).movedim(0, -1))
            self.limiter.record(step.control)
            self.experts_limiter.record(controls)
        self.clock.tick()
        holds = step.holds or self.clock.is_holding
        if not holds:
            self.weights, self.control = self.expert_weights(), torch.full_like(self.control, torch.nan)
        for expert, x, u, after in zip(self._experts, before, controls, self.counterfactuals.states, strict=True):
            expert.observe(replace(step, state=x, control=u, next_state=after, holds=holds))

    def _restart_stopped(self, step: Step) -> None:
        """Have an expert whose own state meets the stopping condition go on from the real one, as the run does."""
        if step.stopped is None:
            return
        counterfactuals = self.counterfactuals
        ends = TerminalAndPeakCosts(self._endings, self.dynamics, self.clock.steps_seen + 1, 1)
        restarts = ends.meets(counterfactuals.states.unsqueeze(-2)) | step.stopped.unsqueeze(-1)
        counterfactuals.real = step.state.where(step.stopped.unsqueeze(-1), step.next_state)
        counterfactuals.states = counterfactuals.real.where(restarts, counterfactuals.states)

    def _as_applied(self, applied: Control) -> OfExperts:
        """Return the experts' controls. If something else was applied than the guard chose, all move as much."""
        if self.control.isnan().any():
            return applied.expand_as(self.proposals).clone()
        if applied.equal(self.control):
            return self.proposals
        shifted = self.dynamics.control_set.project(applied + (self.proposals - self.control))
        return self.proposals.where((applied == self.control).all(-1, keepdim=True), shifted)

    def _score(self, costs: ByExpert) -> None:
        sound = costs.isfinite() & self.counterfactuals.states.isfinite().all(-1).movedim(0, -1)
        if not sound.all():
            k = int(sound.reshape(-1, len(self._experts)).all(0).int().argmin())
            raise PopctrlError(f"{self._called(k)} has reached a counterfactual state or cost that is not finite.")
        barred = torch.tensor(self._barred, device=costs.device)
        self.expert_weights.update(costs.masked_fill(barred, torch.inf), self.weights)

    def diagnostics(self) -> Mapping[str, float]:
        """Return each expert's weight, and its own diagnostics."""
        values: dict[str, float] = {}
        weights = self.weights.reshape(-1, len(self._experts)).mean(0).tolist()
        for k, (expert, weight) in enumerate(zip(self._experts, weights, strict=True), 1):
            name = f"{k}_{type(expert).__name__}"
            values |= {f"weights/{name}": weight} | {f"{tag}/{name}": v for tag, v in expert.diagnostics().items()}
        return values

    def report_sections(self) -> Sequence[ReportSection]:
        return [
            structs.replace(section, member=", ".join(filter(None, [f"expert {k}", section.member])))
            for k, expert in enumerate(self._experts, 1)
            for section in expert.report_sections()
        ]

    def floats_needed(self, horizon: int) -> int:
        return sum(expert.floats_needed(horizon) for expert in self._experts)

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        unmet = {key for expert in self._contenders() for key in expert.unmet_limits(limits, horizon)}
        if limits is self.limits:
            return [key for key in limits.on_states() if key in unmet]
        # A mean keeps its experts' bounds. As its weights move, it can spend more or change faster than any of them.
        broken_by_a_mean = "budget", "change.", "levels.", "one_of", "dwell"
        return [key for key in limits.in_force() if key in unmet or key.startswith(broken_by_a_mean)]


def deciding(policy: Policy) -> Policy:
    """Return the policy that decides in the first place: the one behind all wrappers, or a guard's trusted expert."""
    policy = unwrapped(policy)
    return deciding(policy.trusted) if isinstance(policy, Guarded) else policy
