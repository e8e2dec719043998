"""A policy that does about as well as the best of several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from popctrl.constraints.limits import ON_STATES, Limits
from popctrl.constraints.rate_limiter import RateLimiter
from popctrl.core import tensors, validate
from popctrl.core.errors import PopctrlError
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.costs.base import Ending, Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.estimators.base import Estimate
from popctrl.policies.base import Policy
from popctrl.policies.gpc.optimizer_setup import OptimizerFactory
from popctrl.policies.guard.counterfactual_states import OfMembers, Worlds, mixed
from popctrl.policies.guard.experts import PolicyLike, barred_members, built_members, limits_of, usual_members
from popctrl.policies.guard.weights import ByMember, Standings


class Guarded(Policy):
    """Plays the weighted mean of its members' controls. Each member lives in a world of its own, under the real shocks.

    The first member is trusted: the guard is that policy until it falls behind another. On a simplex LDS of fixed
    strength a, with convex L-Lipschitz costs, the regret against each of N members is at most
    `L (7 + N + N / a) sqrt T`. Elsewhere it is a heuristic.

    Args:
        horizon: T. It sets how fast the weights move.
        policies: the members, or their configs. By default the planner and GPC-Simplex; on R^n, classic GPC.
        limits: the guard and all members are held to those on controls. By default, those of the first member with any.
        optimizer: for the members that the guard builds.

    Attributes:
        weights: of the members, in the decision that is in force or comes next.
    """

    weights: ByMember
    proposals: OfMembers  # in the decision in force
    control: Control  # NaN while no decision is in force
    steps_seen: Tensor
    steps_to_hold: Tensor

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
        given = usual_members(dynamics) if policies is None else policies
        self._members = built_members(given, dynamics=dynamics, horizon=horizon, limits=limits, optimizer=optimizer)
        self.policies = nn.ModuleList(self._members)
        self.limits = limits or limits_of(self._members) or Limits(dynamics)
        self.limits.require_affordable(horizon)
        self._barred = barred_members(self._members, self.limits, horizon, ())

    @property
    def trusted(self) -> Policy:
        """The first member."""
        return self._members[0]

    def announce(self, endings: Sequence[Ending]) -> None:
        self._barred = barred_members(self._members, self.limits, self.horizon, endings)
        for member in self._contenders():
            member.announce(endings)

    def _contenders(self) -> list[Policy]:
        return [member for member, barred in zip(self._members, self._barred, strict=True) if not barred]

    def plans_for_endings(self) -> bool:
        return self.trusted.plans_for_endings()

    def inform(self, estimate: Estimate) -> None:
        for member in self._members:
            member.inform(estimate)

    def reset(self, x: State) -> None:
        super().reset(x)
        count, batch = len(self._members), x.shape[:-1]
        self.standings, self.worlds = Standings(x[..., 0], count, self.horizon), Worlds(x, count)
        self.register_buffer("weights", self.standings())
        self.register_buffer("control", x.new_full((*batch, len(self.dynamics.control_names)), torch.nan))
        self.register_buffer("proposals", self.control.expand(count, *self.control.shape).clone())
        for name in ("steps_seen", "steps_to_hold"):
            self.register_buffer(name, torch.tensor(0))
        self.limiter, self.members_limiter = (
            RateLimiter(self.limits, self.control),
            RateLimiter(self.limits, self.proposals),
        )
        for member in self._members:
            member.reset(x.clone())

    def forward(self, x: State) -> Control:
        self.worlds.revise(self.dynamics, self._in_this_run("x", x))
        if not 0 < int(self.steps_to_hold) < self.limits.hold:
            left = max(self.horizon - int(self.steps_seen), 1)
            wanted = torch.stack([self._proposal(k, world) for k, world in enumerate(self.worlds.states)])
            self.proposals = self.members_limiter(wanted, left)
            self.control = self.limiter(mixed(self.proposals, self.weights), left)
            self.steps_to_hold.fill_(self.limits.hold)
        return self.control.clone()

    def _proposal(self, k: int, world: State) -> Control:
        u = self._members[k].act(world.clone())
        if fault := tensors.misshapen(u, self.control.shape):
            raise PopctrlError(f"{self._called(k)} gave {fault}.")
        if not self.dynamics.control_set.contains(u).all():
            raise PopctrlError(f"{self._called(k)} gave a control outside the control set.")
        return u.to(world)

    def _called(self, k: int) -> str:
        return f"The guard's member {k + 1}, {type(self._members[k]).__name__},"

    def observe(self, step: Step) -> None:
        step = self._checked_step(step)
        with torch.no_grad():
            self.worlds.revise(self.dynamics, step.state)
            before, controls = self.worlds.states, self._as_applied(step.control)
            self.worlds.advance(self.dynamics, int(self.steps_seen) + 1, step, controls, self.weights)
            self._score(Mixture.of(step.cost, before)(before, controls).movedim(0, -1))
            self.limiter.record(step.control)
            self.members_limiter.record(controls)
        self.steps_seen += 1
        self.steps_to_hold.sub_(1).clamp_(min=0)
        holds = step.holds or bool(self.steps_to_hold)
        if not holds:
            self.weights, self.control = self.standings(), torch.full_like(self.control, torch.nan)
        for member, x, u, after in zip(self._members, before, controls, self.worlds.states, strict=True):
            member.observe(replace(step, state=x, control=u, next_state=after, holds=holds))

    def _as_applied(self, applied: Control) -> OfMembers:
        """The members' controls. If something else was applied than the guard chose, they all differ as much."""
        if self.control.isnan().any():
            return applied.expand_as(self.proposals).clone()
        if applied.equal(self.control):
            return self.proposals
        shifted = self.dynamics.control_set.project(applied + (self.proposals - self.control))
        return self.proposals.where((applied == self.control).all(-1, keepdim=True), shifted)

    def _score(self, costs: ByMember) -> None:
        sound = costs.isfinite() & self.worlds.states.isfinite().all(-1).movedim(0, -1)
        if not sound.all():
            k = int(sound.reshape(-1, len(self._members)).all(0).int().argmin())
            raise PopctrlError(f"{self._called(k)} has led its own world to a state or cost that is not finite.")
        barred = torch.tensor(self._barred, device=costs.device)
        self.standings.update(costs.masked_fill(barred, torch.inf), self.weights)

    def diagnostics(self) -> Mapping[str, float]:
        """Each member's weight, and its own numbers."""
        values: dict[str, float] = {}
        weights = self.weights.reshape(-1, len(self._members)).mean(0).tolist()
        for k, (member, weight) in enumerate(zip(self._members, weights, strict=True), 1):
            name = f"{k}_{type(member).__name__}"
            values |= {f"weights/{name}": weight} | {f"{tag}/{name}": v for tag, v in member.diagnostics().items()}
        return values

    def floats_needed(self, horizon: int) -> int:
        return sum(member.floats_needed(horizon) for member in self._members)

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        unmet = {key for member in self._contenders() for key in member.unmet_limits(limits, horizon)}
        if limits is self.limits:
            return [key for key in limits.in_force() if key in unmet and key.startswith(ON_STATES)]
        # A mean keeps its members' bounds. As its weights move, it can spend more or change faster than any of them.
        return [key for key in limits.in_force() if key in unmet or key.startswith(("budget", "change."))]
