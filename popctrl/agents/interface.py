"""What an agent sees, and what its action does. Training and playing share it, so that they cannot differ."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor, nn

from popctrl.constraints.limits import Limits
from popctrl.constraints.rounding import Rounder
from popctrl.core.errors import PopctrlError, SettingError
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.dynamics.base import Dynamics, idle_control
from popctrl.observations.model import ObservationModel
from popctrl.policies.arguments import finite_tensor

Observation = Float[Tensor, "*batch size"]
SHARE_DONE = "share of the run done"
_LEAST_REPORTS = 8  # one report says little of a trend


@dataclass(frozen=True)
class Entry:
    """One number of an observation."""

    name: str
    low: float = 0.0
    high: float = 1.0


class Interface(nn.Module):
    """The observations and actions of one run from `x`. Under an observation model they show reports, not states."""

    steps_seen: Tensor
    reports: Float[Tensor, "*batch steps k"]  # the newest first; 0 until one has come

    def __init__(
        self, dynamics: Dynamics, horizon: int, limits: Limits, observation_model: ObservationModel | None, x: State
    ) -> None:
        super().__init__()
        self.horizon, self.limits, self.observation_model = horizon, limits, observation_model
        self.idle = idle_control(dynamics).to(x).expand(*x.shape[:-1], -1)
        self.limiter = Rounder(limits, self.idle.clone(), "the agent")
        kept = (0, 0) if observation_model is None else (max(_LEAST_REPORTS, limits.hold), len(observation_model.names))
        self.register_buffer("steps_seen", torch.tensor(0))
        self.register_buffer("reports", x.new_zeros(*x.shape[:-1], *kept))
        self.shows_control = observation_model is not None or bool(limits.change) or limits.is_discrete
        self.entries = self._entries(dynamics)
        self.low, self.high = x.new_tensor([(entry.low, entry.high) for entry in self.entries]).unbind(-1)

    def _entries(self, dynamics: Dynamics) -> list[Entry]:
        names = list(dynamics.state_names)
        if self.observation_model is not None:
            names = [
                f"{title}, lag {lag}"
                for lag in range(self.reports.shape[-2])
                for title in self.observation_model.titles
            ]
        entries = [Entry(name) if dynamics.on_simplex else Entry(name, -math.inf, math.inf) for name in names]
        entries.append(Entry(SHARE_DONE))
        if self.shows_control:
            ranges = zip(dynamics.control_set.lower.tolist(), dynamics.control_set.upper.tolist(), strict=True)
            entries += [Entry(f"last {name}", *ends) for name, ends in zip(dynamics.control_names, ranges, strict=True)]
        if self.limits.dwell > 1:
            entries += [Entry(f"share of the dwell for which {name} has stood") for name in dynamics.control_names]
        return entries + [Entry("share of the budget spent")] * bool(self.limits.budget)

    def observation(self, x: State) -> Observation:
        """Return the numbers of `entries`, each clipped to its range, which noise or rounding can leave."""
        parts = [x if self.observation_model is None else self.reports.flatten(-2)]
        parts.append(torch.full_like(x[..., :1], int(self.steps_seen) / self.horizon))
        if self.shows_control:
            parts.append(self.limiter.before if self.steps_seen else self.idle)
        if self.limits.dwell > 1:
            parts.append(self.limiter.past.stood.to(x) / self.limits.dwell)
        if self.limits.budget:
            parts.append(self.limiter.spent.unsqueeze(-1) / self.limits.budget)
        return torch.cat(parts, -1).clamp(self.low, self.high)

    def control(self, action: object, shape: tuple[int, ...]) -> Control:
        """Return the action, which must have this shape, moved into the control set and the limits on controls."""
        wanted = finite_tensor("action", action)
        if wanted.shape != shape:
            raise SettingError("action", f"has the shape {tuple(wanted.shape)}; expected {shape}.")
        project = self.limits.control_set.project
        # From far away, rounding can leave the first projection beside the set.
        allowed = project(project(wanted.detach().to(self.idle).reshape(self.idle.shape)))
        return self.limiter(allowed, max(self.horizon - int(self.steps_seen), 1))

    def record(self, step: Step) -> None:
        self.steps_seen += 1
        self.limiter.record(step.control)
        if self.observation_model is None:
            return
        if step.report is None:
            raise PopctrlError("The agent reads reports, and this run has none. Make it without an observation.")
        newest = torch.as_tensor(step.report.values).to(self.reports).nan_to_num(0)
        self.reports = torch.cat([newest.unsqueeze(-2), self.reports[..., :-1, :]], -2)
