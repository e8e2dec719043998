"""The base of the GPCs: it keeps a run's history, and calls the steps of `popctrl/algorithm.py` in order."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.optim import Optimizer

from popctrl.algorithm import Features, control, counterfactual_loss
from popctrl.core import tensors, validate
from popctrl.core.autograd import recording, value_and_gradient
from popctrl.core.components import accepted
from popctrl.core.errors import PopctrlError, under
from popctrl.core.overrides import is_overridden
from popctrl.core.shapes import Control, CostFunction, Gain, MatrixLike, Rows, Scalar, State
from popctrl.core.step import Step
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import schedules, values_at
from popctrl.optimizers.gradient_descent import ProjectedGradientDescent
from popctrl.policies.base import Policy
from popctrl.policies.gpc import optimizer_setup
from popctrl.policies.gpc.controls import Dials, compiled_control, controls_of, gradient_in_z
from popctrl.policies.gpc.diagnostics import learning_curves
from popctrl.policies.gpc.held_feedback import is_held, replay_held_feedback
from popctrl.policies.gpc.history import History
from popctrl.policies.gpc.optimizer_setup import OptimizerFactory, SchedulerFactory
from popctrl.policies.gpc.override_checks import check_loss_gradient, require_kept_mass, require_shape
from popctrl.policies.gpc.recent_shocks import RecentShocks, no_shocks_yet, record_step, standard_features
from popctrl.probes.subclasses import has_users_code
from popctrl.rollout.interface import METHODS
from popctrl.rollout.linear import forgotten_steps
from popctrl.rollout.objectives import LastCost


class DisturbanceAction(Policy):
    """The base of the GPCs. It plays `u_t = K x_t + phi_t z`, and takes one optimizer step on z after each cost.

    To make a variant, subclass `GPCSimplex` or `GPC`, and override `features`, `loss` or `gradient`. By itself this
    class does not keep z within any set of controls. K is optional; the other arguments are those of `GPCSimplex`.

    Attributes:
        z: the learnt parameter, with a row for each feature. It exists once a run has begun.
        step_size: the `lr` of an optimizer that has none of its own. A variant's constructor may set another.
    """

    K: Gain | None
    recent: RecentShocks
    shocks: History
    gradient_norm: Scalar
    _ignores_shocks = False  # the policy then has the one feature 1, and learns a constant control
    _dials: Dials = None
    _live_settings = ("dynamics", "K", "window", "rollout")

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        memory: int = 5,
        K: MatrixLike | None = None,
        optimizer: OptimizerFactory = ProjectedGradientDescent,
        window: int | None = None,
        rollout: str = "auto",
        scheduler: SchedulerFactory | None = None,
    ) -> None:
        super().__init__(dynamics)
        self.dynamics, self.optimizer_factory, self.scheduler_factory = dynamics, optimizer, scheduler
        self.memory = validate.integer("memory", memory, 1, 100_000)
        self.window = None if window is None else validate.integer("window", window)
        self.rollout = validate.choice("rollout", rollout, METHODS)
        self.step_size = 0.1 / math.sqrt(validate.integer("horizon", horizon))
        shape = len(dynamics.control_names), len(dynamics.state_names)
        self.register_buffer("K", None if K is None else tensors.array("K", K, shape))

    def _is_fixed(self, name: str, value: object) -> bool:
        replaces_optimizer = name == "optimizer" and isinstance(value, Optimizer)  # for the run that has begun
        return super()._is_fixed(name, value) and not replaces_optimizer

    # The methods that a variant overrides.

    def features(self, gamma: Float[Tensor, "*batch H"], inflow: Float[Tensor, "*batch H d"], step: int) -> Features:
        """Return phi_t for this `step` t, which counts from 1. z gets one row for each feature.

        `gamma` and `inflow = gamma w` are the last `memory` shocks, with the newest first. For GPC-Simplex the
        features must be at least 0 and sum to 1, so that `phi_t z` is a control.
        """
        if self._ignores_shocks:
            return torch.ones_like(gamma[..., :1])
        return standard_features(gamma, inflow, self.dynamics.on_simplex)

    def loss(self, z: Tensor, cost: CostFunction) -> Scalar:
        """Return l_t(z) for each replicate: what this step would cost had z been played all along."""
        rows = controls_of(z, self._dials)
        skipped = self._forgotten_steps(rows)
        start, phi = self.states()[..., skipped, :], self.phis()[..., skipped:, :]
        shocks = self.shocks()[..., skipped:, :]
        first_step = self._steps_seen + 1 - shocks.shape[-2]
        options: dict[str, Any] = {"gain": self.K, "first_step": first_step, "method": self.rollout}
        if self.K is not None and self._held_steps:
            return cost(
                *replay_held_feedback(self.dynamics, start, control(phi, rows), shocks, self._held_steps, **options)
            )
        return counterfactual_loss(self.dynamics, cost, rows, start, phi, shocks[..., 0], shocks[..., 1:], **options)

    def gradient(self, z: Tensor, cost: CostFunction) -> Tensor:
        """Return what the optimizer descends along, shaped like z. By default it is the gradient of `loss`."""
        with torch.no_grad():
            return self._loss_and_gradient(z, cost)[1]

    def control_of(self, z: Tensor) -> Control:
        """Return `phi_t z`, the control that z plays at this step apart from `K x_t`. It is differentiable in z."""
        return control(self.phis.last(), controls_of(z, self._dials)).squeeze(-2)

    # The online loop.

    def reset(self, x: State) -> None:
        super().reset(x)
        earlier: Optimizer | None = vars(self).get("optimizer")
        has_stepped = earlier is not None and self.shocks.end > 0
        self._steps_seen, self._has_loaded_optimizer = 0, False
        self._checks_mass = self.dynamics.on_simplex and has_users_code(self.dynamics)
        self._held_steps: list[int] = []  # the steps that kept the control of the step before
        self.register_buffer("recent", no_shocks_yet(x, self.memory, self.dynamics.on_simplex))
        self.register_buffer("gradient_norm", x.new_zeros(x.shape[:-1]))
        phi = self._checked_features(None)
        span = None if self.window is None else self.window + 1  # a replay of W transitions spans W + 1 steps
        self.phis, self.states = History(phi, span), History(x, span)
        self.shocks = History(self.recent[..., 0, :], self.window)
        self.phis.append(phi)
        self.states.append(x)
        self.z = nn.Parameter(self._zero_z(phi))
        self.optimizer = self._make_optimizer(self.z)
        if self.scheduler_factory is None and earlier is not None:
            self.optimizer = optimizer_setup.for_new_run(earlier, self.optimizer, has_stepped)
        self._scheduler = optimizer_setup.make_scheduler(self.scheduler_factory, self.optimizer)
        self._needs_closure = optimizer_setup.needs_closure(self.optimizer, replicates=x[..., 0].numel())
        self._project()

    def forward(self, x: State) -> Control:
        x = self._in_this_run("x", x)
        return compiled_control(self.phis.last().squeeze(-2), controls_of(self.z, self._dials), x, self.K)

    @torch.no_grad()
    def observe(self, step: Step) -> None:
        step = self._checked_step(step)
        self._learn(step.cost)
        vars(self)["_steps_seen"] += 1  # a module's own __setattr__ is slow
        seen = step.state, step.control, step.next_state, step.gamma, self.recent
        recent, phi = record_step(self.dynamics, *seen, parameters=values_at(self.dynamics, self._steps_seen))
        if self._checks_mass:
            require_kept_mass(self.dynamics, recent[..., 0, 0], recent[..., 0, 1:])
        self.recent.copy_(recent)
        self.shocks.append(recent.select(-2, 0))
        self.states.append(step.next_state)
        if not step.holds and is_overridden(self, "features", DisturbanceAction):
            phi = self._checked_features(self.phis.last().shape[-1])
        elif step.holds or self._ignores_shocks:  # a held control keeps its features, so that the replay holds it too
            phi = self.phis.last().squeeze(-2)
        self.phis.append(phi)
        if step.holds and self.K is not None:
            self._held_steps.append(self._steps_seen + 1)

    def _checked_features(self, count: int | None) -> Features:
        """Return the `features` of the step that comes next. `count` is how many there were before."""
        recent = self.recent.clone()
        phi = self.features(recent[..., 0], recent[..., 1:], self._steps_seen + 1)
        count = count or (phi.shape[-1] if getattr(phi, "ndim", 0) else 1)
        meaning = "the same number of features at every step, for each replicate"
        require_shape(f"{type(self).__name__}.features", phi, (*recent.shape[:-2], count), meaning)
        phi = phi.detach().to(recent)
        self._require_valid_features(phi)
        return phi

    def _learn(self, cost: CostFunction) -> None:
        """Take one step of the optimizer on l_t, and then one of the scheduler."""
        loss = self._differentiate(cost)

        def closure() -> Tensor:
            self._project()
            return self._differentiate(cost).sum()

        self.optimizer.step(*[closure] * self._needs_closure)  # type: ignore[arg-type]
        self._project()
        if self._scheduler is not None:
            self._scheduler.step(**accepted(self._scheduler.step, metrics=float(loss.mean())))

    def _differentiate(self, cost: CostFunction) -> Scalar:
        """Leave `gradient` in `z.grad`. Return the loss, or NaN if neither the optimizer nor a scheduler reads it."""
        z, norm = self.z, self.gradient_norm
        if is_overridden(self, "gradient", DisturbanceAction):
            with recording():
                gradient = self.gradient(z.detach().clone().requires_grad_(), cost)
            require_shape(f"{type(self).__name__}.gradient", gradient, z.shape, "that of z")
            is_read = self._needs_closure or self._scheduler is not None
            loss, z.grad = self.loss(z.detach(), cost) if is_read else norm * torch.nan, gradient.detach().to(z).clone()
        else:
            loss, z.grad = self._loss_and_gradient(z, cost)
        torch.linalg.vector_norm(z.grad, dim=tuple(range(norm.ndim, z.ndim)), out=norm)
        if not math.isfinite(norm.sum()):
            own = [name for name in ("loss", "gradient") if is_overridden(self, name, DisturbanceAction)]
            advice = f"Look at its own {' and '.join(own)} first." if own else "Try `popctrl check`."
            raise PopctrlError(f"the gradient through the dynamics and the cost is not finite (NaN). {advice}")
        return loss

    def _loss_and_gradient(self, z: Tensor, cost: CostFunction) -> Sequence[Tensor]:
        """Return `loss` and its gradient. Compiled code takes its place only where `loss` is the one above."""
        if is_overridden(self, "loss", DisturbanceAction):
            return value_and_gradient(lambda z: self._checked_own_loss(z, cost), z)
        return self._compiled_loss(z, cost) or value_and_gradient(lambda z: self.loss(z, cost), z)

    def _checked_own_loss(self, z: Tensor, cost: CostFunction) -> Scalar:
        method, loss, t = f"{type(self).__name__}.loss", self.loss(z, cost), self._steps_seen + 1
        require_shape(method, loss, self.gradient_norm.shape, "one number for each replicate")
        if t.bit_count() == 1:  # these checks cost a gradient each, so they run at the steps 1, 2, 4, 8, ...
            check_loss_gradient(method, loss, z, self.z)
            if not loss.requires_grad and DisturbanceAction.loss(self, z, cost).requires_grad:
                raise PopctrlError(f"{method} has no gradient in z. Keep it in torch, or override gradient too.")
        return loss

    def _compiled_loss(self, z: Tensor, cost: CostFunction) -> Sequence[Tensor] | None:
        """Return `loss` and its gradient from one compiled call, or None if the replay cannot be compiled."""
        if self.rollout == "loop":
            return None
        rows = controls_of(z, self._dials)
        skipped = self._forgotten_steps(rows)
        start, phi, shocks = self.states.padded().select(-2, skipped), self.phis.padded(), self.shocks.padded()
        if skipped:
            phi, shocks = self.phis()[..., skipped:, :], self.shocks()[..., skipped:, :]
        gamma, inflow, steps = shocks.select(-1, 0), shocks.narrow(-1, 1, start.shape[-1]), len(self.shocks) - skipped
        first_step, cost = self._steps_seen + 1 - steps, Mixture.of(cost, z)
        inputs = schedules(self.dynamics, first_step, steps + 1)
        held = is_held(self._held_steps, first_step, steps + 1).to(start) if self._held_steps else None
        replay = LastCost(self.dynamics, cost, start, phi, rows, gamma, inflow, inputs, self.K, held)
        found = replay.with_gradient(steps)
        return found and (found[0], gradient_in_z(found[1], self._dials))

    # The domain of z. Here it is all of R^(rows x m); GPC-Simplex narrows it.

    def _zero_z(self, phi: Features) -> Tensor:
        return phi.new_zeros(*phi.shape, len(self.dynamics.control_names))

    def _project(self) -> None:
        """Bring z back into its domain, if the optimizer does not keep it there."""

    def _leaves_z_to_optimizer(self) -> bool:
        """Return whether the optimizer's step is all that learning does to z, and all that looks at it."""
        return True

    def _require_valid_features(self, phi: Features) -> None:
        if not phi.isfinite().all():
            raise PopctrlError(f"{type(self).__name__}.features returned NaN or infinity.")

    def _forgets(self) -> bool:
        """Return whether the replay can leave out its first steps without changing its result."""
        return False

    def _forgotten_steps(self, rows: Rows) -> int:
        return forgotten_steps(self.shocks()[..., 0], rows.detach()) if self._forgets() else 0

    def _make_optimizer(self, z: nn.Parameter) -> Optimizer:
        return optimizer_setup.make_optimizer(self.optimizer_factory, z, self.step_size)

    def _check_optimizer(self) -> None:
        """Build the optimizer and the scheduler once, so that a wrong setting fails before any run."""
        with under("optimizer"):
            optimizer = self._make_optimizer(nn.Parameter(self._zero_z(torch.zeros(1, dtype=torch.float64))))
        optimizer_setup.make_scheduler(self.scheduler_factory, optimizer)

    # Reports and checkpoints.

    def floats_needed(self, horizon: int) -> int:
        rows, replayed = 1 + self.memory * len(self.dynamics.state_names), min(horizon, self.window or horizon)
        return replayed * (3 * rows + self.dynamics.floats_per_step()) + 6 * rows * len(self.dynamics.control_names)

    def diagnostics(self) -> Mapping[str, float]:
        """Return the gradient's norm, p, and the mean column of the first few M, as means over the replicates."""
        rows = controls_of(self.z.detach(), self._dials)
        means = rows.reshape(-1, *rows.shape[-2:]).mean(0, keepdim=True), self.gradient_norm.mean().unsqueeze(0)
        has_own_features = is_overridden(self, "features", DisturbanceAction)
        return learning_curves(*means, self.dynamics, self._ignores_shocks, has_own_features)[0]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in ("replayed", "guess"):  # the first release's rollout began from these
            state_dict.pop(prefix + name, None)
        super()._load_from_state_dict(state_dict, prefix, *args)
        if f"{prefix}first_state" in state_dict and not self._has_loaded_optimizer:
            raise PopctrlError(f"{type(self).__name__}'s get_extra_state and set_extra_state must call super()'s.")

    def get_extra_state(self) -> dict[str, Any] | None:
        if self.first_state is None:
            return None
        schedule = {} if self._scheduler is None else {"scheduler": self._scheduler.state_dict()}
        clock = {"steps": self._steps_seen, "held": list(self._held_steps)}
        return self.optimizer.state_dict() | schedule | {"clock": clock}

    def set_extra_state(self, state: dict[str, Any] | None) -> None:
        if state is not None:
            state = copy.deepcopy(state)
            clock = state.pop("clock", {"steps": 0, "held": []})  # the first release stored none
            self._steps_seen, self._held_steps = clock["steps"], clock["held"]
            if self._scheduler is not None:
                self._scheduler.load_state_dict(state.pop("scheduler", {}))
            self.optimizer.load_state_dict(state)
            self._has_loaded_optimizer = True
