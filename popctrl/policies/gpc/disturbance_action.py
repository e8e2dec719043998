"""What GPC-Simplex and classic GPC share: the controls, the counterfactual loss and the update."""

import copy
import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from popctrl.core import validate
from popctrl.core.autograd import value_and_gradient
from popctrl.core.components import accepted
from popctrl.core.errors import PopctrlError, SettingError, under
from popctrl.core.notes import warn
from popctrl.core.shapes import Control, Controls, CostFunction, Gain, Rows, Scalar, State
from popctrl.core.step import Step
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics, recover
from popctrl.dynamics.schedules import schedules, values_at
from popctrl.native.rowwise import rowwise
from popctrl.policies.base import Policy
from popctrl.policies.gpc.algorithm import Phi, Recent, features, no_shocks_yet, with_shock
from popctrl.policies.gpc.history import History
from popctrl.policies.gpc.optimizer_setup import OptimizerFactory, SchedulerFactory, needs_closure, succeed
from popctrl.rollout.feedback import Actuated
from popctrl.rollout.interface import METHODS, closed_loop_controls, roll_out
from popctrl.rollout.linear import forgotten_steps, is_linear, prefers_scan
from popctrl.rollout.objectives import last_cost


@rowwise(1, 1, 1, 0, 2)
def _remember(
    dynamics: Dynamics, x: State, u: Control, observed: State, gamma: Scalar, recent: Recent
) -> tuple[Recent, Phi]:
    """The last shocks after this step, and the next step's features."""
    recent = with_shock(recent, *recover(dynamics, x, u, observed, gamma))
    return recent, features(recent, dynamics.on_simplex)


@dataclass
class _Clock:
    """How many steps have been seen, and which of them, and of the next, kept the control before."""

    steps: int = 0
    held: list[int] = field(default_factory=list)


