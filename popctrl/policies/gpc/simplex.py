"""GPC-Simplex, from Golowich, Hazan, Lu, Rohatgi and Sun (2024)."""

import math

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from popctrl.algorithm import Features
from popctrl.core import tensors, validate
from popctrl.core.components import accepted
from popctrl.core.control_set import ControlSet, project, require_ranges
from popctrl.core.errors import PopctrlError
from popctrl.core.mixing import mixing_time
from popctrl.core.notes import note, warn
from popctrl.core.overrides import is_overridden
from popctrl.core.shapes import CostFunction
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.models.linear import SimplexLDS, is_linear
from popctrl.optimizers.mirror_descent import MirrorDescent
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.gpc.optimizer_setup import OptimizerFactory, SchedulerFactory, make_optimizer


class GPCSimplex(DisturbanceAction):
    """The paper's method. It plays `u_t = lambda_{t,0} p + sum_j lambda_{t,j} M_j w_{t-j}`, and learns p and M online.

    `z` stacks p and each M's columns as rows. For a variant, override a method of `DisturbanceAction`.
    A dial is a simplex of its own, of the weights on its high end and its low end. `z` then has the shape
    `(..., dials, rows, 2)`.

    Args:
        horizon: T. It only sets the step size, `sqrt(d H ln H) / (2 sqrt T)`.
        memory: H, the number of past shocks that the control answers to.
        optimizer: a class, or a `functools.partial` of one. It is given the strength's bounds if it
            takes them, and the step size above unless it has one of its own.
        window: replay only this many steps, from the state observed then. None replays them all.
        rollout: the method of `popctrl.roll_out`.
        scheduler: makes a learning-rate scheduler from the optimizer, as `partial(StepLR, step_size=50)` does.
            It steps after the optimizer, and is part of the `state_dict`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        memory: int = 5,
        optimizer: OptimizerFactory = MirrorDescent,
        window: int | None = None,
        rollout: str = "auto",
        scheduler: SchedulerFactory | None = None,
    ) -> None:
        super().__init__(dynamics, horizon, memory, None, optimizer, window, rollout, scheduler)
        controls = dynamics.control_set
        way_out = "Give it both in the model's controls, or use policy=mpc."
        require_ranges(controls, dynamics.control_names, "GPC-Simplex", way_out)
        if not (controls.is_simplex or controls.is_box):
            raise PopctrlError(
                "GPC-Simplex needs controls on the simplex, or dials. Use policy=planner, or gpc on R^n."
            )
        self._ignores_shocks = not dynamics.on_simplex
        if self._ignores_shocks and not is_overridden(self, "features", DisturbanceAction):
            note(
                "The states are not shares, so GPC-Simplex reacts to no shock. It searches for the best constant "
                "control, and plays its latest guess."
            )
        self._dials = None if controls.is_simplex else (controls.lower, controls.upper - controls.lower)
        self._weights = controls if controls.is_simplex else ControlSet(2)  # the set that each row of z keeps to
        self.min_strength, self.step_size = self._tuning(horizon)
        self._check_optimizer()

    def _tuning(self, horizon: int) -> tuple[float, float]:
        """Return the least strength, which is the paper's a_0, and the step size."""
        d, H = len(self.dynamics.state_names), self.memory
        return self._weights.min_strength, math.sqrt(d * H * math.log(max(H, 2)) / horizon) / 2

    def _zero_z(self, phi: Features) -> Tensor:
        if self._dials is None:
            return super()._zero_z(phi)
        return phi.new_zeros(*phi.shape[:-1], len(self._dials[0]), phi.shape[-1], 2)

    def _require_valid_features(self, phi: Features) -> None:
        if (is_wrong := tensors.off_simplex(phi)).any():
            wrong = phi[is_wrong][0]
            raise PopctrlError(
                f"{type(self).__name__}.features must be at least 0 and sum to 1, so that the control is a mean of "
                f"the rows of z. They sum to {wrong.sum():.10g}, and the least is {wrong.min():.10g}. Use float64."
            )

    def _forgets(self) -> bool:
        return self.rollout != "loop" and self.dynamics.on_simplex and is_linear(self.dynamics)

    def _make_optimizer(self, z: nn.Parameter) -> Optimizer:
        strengths = {"min_strength": self.min_strength, "max_strength": self._weights.max_strength}
        self._optimizer_keeps_domain = len(accepted(self.optimizer_factory, **strengths)) == 2
        with torch.no_grad():
            z.copy_(self._weights.centre())
        settings = strengths if self._optimizer_keeps_domain else {}
        optimizer = make_optimizer(self.optimizer_factory, z, self.step_size, **settings)
        if any(optimizer.param_groups[0].get(key, bound) != bound for key, bound in strengths.items()):
            warn(
                f"{type(optimizer).__name__} steps at another strength than the model allows, and z is projected "
                "afterwards. For the paper's update, name min_strength and max_strength in its constructor."
            )
        self._first_z = z.detach().clone()
        return optimizer

    def _learn(self, cost: CostFunction) -> None:
        if self._would_lose_z():
            warn("mirror descent rebuilds z from its scores, so a z that was set by hand is lost. Give it `start`.")
        super()._learn(cost)

    def _would_lose_z(self) -> bool:
        keeps_scores = self._optimizer_keeps_domain and isinstance(self.optimizer, MirrorDescent)
        return keeps_scores and not self.shocks.end and not self.z.allclose(self._first_z)

    def _leaves_z_to_optimizer(self) -> bool:
        return self._optimizer_keeps_domain and not self._would_lose_z()

    def _project(self) -> None:
        if not self._optimizer_keeps_domain:
            z, controls = self.z.detach(), self._weights
            mass = z.sum(-1, keepdim=True).mean(-2, keepdim=True).clamp(self.min_strength, controls.max_strength)
            z.copy_(project(z, controls.lower.to(z), controls.upper.to(z), mass, mass))


