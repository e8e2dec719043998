"""One-step optimal control on the previous cost."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.constraints.limits import Limits
from popctrl.core.notes import warn
from popctrl.core.search_status import SearchStatus, worst
from popctrl.core.shapes import Control, Controls, CostFunction, Rows, Scalar, Series, State, States
from popctrl.core.step import Step
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import at_step, last_known_step, predict
from popctrl.policies.base import Policy
from popctrl.rollout.diagnosis import where_not_finite
from popctrl.solvers.lbfgs import minimize


class BestResponse(Policy):
    """A short-sighted policy, which plays the best single step against the previous cost.

    `u_t` minimises `c_{t-1}(f(x_t, u), u)`, by a search from the centre and the corners of the control set.
    The first control is the centre. The policy keeps to the bounds of `limits`.
    """

    control: Control
    steps_seen: Tensor
    search_status: SearchStatus | None = None  # the worst end of a search since the run began or was loaded
    _live_settings = ("dynamics",)

    def __init__(self, dynamics: Dynamics, limits: Limits | None = None) -> None:
        super().__init__(dynamics)
        self.dynamics = dynamics
        self.limits = limits or Limits(dynamics)
        self.starts: Float[Tensor, "k m"] = self.limits.control_set.landmarks()
        if self.limits.control_set.has_own_projection:
            self.starts = self.limits.control_set.project(self.starts)

    def reset(self, x: State) -> None:
        super().reset(x)
        self.register_buffer("control", self.starts[0].to(x).expand(*x.shape[:-1], -1).clone())
        self.register_buffer("steps_seen", torch.tensor(0))
        self.search_status = None
        self._answered: tuple[State, CostFunction] | None = None

    def forward(self, x: State) -> Control:
        x = self._in_this_run("x", x)
        if self._answered is not None and not x.equal(self._answered[0]):
            self._respond(x, self._answered[1])
        return self.control

    def observe(self, step: Step) -> None:
        step = self._checked_step(step)
        self.steps_seen += 1
        if not step.holds:
            self._respond(step.next_state, step.cost)

    def _respond(self, state: State, cost: CostFunction) -> None:
        x = state.expand(len(self.starts), *state.shape)
        # After the last step, a list of inputs has no value for the next.
        now = min(int(self.steps_seen) + 1, last_known_step(self.dynamics))
        model = at_step(self.dynamics, now)

        def next_cost(z: Rows) -> Scalar:
            return cost(model(x, z.squeeze(-2)), z.squeeze(-2))

        starts = self.starts.to(x).reshape(len(x), *[1] * (x.ndim - 1), -1).expand(*x.shape[:-1], 1, -1)
        best = minimize(next_cost, starts, self.limits.region(x), 40, tolerance=1e-12).best()
        self.control, self._answered = best.point.squeeze(-2), (state.clone(), cost)
        before, self.search_status = self.search_status, worst([self.search_status, best.worst_status()])
        if self.search_status is SearchStatus.NOT_FINITE and self.search_status is not before:
            self._warn_of_gradient(state, cost, now)

    def _warn_of_gradient(self, state: State, cost: CostFunction, now: int) -> None:
        def next_cost(states: States, controls: Controls) -> Series:
            x, u = states.squeeze(-2), controls.squeeze(-2)
            return cost(predict(self.dynamics, now, x, u), u).unsqueeze(-1)

        place = where_not_finite(self.dynamics, next_cost, state.unsqueeze(-2), self.control.unsqueeze(-2), now)
        warn(f"best response met a gradient that is not finite, so its control may be a mere guess. {place}")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}first_state" in state_dict:  # the first release had no inputs, and counted no steps
            state_dict.setdefault(f"{prefix}steps_seen", torch.tensor(0))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the last cost out of a pickle, as it may be a function that cannot be pickled."""
        return super().__getstate__() | {"_answered": None}

    def unmet_limits(self, limits: Limits, horizon: int) -> list[str]:
        same = (limits.lower, limits.upper) == (self.limits.lower, self.limits.upper)
        unmet = super().unmet_limits(limits, horizon)
        return [key for key in unmet if not (same and key.startswith(("lower.", "upper.")))]
