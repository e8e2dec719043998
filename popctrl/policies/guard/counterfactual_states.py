"""Where each of a guard's experts would be, had it played alone under the same shocks."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from popctrl.algorithm import shock_between
from popctrl.core.shapes import Control, Scalar, State
from popctrl.core.step import Step
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.models.linear import is_linear
from popctrl.dynamics.non_negative import after_shock, held_at_zero
from popctrl.dynamics.schedules import predict, values_at
from popctrl.native.rowwise import rowwise
from popctrl.policies.guard.weights import ByExpert

OfExperts = Float[Tensor, "experts *batch size"]


def mixed(values: OfExperts, weights: ByExpert) -> Float[Tensor, "*batch size"]:
    return (weights.movedim(-1, 0).unsqueeze(-1) * values).sum(0)


def closes_gaps(dynamics: Dynamics) -> bool:
    """Return whether the real state nears the experts' mean by itself, as in a simplex LDS of a fixed strength."""
    controls = dynamics.control_set
    return is_linear(dynamics) and dynamics.on_simplex and controls.min_strength == controls.max_strength > 0


class CounterfactualStates(nn.Module):
    """The state of each expert. Unless the model closes gaps, all are moved alike so that their mean is the real one.

    An expert with all of the weight then steers the real state, and not one that it may never come near.
    """

    states: OfExperts
    real: State

    def __init__(self, x: State, experts: int) -> None:
        super().__init__()
        self.register_buffer("states", x.expand(experts, *x.shape).clone())
        self.register_buffer("real", x.clone())

    def revise(self, dynamics: Dynamics, x: State) -> None:
        """Move all states so that the real one is `x`, whatever the last step said."""
        if not x.equal(self.real):
            self.states, self.real = _moved(dynamics, self.states, self.real, x), x.clone()

    def advance(self, dynamics: Dynamics, now: int, step: Step, controls: OfExperts, weights: ByExpert) -> None:
        """Move the states through the real `step`, in which the experts had these controls and weights."""
        seen = step.state, step.control, step.next_state, torch.as_tensor(step.gamma)
        gamma, inflow = _real_shock(dynamics, *seen, parameters=values_at(dynamics, now))
        after = after_shock(dynamics, predict(dynamics, now, self.states, controls), gamma, inflow)
        is_real = (self.states == step.state).all(-1) & (controls == step.control).all(-1)
        after = step.next_state.where(is_real.unsqueeze(-1), after)
        if not closes_gaps(dynamics):
            after = _moved(dynamics, after, mixed(after, weights), step.next_state)
        self.states, self.real = after, step.next_state.clone()


@rowwise(1, 1, 1, 0)
def _real_shock(dynamics: Dynamics, x: State, u: Control, next_state: State, gamma: Scalar) -> tuple[Scalar, State]:
    """Return the gamma and inflow of a step that has been checked already, by one compiled call."""
    return shock_between(dynamics(x, u), next_state, gamma, dynamics.on_simplex)


def _moved(dynamics: Dynamics, states: OfExperts, origin: State, goal: State) -> OfExperts:
    """Return the states, shifted by `goal - origin`. A share that falls does so in proportion, and stays above 0."""
    moved = goal + (states - origin)
    if not dynamics.on_simplex:
        return held_at_zero(dynamics, moved)
    moved = (states * goal / origin).where(goal < origin, moved.clamp(min=0))
    return goal.where((states == origin).all(-1, keepdim=True), moved / moved.sum(-1, keepdim=True))
