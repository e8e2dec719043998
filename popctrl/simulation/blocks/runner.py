"""Plays a policy for a block of steps in one call of compiled code, wherever its step can be recorded.

A step that fails a check ends its block, and is left to a single step. A stop ends a block too. The replicates that
go on after it take single steps.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from popctrl.core.notes import note
from popctrl.core.overrides import is_overridden
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.dynamics.noise.formulas import has_noise
from popctrl.native.compiler import Operand, compile_for, is_available, run
from popctrl.native.graph import Unsupported
from popctrl.native.kernel import Kernel
from popctrl.native.models import model_of
from popctrl.policies.base import Policy
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.policies.gpc.pure_step import PureGPC
from popctrl.policies.pure.base import FAILED, PureStep, Replay
from popctrl.policies.pure.declared import PureMethods, declares_blocks
from popctrl.rollout.programs import input_operands
from popctrl.rollout.verification import modules_of
from popctrl.simulation.blocks.block import Block
from popctrl.simulation.blocks.program import BLOCK, CONTROL, COST, GAMMA, HOLDING, INFLOW, STATE, WEIGHTS
from popctrl.simulation.episode import Episode
from popctrl.simulation.scenario import Scenario

BLOCK_SECONDS = 0.2  # about how long a block lasts
_OPERATIONS = 1e10 * BLOCK_SECONDS
_VECTOR_COST = 2  # how many scalar operations take as long as one on a vector
_NUMBERS = 2**21  # of a block's record of the policy's memory
_ATTEMPTS = 2  # a policy's first step may settle what compiling needs, such as the dtype of a buffer


def _pure_step(scenario: Scenario, policy: Policy) -> PureStep | None:
    """Return what lets the policy play blocks, or None if it takes single steps in this scenario."""
    is_drawn = scenario.individuals is not None or scenario.observation_model is not None
    if is_drawn or scenario.limits.is_discrete or is_overridden(scenario, "cost_at", Scenario):
        return None
    if scenario.feedback == "bandit" and is_overridden(policy, "observe", Policy):  # a block shows the cost function
        return None
    if isinstance(policy, DisturbanceAction):
        return PureGPC(policy, scenario.horizon)
    if declares_blocks(policy):
        return PureMethods(policy, scenario.initial_state[:1], scenario.dynamics.control_set.lower.clamp(min=0)[None])
    return None


class Blocks:
    """Computes the blocks of one run.

    Args:
        holding: for each step, and the one after the last, whether it keeps the control of the step before.
        is_watched: whether a user's observer, which may edit anything, must be called after each step.
    """

    def __init__(
        self, scenario: Scenario, policy: Policy, episode: Episode, holding: Sequence[bool], is_watched: bool
    ) -> None:
        self._scenario, self._policy, self._episode, self._holding = scenario, policy, episode, holding
        self._pure = None if is_watched else _pure_step(scenario, policy)
        self._refusals = 0
        self._trusted_steps = scenario.horizon  # after a failed check, blocks begin with one step again

    def next(self, most_steps: int) -> Block | None:
        """Return the next block, of at most so many steps, or None if the next step must be a single one."""
        if self._pure is None or self._refusals == _ATTEMPTS or not is_available():
            return None
        if (stops := self._episode.stops) is not None and stops.by(self._episode.steps).any():
            return None
        if not self._trusted_steps:
            self._trusted_steps = 1
            return None
        try:
            block = self._compute(self._pure, min(most_steps, self._trusted_steps))
            to_stop = stops and stops.first_among(block.first, block.before[STATE][:, 1 : block.steps + 1])
            if to_stop and to_stop < len(block.holding) - 1:
                block = self._compute(self._pure, to_stop)
        except Unsupported as refusal:
            self._refusals += 1
            if self._refusals == _ATTEMPTS and self._pure.is_requested:
                note(f"{type(self._policy).__name__} takes single steps, in spite of runs_in_blocks: it {refusal}.")
            return None
        if block.is_whole:
            self._trusted_steps = min(2 * self._trusted_steps, self._scenario.horizon)
        else:  # the step that failed is this one, or else the one after the block
            self._trusted_steps = 0 if block.steps else 1
        return block if block.steps else None

    def _compute(self, pure: PureStep, most_steps: int) -> Block:
        scenario, first = self._scenario, self._episode.steps
        if getattr(self._policy.first_state, "shape", None) != scenario.initial_state.shape:
            raise Unsupported("has not begun this run")
        functions, memory, constants = pure.subjects(), pure.memory(), pure.constants()
        numbers = sum(value.numel() for value in (*memory.values(), self._episode.state))
        steps = min(most_steps, max(_NUMBERS // numbers, 1))
        cost = scenario.cost_of_steps(slice(None), slice(first, first + steps))
        replay = pure.replay(first, steps, cost, scenario.limits.hold > 1)

        carried = {STATE: self._episode.state, CONTROL: self._episode.last_control(), **memory}
        before = {name: _with_room(value, steps) for name, value in carried.items()}
        given: dict[Operand, Tensor] = {(name, values.ndim - 2, 1): values for name, values in before.items()}
        given |= {(name, value.ndim, None): value for name, value in constants.items()}
        plant = _plant(scenario.dynamics)
        given |= self._of_world(pure, plant, steps, cost) | replay.operands
        names = tuple(constants), tuple(name for name, _, _ in replay.operands)
        subjects = functions, cost.terms, plant, scenario.shocks_are_inferred, *names, replay.kernel
        call = BLOCK, subjects, tuple(given), list(given.values())
        steps = _affordable_steps(compile_for(*call).kernel, scenario.replicates, steps, replay)
        costs, failed, *outputs = run(*call, steps, replay.past)

        results, holding = {COST: costs, FAILED: failed}, self._holding[first : first + steps + 1]
        for (name, _, extra), values in replay.histories.items():
            (before if extra else results)[name] = values[:, replay.past :]
        return Block(scenario, pure, first, holding, before, results, constants, replay.named(outputs))

    def _of_world(self, pure: PureStep, plant: Dynamics, steps: int, cost: Mixture) -> dict[Operand, Tensor]:
        """Return the operands of the plant's next steps."""
        scenario, episode, first = self._scenario, self._episode, self._episode.steps
        found: dict[Operand, Tensor] = {
            (GAMMA, 0, 0): scenario.gamma.narrow(1, first, steps),
            (INFLOW, 1, 0): scenario.inflow.narrow(1, first, steps),
            (WEIGHTS, 1, 0): cost.numbers(),
        }
        if scenario.limits.hold > 1:
            holding = episode.state.new_tensor(self._holding[first : first + steps + 1])
            found[HOLDING, 1, 0] = torch.stack([holding[:-1], holding[1:]], -1)
        inputs = {name: values[first : first + steps] for name, values in episode.inputs().items()}
        inputs |= {name: values.narrow(1, first, steps) for name, values in scenario.parameters_by_step().items()}
        if inputs:
            modules = dict.fromkeys([*pure.modules(), *modules_of(cost.terms), plant])
            found |= input_operands(plant, list(modules).index(plant), inputs)
        return found


def _plant(dynamics: Dynamics) -> Dynamics:
    """Return the plant's model. The draws of noise go into a copy, as the policy may hold the original."""
    return model_of(dynamics).copy_of(dynamics).module if has_noise(dynamics) else dynamics


def _with_room(value: Tensor, steps: int) -> Tensor:
    """Return an array that begins with this value of each replicate, and has room for its value after each step."""
    array = value.new_empty(len(value), steps + 1, *value.shape[1:])
    array.select(1, 0).copy_(value)
    return array


def _affordable_steps(kernel: Kernel, replicates: int, steps: int, replay: Replay) -> int:
    """Return how many of these steps make a block that is short enough."""
    vectors = replicates if replicates < kernel.lanes else -(-replicates // kernel.lanes) * _VECTOR_COST
    while steps > 1 and vectors * kernel.operations(steps, min(replay.past + steps / 2, replay.reach)) > _OPERATIONS:
        steps = 3 * steps // 4
    return steps