class GPCSimplexTheory(GPCSimplex):
    """GPC-Simplex on a simplex LDS, tuned as in the paper's theorem.

    It competes with the linear policies that mix within `tau` steps, for costs that are convex and
    `lipschitz`-Lipschitz. Then `H = tau ceil(log2(2 L T^3))`, the step size is
    `c sqrt(d H ln d) / (L tau^2 ln(T)^2 sqrt T)`, and the strength is at least `1 / (96 tau)` if A takes
    more than 4 tau steps to mix. The guarantee needs a fixed strength. The other arguments are those of `GPCSimplex`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        horizon: int,
        tau: float,
        lipschitz: float,
        c: float = 1.0,
        optimizer: OptimizerFactory = MirrorDescent,
        window: int | None = None,
        rollout: str = "auto",
        scheduler: SchedulerFactory | None = None,
    ) -> None:
        if not isinstance(dynamics, SimplexLDS):
            raise PopctrlError("the theorem is about the simplex LDS. Use dynamics=simplex_lds, or policy=gpc_simplex.")
        self.tau, self.lipschitz = (validate.number("tau", tau, 1, 1000), validate.positive("lipschitz", lipschitz))
        self.c = validate.positive("c", c)
        self._mixes_slowly = mixing_time(dynamics.closed_loop(torch.zeros_like(dynamics.B.T))) > 4 * self.tau
        doublings = max(1, math.ceil(math.log2(2 * lipschitz * validate.integer("horizon", horizon) ** 3)))
        super().__init__(dynamics, horizon, math.ceil(tau * doublings), optimizer, window, rollout, scheduler)

    def _tuning(self, horizon: int) -> tuple[float, float]:
        d, controls = len(self.dynamics.state_names), self.dynamics.control_set
        least = max(controls.min_strength, min(controls.max_strength, self._mixes_slowly / (96 * self.tau)))
        divisor = self.lipschitz * self.tau**2 * math.log(max(horizon, 2)) ** 2 * math.sqrt(horizon)
        return least, self.c * math.sqrt(d * self.memory * math.log(d)) / divisor
