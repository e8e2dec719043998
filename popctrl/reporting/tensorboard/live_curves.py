"""The curves that TensorBoard shows of a policy while it plays."""

from collections.abc import Mapping

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.shapes import State
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.observables import observables_of
from popctrl.estimators.base import Estimate, quantiles
from popctrl.policies.base import Policy
from popctrl.policies.estimated import find_estimated
from popctrl.reporting.tensorboard.board import Board
from popctrl.simulation.observers import BlockObserver, NewSteps
from popctrl.simulation.trajectory import Trajectory

ESTIMATE = "_estimate"  # ends the name of the run that shows what a policy believed
_MOST_NAMES = 50


class LiveCurves(BlockObserver):
    """This observer of a simulation logs one policy's steps as they happen, as means over replicates."""

    def __init__(
        self, board: Board, name: str, policy: Policy, dynamics: Dynamics, baselines: Mapping[str, Trajectory]
    ) -> None:
        self.board, self.name, self.policy = board, name, policy
        self._observables = dict(list(observables_of(dynamics).items())[:_MOST_NAMES])
        self.states = [f"state/{name}" for name in dynamics.state_names[:_MOST_NAMES]]
        self.states += [f"observable/{name}" for name in self._observables]
        self.controls = [f"control/{name}" for name in dynamics.control_names[:_MOST_NAMES]]
        self.baselines = {f"gap_to/{other}": run.costs.mean(0).cumsum(0).tolist() for other, run in baselines.items()}
        self._summed, self._total = 0, 0.0

    def _logged(self, x: State) -> Float[Tensor, "*batch tags"]:
        """Return the value for each tag in `states`: the first states, and then the observables."""
        return torch.cat([x[..., :_MOST_NAMES], *(each(x).unsqueeze(-1) for each in self._observables.values())], -1)

    def after_steps(self, so_far: Trajectory, new: NewSteps) -> None:
        last_before_stop = new.steps[-1] if new.steps[-1] < so_far.steps else None  # of all replicates
        steps = [step for step in new.steps if self.board.is_logged(step) or step == last_before_stop]
        if not steps:
            return
        if steps[0] <= self._summed:  # the run has begun again, without compiled code
            self._summed, self._total = 0, 0.0
            self.board.restart(self.name, steps[0])
        totals = (self._total + so_far.costs[:, self._summed : steps[-1]].mean(0).double().cumsum(0)).tolist()
        totals = [totals[step - 1 - self._summed] for step in steps]
        self._summed, self._total = steps[-1], totals[-1]
        rows = torch.tensor(steps) - 1
        parts = so_far.costs, so_far.gamma, so_far.states, so_far.controls
        costs, gammas, states, controls = (part.index_select(1, rows.to(part.device)) for part in parts)
        means = (part.mean(0).tolist() for part in (costs, gammas, self._logged(states), controls))
        for step, total, own, cost, gamma, x, u in zip(steps, totals, new.diagnostics(steps), *means, strict=True):
            values = {
                "cost/step": cost,
                "cost/cumulative": total,
                "shock/gamma": gamma,
                **dict(zip(self.states, x, strict=False)),
                **dict(zip(self.controls, u, strict=False)),
                **{tag: total - cumulative[step - 1] for tag, cumulative in self.baselines.items()},
                **own,
            }
            self.board.scalars(self.name, step, values)
        if estimated := find_estimated(self.policy):  # such a policy takes single steps
            self._log_estimate(estimated.estimate)

    def _log_estimate(self, estimate: Estimate) -> None:
        """Log the policy's estimate for the next step. It has a TensorBoard run of its own, to overlay the truth."""
        members = self._logged(estimate.states)
        bands = quantiles(members, [0.025, 0.975], -2).where(members.isfinite().all(-2), torch.nan)
        low, high = bands.mean(1).tolist()
        values = dict(zip(self.states, self._logged(estimate.state).mean(0).tolist(), strict=False))
        values |= {f"{tag}/low": value for tag, value in zip(self.states, low, strict=True)}
        values |= {f"{tag}/high": value for tag, value in zip(self.states, high, strict=True)}
        if estimate.step <= self.board.horizon:
            values |= {f"parameter/{name}": float(v.mean()) for name, v in estimate.courses(estimate.step, 1).items()}
            self.board.scalars(f"{self.name}{ESTIMATE}", estimate.step, values)
