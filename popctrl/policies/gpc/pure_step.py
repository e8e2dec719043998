"""Blocks for the GPCs. They are recorded from the functions that `DisturbanceAction` calls in a single step.

A variant, a scheduler and an optimizer that is not one of popctrl's take single steps.
"""

# This module is a part of `DisturbanceAction`, and so uses its private attributes.
# ruff: noqa: SLF001

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from popctrl.algorithm import is_inflow
from popctrl.core.overrides import is_overridden
from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.core.torch_internals import may_have_step_hooks
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.schedules import at_step, schedules
from popctrl.native.compiler import Operand
from popctrl.native.graph import Unsupported
from popctrl.native.recording import Tensors
from popctrl.optimizers.base import OnlineOptimizer
from popctrl.optimizers.gradient_descent import ProjectedGradientDescent
from popctrl.optimizers.mirror_descent import AdaptiveMirrorDescent, MirrorDescent
from popctrl.policies.gpc.controls import Dials, controls_of, gradient_in_z, played_control
from popctrl.policies.gpc.diagnostics import learning_curves
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.gpc.held_feedback import is_held
from popctrl.policies.gpc.recent_shocks import record_step
from popctrl.policies.pure.base import FAILED, MOST_STEPS, Learnt, PureStep, Replay, StepFunctions
from popctrl.probes.subclasses import is_users_class
from popctrl.rollout.linear import remembered_steps
from popctrl.rollout.objectives import LastCost
from popctrl.rollout.programs import GRADIENT, input_operands

_OPTIMIZERS = (MirrorDescent, AdaptiveMirrorDescent, ProjectedGradientDescent)
_HOOKS = ("act", "forward", "observe", "features", "loss", "gradient", "diagnostics")
_OF_OPTIMIZER = "optimizer's "  # the prefix of the names of its state
_FEWEST_ENTRIES = 256  # each entry of z takes as long to compile as a step saves, so a larger z needs as many steps


class GPCFunctions(StepFunctions):
    """One step of a GPC, as `forward` and `observe` take it. The replay gives the gradient of l_t in the controls."""

    replay_operands: Mapping[str, tuple[str, int]] = {
        "start": ("states", 0),
        "z": ("controls", 0),
        "gamma": ("shocks", 0),
        "inflow": ("shocks", 1),
    }

    def __init__(
        self,
        dynamics: Dynamics,
        optimizer: type[OnlineOptimizer],
        settings: Sequence[tuple[str, Any]],
        ignores_shocks: bool,
        checks_mass: bool,
        forgets: bool,
    ) -> None:
        self.dynamics, self.optimizer, self.settings = dynamics, optimizer, dict(settings)
        self.ignores_shocks, self.checks_mass, self.forgets = ignores_shocks, checks_mass, forgets

    def decide(self, at: Tensors, x: State) -> tuple[Control, Tensors]:
        return played_control(at["features"], controls_of(at["z"], _dials(at)), x, at.get("gain"))[0], {}

    def replay_arguments(self, at: Tensors) -> Tensors:
        controls = controls_of(at["z"], _dials(at))
        window = at["window"].expand(len(controls))
        return {
            "controls": controls,
            MOST_STEPS: window.minimum(remembered_steps(controls)) if self.forgets else window,
        }

    def learn(self, at: Tensors, step: Step) -> Tensors:
        gradient = gradient_in_z(at[GRADIENT + "z"], _dials(at))
        norm = torch.linalg.vector_norm(gradient.flatten(1), dim=-1)
        state = {name.removeprefix(_OF_OPTIMIZER): at[name] for name in at if name.startswith(_OF_OPTIMIZER)}
        z, after = self.optimizer._stepped(at["z"], gradient, state, self.settings | {"lr": at["lr"]})
        seen = step.state, step.control, step.next_state, step.gamma, at["recent"]
        recent, phi = record_step.function(self.dynamics, *seen)
        shock, failed = recent[..., 0, :], ~norm.isfinite()
        return {
            "z": z,
            **{_OF_OPTIMIZER + name: value for name, value in after.items()},
            "gradient_norm": norm,
            "recent": recent,
            "shocks": shock,
            "states": step.next_state,
            "features": at["features"] if step.holds or self.ignores_shocks else phi,
            **({"held": torch.full_like(norm, step.holds)} if "held" in at else {}),
            FAILED: failed | ~is_inflow(shock[..., 0], shock[..., 1:]) if self.checks_mass else failed,
        }


def _dials(at: Tensors) -> Dials:
    return (at["low end"], at["range"]) if "range" in at else None


@lru_cache(256)
def _built_in_base(cls: type) -> type | None:
    """Return popctrl's class that this one is or extends, or None if a user's class replaces a method of it."""
    base = next(each for each in cls.__mro__ if not is_users_class(each))
    own = {name for each in cls.__mro__ if is_users_class(each) for name in vars(each) if not name.startswith("__")}
    return None if any(callable(getattr(base, name, None)) for name in own) else base


