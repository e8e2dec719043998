"""A block of steps that compiled code has taken, and the check of the policy's part in it against plain torch."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from popctrl.core.step import CheckedStep
from popctrl.native.recording import Tensors
from popctrl.policies.pure.base import FAILED, Learnt, PureStep
from popctrl.rollout.verification import agree, reject_code_of, tolerance_of
from popctrl.simulation.blocks.program import CONTROL, COST, STATE
from popctrl.simulation.episode import Episode
from popctrl.simulation.observers import NewSteps
from popctrl.simulation.scenario import Scenario

_USERS_STEPS_CHECKED = 8  # in each block


@dataclass(frozen=True)
class Block:
    """Neither the episode nor the policy has taken a block's steps until it is `adopted`.

    Attributes:
        first: how many steps of the run came before.
        holding: for each step that was computed, and the one after, whether it keeps the control of the step before.
        before: the arrays that have a value before each step and after the last, such as the states and the memory.
        results: the arrays that have a value for each step, such as the costs.
        shared: the policy's constants.
        replayed: the outputs of the last step's replay.
    """

    scenario: Scenario
    pure: PureStep
    first: int
    holding: Sequence[bool]
    before: Tensors
    results: Tensors
    shared: Tensors
    replayed: Tensors

    @cached_property
    def steps(self) -> int:
        """The number of steps before the first that failed a check."""
        failed = self.results[FAILED]
        return int(failed.any(0).int().argmax()) if failed.any() else failed.shape[1]

    @property
    def is_whole(self) -> bool:
        return self.steps == len(self.holding) - 1

    def adopted(self, episode: Episode) -> NewSteps:
        """Have the episode and the policy take over the steps, and return them as the observers are told of them."""
        steps, last = self.steps, self.first + self.steps
        if self.pure.has_users_code or last == self.scenario.horizon or episode.stops is not None:
            self._check()
        memory = {name: values[:, : steps + 1] for name, values in self.before.items()}
        episode.take_block(memory[STATE], memory[CONTROL][:, 1:], self.results[COST][:, :steps])
        learnt = Learnt(memory, self.replayed, self.holding[1 : steps + 1])
        self.pure.adopt(learnt)

        def diagnostics(chosen: Sequence[int]) -> Sequence[Mapping[str, float]]:
            return self.pure.diagnostics(learnt, [step - self.first for step in chosen])

        return NewSteps(range(self.first + 1, last + 1), diagnostics)

    def _check(self) -> None:
        """Reject the run unless plain torch gives the same control and memory, at the last step or at several."""
        count = _USERS_STEPS_CHECKED if self.pure.has_users_code else 1
        for k in sorted({(self.steps * part - 1) // count for part in range(1, count + 1)}):
            is_right = False
            with suppress(Exception):  # if plain torch raises an error here, it will in its own run too
                is_right = self._is_plain(k)
            if not is_right:
                reject_code_of(self.pure.modules())

    def _is_plain(self, k: int) -> bool:
        scenario, t = self.scenario, self.first + k
        at = {name: values[:, k] for name, values in self.before.items()}
        found = {name: values[:, k] for name, values in self.results.items()}
        found |= {name: values[:, k + 1] for name, values in self.before.items()}
        seen = at[STATE].clone(), found[CONTROL].clone(), scenario.cost_at(t + 1), found[STATE].clone()
        step = CheckedStep(*seen, scenario.gamma[:, t].clone(), self.holding[k + 1], scenario.shocks_are_inferred)
        u, changed = self.pure.plain_step({**at, **self.shared, **self.replayed}, step, t + 1, not self.holding[k])
        # The state sets the scale of a shock, which is a difference of two states.
        expected = {**changed, CONTROL: u, STATE: found[STATE]}
        tolerance = tolerance_of(self.pure.modules(), u)
        return agree(_side_by_side(found, expected), _side_by_side(expected, expected), tolerance)


def _side_by_side(values: Tensors, names: Tensors) -> Tensor:
    """Return these of the values in one row for each replicate."""
    return torch.cat([values[name].reshape(len(values[name]), -1) for name in names], 1)
