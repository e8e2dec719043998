"""A policy's step as pure functions of its memory, which is the form in which blocks of steps are compiled.

`StepFunctions` are what is recorded. A `PureStep` stands between them and one policy: it takes the policy's memory out
before a block, and puts it back afterwards.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from popctrl.core.shapes import Control, State
from popctrl.core.step import Step
from popctrl.costs.base import Mixture
from popctrl.native.compiler import Operand
from popctrl.native.kernel import Kernel
from popctrl.native.recording import Tensors

FAILED = "failed"  # a result of `learn` that is true in each replicate where a single step would raise an error
MOST_STEPS = "most steps"  # a result of `replay_arguments` that says how far back the replay goes


class StepFunctions:
    """The functions that are recorded. They read nothing but their arguments, and those of the constructor.

    `at` holds the memory, the constants, the newest entry of each history, and the outputs of the replay. All but the
    constants have the replicates as their first axis.

    Attributes:
        replay_operands: for an operand of the replay, the name in `at` of the tensor that holds it, and the entry at
            which it begins there. Any other operand has the same name in both.
    """

    replay_operands: Mapping[str, tuple[str, int]] = {}

    def decide(self, at: Tensors, x: State) -> tuple[Control, Tensors]:
        """Return the control, and whatever part of the memory changes as it is chosen."""
        raise NotImplementedError

    def replay_arguments(self, at: Tensors) -> Tensors:
        """Return `MOST_STEPS`, and whatever else the replay needs to have worked out from the memory."""
        return {}

    def learn(self, at: Tensors, step: Step) -> Tensors:
        """Return whatever part of the memory the step changes, and the next entry of each history."""
        raise NotImplementedError


@dataclass(frozen=True)
class Replay:
    """A loop over the steps so far, which is run at each step before the policy learns, as GPC's l_t is.

    Attributes:
        kernel: the compiled loop, or None for a policy that has no replay.
        past: how many steps from before the block it may reach back to.
        reach: the most steps that it is expected to go back. The length of a block rests on that, and no result.
        histories: what it reads of those steps, with room for the block's own.
        inputs: the inputs of the policy's model, at those steps and the block's own.
    """

    kernel: Kernel | None = None
    past: int = 0
    reach: float = 0.0
    histories: Mapping[Operand, Tensor] = field(default_factory=dict)
    inputs: Mapping[Operand, Tensor] = field(default_factory=dict)

    @property
    def operands(self) -> dict[Operand, Tensor]:
        return {**self.histories, **self.inputs}

    def named(self, outputs: Sequence[Tensor]) -> Tensors:
        """Return the kernel's outputs by their names."""
        arrays = () if self.kernel is None else self.kernel.program.outputs
        return {array.name: output for array, output in zip(arrays, outputs, strict=True)}


@dataclass(frozen=True)
class Learnt:
    """What became of a policy's memory in a block.

    Attributes:
        memory: each part's value before every step and after the last, shaped (replicates, steps + 1, ...).
        replayed: the outputs of the last step's replay.
        holds: for each step, whether its control stands for the next step too.
    """

    memory: Tensors
    replayed: Tensors
    holds: Sequence[bool]


class PureStep:
    """Lets one policy play blocks of steps, for the length of one run, in which no user's code edits it.

    Attributes:
        has_users_code: whether a user wrote the policy's methods, so that more of its steps are checked.
        is_requested: whether a user has asked for blocks, and so is told why there are none.
    """

    has_users_code = is_requested = False

    def subjects(self) -> tuple[Any, ...]:
        """Return the class of the `StepFunctions` and then its arguments, or raise `Unsupported`."""
        raise NotImplementedError

    def modules(self) -> Sequence[nn.Module]:
        """Return the modules that the functions call."""
        raise NotImplementedError

    def memory(self) -> Tensors:
        """Return all that changes from step to step, with the replicates as the first axis."""
        raise NotImplementedError

    def constants(self) -> Tensors:
        """Return what all steps and replicates share, and may change without being compiled again."""
        return {}

    def replay(self, first: int, steps: int, cost: Mixture, holds: bool) -> Replay:
        """Return the replay for a block of at most `steps` steps after the `first`."""
        return Replay()

    def plain_step(self, at: Tensors, step: Step, t: int, decides: bool) -> tuple[Control, Tensors]:
        """Take step t by plain torch. Return the control, which is the step's own unless the policy `decides`, and
        all that changes.
        """
        raise NotImplementedError

    def diagnostics(self, learnt: Learnt, steps: Sequence[int]) -> list[Mapping[str, float]]:
        """Return what the policy's `diagnostics` gives after each of these numbers of the block's steps."""
        raise NotImplementedError

    def adopt(self, learnt: Learnt) -> None:
        """Leave the policy as the block's steps would have left it, had it taken them one by one."""
        raise NotImplementedError