class PureGPC(PureStep):
    """Plays a GPC, whose memory is z, its optimizer's state, the recent shocks, and the histories of its replay."""

    def __init__(self, policy: DisturbanceAction, horizon: int) -> None:
        self._policy, self._horizon = policy, horizon
        self.is_requested = policy.runs_in_blocks is True
        self._subjects: tuple[Any, ...] = ()

    def subjects(self) -> tuple[Any, ...]:
        policy = self._policy
        if not (self._has_own_methods() and self._has_own_optimizer()) or policy.rollout == "loop":
            raise Unsupported("is a variant of a GPC, or has another optimizer, a scheduler or rollout=loop")
        if policy.z[0].numel() > max(_FEWEST_ENTRIES, self._horizon):
            raise Unsupported("has too many parameters to gain by compiling")
        assert isinstance(policy.optimizer, OnlineOptimizer)
        settings = policy.optimizer._constant_settings(policy.optimizer.param_groups[0])
        flags = policy._ignores_shocks, policy._checks_mass, policy._forgets()
        self._subjects = GPCFunctions, policy.dynamics, type(policy.optimizer), settings, *flags
        return self._subjects

    def _has_own_methods(self) -> bool:
        base = _built_in_base(type(self._policy))  # type: ignore[arg-type]
        return base is not None and not any(is_overridden(self._policy, name, DisturbanceAction) for name in _HOOKS)

    def _has_own_optimizer(self) -> bool:
        """Return whether a step of the optimizer is its pure function of z, and nothing before or after that."""
        policy, optimizer = self._policy, self._policy.optimizer
        if type(optimizer) not in _OPTIMIZERS or is_overridden(optimizer, "step", OnlineOptimizer):
            return False
        is_alone = policy._scheduler is None and not may_have_step_hooks(optimizer) and policy._leaves_z_to_optimizer()
        parameters = [z for group in optimizer.param_groups for z in group["params"]]
        has_number = isinstance(optimizer.param_groups[0]["lr"], int | float)
        return is_alone and has_number and len(parameters) == 1 and parameters[0] is policy.z

    def modules(self) -> Sequence[nn.Module]:
        return [self._policy.dynamics]

    def memory(self) -> Tensors:
        policy = self._policy
        state = {_OF_OPTIMIZER + name: value for name, value in policy.optimizer.state.get(policy.z, {}).items()}
        return {"z": policy.z.detach(), **state, "gradient_norm": policy.gradient_norm, "recent": policy.recent}

    def constants(self) -> Tensors:
        policy = self._policy
        numbers = policy.optimizer.param_groups[0]["lr"], policy.shocks.limit or math.inf
        found = dict(zip(("lr", "window"), policy.recent.new_tensor(numbers), strict=True))
        if policy._dials is not None:
            found["low end"], found["range"] = policy._dials
        return found if policy.K is None else found | {"gain": policy.K}

    def replay(self, first: int, steps: int, cost: Mixture, holds: bool) -> Replay:
        policy, past = self._policy, len(self._policy.shocks)
        if policy._steps_seen != first:
            raise Unsupported("has not seen the steps of this run")
        first_step = first + 1 - past
        room = self._horizon - first if policy.shocks.limit is None else steps  # storage that grows is copied
        states, phi, shocks = (history.with_room(room) for history in (policy.states, policy.phis, policy.shocks))
        histories: dict[Operand, Tensor] = {("states", 1, 1): states, ("features", 1, 1): phi, ("shocks", 1, 0): shocks}
        held = None
        if policy.K is not None and (holds or policy._held_steps):
            held = is_held(policy._held_steps, first_step, past + steps + 1).to(states).repeat(len(states), 1)
            histories["held", 0, 1] = held
        inputs = schedules(policy.dynamics, first_step, past + steps)
        controls, shock = controls_of(policy.z.detach(), policy._dials), (shocks[..., 0], shocks[..., 1:])
        kernel = LastCost(policy.dynamics, cost, states[:, 0], phi, controls, *shock, inputs, policy.K, held).kernel()
        reach = policy.shocks.limit or math.inf
        if policy._forgets():
            weakest = controls.new_full((1, 1), policy.optimizer.param_groups[0]["min_strength"])
            reach = min(reach, float(remembered_steps(weakest)))
        return Replay(kernel, past, reach, histories, input_operands(policy.dynamics, 0, inputs))

    def plain_step(self, at: Tensors, step: Step, t: int, decides: bool) -> tuple[Control, Tensors]:
        _, dynamics, *settings = self._subjects
        functions = GPCFunctions(at_step(dynamics, t), *settings)
        return functions.decide(at, step.state)[0] if decides else step.control, functions.learn(at, step)

    def diagnostics(self, learnt: Learnt, steps: Sequence[int]) -> list[Mapping[str, float]]:
        policy = self._policy
        z, norms = (learnt.memory[name].mean(0)[list(steps)] for name in ("z", "gradient_norm"))
        return learning_curves(controls_of(z, policy._dials), norms, policy.dynamics, policy._ignores_shocks, False)

    def adopt(self, learnt: Learnt) -> None:
        policy, last = self._policy, {name: values[:, -1] for name, values in learnt.memory.items()}
        for own, name in ((policy.z, "z"), (policy.gradient_norm, "gradient_norm"), (policy.recent, "recent")):
            own.copy_(last[name])
        for name in (state := policy.optimizer.state.get(policy.z, {})):
            state[name] = last[_OF_OPTIMIZER + name].clone()
        policy.z.grad = gradient_in_z(learnt.replayed[GRADIENT + "z"], policy._dials)
        for history in (policy.states, policy.phis, policy.shocks):
            history.extend(len(learnt.holds))
        if policy.K is not None:
            policy._held_steps += [policy._steps_seen + 2 + k for k, holds in enumerate(learnt.holds) if holds]
        vars(policy)["_steps_seen"] += len(learnt.holds)