class DisturbanceAction(Policy):
    """u_t = K x_t + phi_t z, with one step of an optimizer on z after each cost."""

    K: Gain | None
    optimizer_factory: OptimizerFactory
    step_size: float
    recent: Recent
    shocks: History
    gradient_norm: Scalar

    def __init__(
        self,
        dynamics: Dynamics,
        memory: int,
        window: int | None,
        rollout: str,
        K: Gain | None,
        scheduler: SchedulerFactory | None,
    ) -> None:
        super().__init__(dynamics)
        if scheduler is not None and not callable(scheduler):
            raise SettingError(
                "scheduler", f"got {scheduler!r}; give a function of the optimizer. In YAML, add `_partial_: true`."
            )
        self.scheduler_factory = scheduler
        self.dynamics = dynamics
        self.memory = validate.integer("memory", memory, 1, 100_000)
        self.window = None if window is None else validate.integer("window", window)
        self.rollout = validate.choice("rollout", rollout, METHODS)
        self.register_buffer("K", K)

    def _make_optimizer(self, z: nn.Parameter, **settings: float) -> Optimizer:
        lr = inspect.signature(self.optimizer_factory).parameters.get("lr")
        if lr is not None and lr.default in (None, lr.empty):
            settings["lr"] = self.step_size
        return self.optimizer_factory([z], **settings)

    def _constrain(self) -> None:
        """Bring z back into its set, if the optimizer does not."""

    def _blank(self, phi: Phi) -> Tensor:
        """Zeros in the shape of z, which is what the optimizer sees."""
        return phi.new_zeros(*phi.shape, len(self.dynamics.control_names))

    def _rows(self, z: Tensor) -> Rows:
        """The controls that z stands for: one for each feature."""
        return z

    def _slope_in_z(self, in_rows: Rows) -> Tensor:
        return in_rows

    def _used(self, phi: Phi) -> Phi:
        """The features that the policy answers to."""
        return phi

    def _check_optimizer(self) -> None:
        with under("optimizer"):
            optimizer = self._make_optimizer(nn.Parameter(self._blank(torch.zeros(1, dtype=torch.float64))))
        self._make_scheduler(optimizer)

    def _make_scheduler(self, optimizer: Optimizer) -> LRScheduler | None:
        try:
            return None if self.scheduler_factory is None else self.scheduler_factory(optimizer)
        except (TypeError, ValueError) as error:
            raise SettingError("scheduler", f"refuses its settings: {error}") from None

    def floats_needed(self, horizon: int) -> int:
        rows, replayed = 1 + self.memory * len(self.dynamics.state_names), min(horizon, self.window or horizon)
        return replayed * (3 * rows + self.dynamics.floats_per_step()) + 6 * rows * len(self.dynamics.control_names)

    def reset(self, x: State) -> None:
        super().reset(x)
        earlier: Optimizer | None = vars(self).get("optimizer")
        has_stepped = earlier is not None and self.shocks.end > 0
        self.register_buffer("recent", no_shocks_yet(x, self.memory, self.dynamics.on_simplex))
        self.register_buffer("gradient_norm", x.new_zeros(x.shape[:-1]))
        phi = self._used(features(self.recent, self.dynamics.on_simplex))
        self._clock = _Clock()
        # A replay of W transitions spans W + 1 steps.
        span = None if self.window is None else self.window + 1
        self.phis, self.states = History(phi, span), History(x, span)
        self.shocks = History(self.recent[..., 0, :], self.window)
        self.phis.append(phi)
        self.states.append(x)
        self.z = nn.Parameter(self._blank(phi))
        self.optimizer = self._make_optimizer(self.z)
        if self.scheduler_factory is None and earlier is not None:
            self.optimizer = succeed(earlier, self.optimizer, has_stepped)
        self._scheduler = self._make_scheduler(self.optimizer)
        self._needs_closure = needs_closure(self.optimizer)
        if self._needs_closure and x[..., 0].numel() > 1:
            warn(f"{type(self.optimizer).__name__} joins the replicates into one problem, so they interact.")
        self._constrain()

    def forward(self, x: State) -> Control:
        x = self._in_this_run("x", x)
        control = self.phis.last() @ self._rows(self.z)
        return (control if self.K is None else closed_loop_controls(control, self.K, x.unsqueeze(-2))).squeeze(-2)

    def _forgotten(self, z: Rows) -> int:
        """How many first steps the replay can leave out."""
        if self.rollout == "loop" or not (is_linear(self.dynamics) and self.dynamics.on_simplex):
            return 0
        return forgotten_steps(self.shocks()[..., 0], z.detach().sum(-1).amin(-1))

    def loss(self, z: Tensor, cost: CostFunction) -> Scalar:
        """l_t(z): what the current step would cost had z been played all along, under the same shocks."""
        rows = self._rows(z)
        first = self._forgotten(rows)
        start, phis, shocks = self.states()[..., first, :], self.phis()[..., first:, :], self.shocks()[..., first:, :]
        gamma, inflow, controls = shocks[..., 0], shocks[..., 1:], phis @ rows
        since = self._clock.steps + 1 - shocks.shape[-2]
        if self.K is not None and self._clock.held:
            return cost(*self._after_held_feedback(start, controls, shocks, self.K, since))
        options: dict[str, Any] = {"gain": self.K, "method": self.rollout, "first_step": since}
        states = roll_out(self.dynamics, start, controls[..., :-1, :], gamma, inflow, **options)
        last = closed_loop_controls(controls[..., -1:, :], self.K, states[..., -1:, :])
        return cost(states[..., -1, :], last.squeeze(-2))

    def _after_held_feedback(
        self, start: State, controls: Controls, shocks: Tensor, K: Gain, since: int
    ) -> tuple[State, Control]:
        """The current state and control of a replay in which K x stands between decisions too."""
        decides = ~torch.isin(torch.arange(since, self._clock.steps + 2), torch.tensor(self._clock.held))
        decides[0] = True  # a window may begin within a held period
        shocks = nn.functional.pad(shocks, (0, 0, 0, 1))
        states, played = Actuated(self.dynamics).roll_out(
            start, controls, shocks[..., 0], shocks[..., 1:], K, decides, first_step=since, method=self.rollout
        )
        return states[..., -2, :], played[..., -1, :]

    @torch.no_grad()
    def observe(self, step: Step) -> None:
        step, dynamics, clock = self._checked_step(step), self.dynamics, self._clock
        self._learn(step.cost)
        clock.steps += 1
        seen = step.state, step.control, step.next_state, step.gamma, self.recent
        recent, phi = _remember(dynamics, *seen, parameters=values_at(dynamics, clock.steps))
        self.recent.copy_(recent)
        self.shocks.append(recent.select(-2, 0))
        self.phis.append(self.phis.last().squeeze(-2) if step.holds else self._used(phi))
        self.states.append(step.next_state)
        if step.holds and self.K is not None:
            clock.held.append(clock.steps + 1)

    def _learn(self, cost: CostFunction) -> None:
        """One step of the optimizer on l_t."""
        loss = self._differentiate(cost)

        def closure() -> Tensor:
            self._constrain()
            return self._differentiate(cost).sum()

        self.optimizer.step(*[closure] * self._needs_closure)  # type: ignore[arg-type]
        self._constrain()
        if self._scheduler is not None:
            self._scheduler.step(**accepted(self._scheduler.step, metrics=float(loss.mean())))

    def _differentiate(self, cost: CostFunction) -> Scalar:
        """l_t(z). Its gradient is left in `z.grad`."""
        z = self.z
        is_own_loss = getattr(self.loss, "__func__", None) is DisturbanceAction.loss
        found = self._compiled_loss(z, cost) if is_own_loss and self.rollout != "loop" else None
        value, z.grad = found or value_and_gradient(lambda z: self.loss(z, cost), z)
        norm = self.gradient_norm
        torch.linalg.vector_norm(z.grad, dim=tuple(range(norm.ndim, z.ndim)), out=norm)
        if not math.isfinite(norm.sum()):
            raise PopctrlError(
                "the gradient through the dynamics and the cost is not finite (NaN). Try `popctrl check`."
            )
        return value

    def _compiled_loss(self, z: Tensor, cost: CostFunction) -> Sequence[Tensor] | None:
        """`loss` and its gradient in one call, if the model and the cost can be compiled."""
        rows, dynamics, clock = self._rows(z), self.dynamics, self._clock
        if clock.held or prefers_scan(dynamics):
            return None
        first, history = self._forgotten(rows), self.shocks
        start, phis, shocks = self.states.padded().select(-2, first), self.phis.padded(), history.padded()
        if first:
            phis, shocks = self.phis()[..., first:, :], history()[..., first:, :]
        gamma, inflow, steps = shocks.select(-1, 0), shocks.narrow(-1, 1, start.shape[-1]), len(history) - first
        known = schedules(dynamics, clock.steps + 1 - steps, steps + 1)
        found = last_cost(dynamics, Mixture.of(cost, z), start, phis, rows, gamma, inflow, known, self.K, steps)
        return found and (found[0], self._slope_in_z(found[1]))

    def diagnostics(self) -> Mapping[str, float]:
        """The gradient's norm, p, and each M's mean column; means over replicates, for the first few lags."""
        names, d = self.dynamics.control_names[:12], len(self.dynamics.state_names)
        z = self._rows(self.z.detach())
        z = z.reshape(-1, *z.shape[-2:]).mean(0)
        rows = {"p": z[0].tolist()} if self.K is None else {}
        columns = z[len(rows) :].unflatten(0, (-1, d))[:5].mean(1).tolist()
        rows |= {f"M{lag}": column for lag, column in enumerate(columns, 1)}
        values = {
            f"parameters/{key}/{name}": v for key, row in rows.items() for name, v in zip(names, row, strict=False)
        }
        return {"learning/gradient_norm": float(self.gradient_norm.mean()), **values}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in ("replayed", "guess"):  # the first release's rollout began from these
            state_dict.pop(prefix + name, None)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def get_extra_state(self) -> dict[str, Any] | None:
        if self.first_state is None:
            return None
        schedule = {} if self._scheduler is None else {"scheduler": self._scheduler.state_dict()}
        return self.optimizer.state_dict() | schedule | {"clock": asdict(self._clock)}

    def set_extra_state(self, state: dict[str, Any] | None) -> None:
        if state is not None:
            state = copy.deepcopy(state)
            self._clock = _Clock(**state.pop("clock", {}))  # the first release had no use for one
            if self._scheduler is not None:
                self._scheduler.load_state_dict(state.pop("scheduler", {}))
            self.optimizer.load_state_dict(state)
