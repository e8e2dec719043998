"""The nominal trajectory of a converged plan. While a run follows it exactly, the planner has nothing to work out."""

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import Rows, Scalar, State
from popctrl.core.step import Step
from popctrl.dynamics.base import Dynamics
from popctrl.native.graph import Unsupported
from popctrl.native.models import compared
from popctrl.policies.mpc.problem import OptimalControlProblem
from popctrl.rollout.prediction import Prediction


class NominalTrajectory:
    """What a plan that reaches the end of the run leads to, without shocks and under a known cost.

    It only saves work: each answer is the one that the model and the cost would give at that step. Steps count from 1.
    """

    def __init__(self, problem: OptimalControlProblem, plan: Rows, predicted: Prediction) -> None:
        self._dynamics, self._first_step = problem.dynamics, problem.first_step
        self._path, self._controls = predicted.path, problem.limits.held(plan, problem.steps).clone()
        self._peaks = problem.terminal_and_peak.peaks(self._path[..., :-1, :], self._controls)
        ending = predicted.terminal_cost + self._peaks.amax(-2).maximum(problem.peaks_so_far).sum(-1)
        self._costs_to_go = predicted.stage_costs.flip(-1).cumsum(-1).flip(-1) + ending.unsqueeze(-1)
        self._sizes = self._path.shape[-1], plan.shape[-1]
        self._model = self._fingerprint()

    @classmethod
    def of(cls, problem: OptimalControlProblem, plan: Rows) -> "NominalTrajectory | None":
        """Return the plan's trajectory, or None for a model or a cost that is not compiled."""
        predicted = problem.prediction(plan)
        return None if predicted is None else cls(problem, plan, predicted)

    def _fingerprint(self) -> object:
        """Return a value that changes with any edit of the model, or of what it reads."""
        model, token = compared(self._dynamics, None, self._sizes)
        return model.snapshot, token, [tensor.tolist() for tensor in model.snapshot.tensors.values()]

    def foresaw(self, dynamics: Dynamics, number: int, step: Step) -> bool:
        """Return whether the step of this number went exactly as predicted, by a model that is still the same."""
        is_same = (
            dynamics is self._dynamics
            and number - self._first_step < self._controls.shape[-2]
            and step.next_state.equal(self.state(number + 1))
            and step.state.equal(self.state(number))
            and step.control.equal(self._controls.select(-2, number - self._first_step))
            and not torch.as_tensor(step.gamma).any()
        )
        try:
            return is_same and self._fingerprint() == self._model
        except Unsupported:
            return False

    def state(self, number: int) -> State:
        return self._path.select(-2, number - self._first_step)

    def peaks(self, number: int) -> Float[Tensor, "*batch peaks"]:
        return self._peaks.select(-2, number - self._first_step)

    def cost_to_go(self, number: int) -> Scalar:
        return self._costs_to_go.select(-1, number - self._first_step)
