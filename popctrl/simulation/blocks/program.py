"""The program of a block: the online loop's step, recorded from the policy's pure functions and the plant's.

Each step runs the policy's replay if it has one, and then: the control, the plant's step with its checks and its
shock, and the policy's learning. A check that fails only sets a flag, for a single step to say what went wrong.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from popctrl.core.step import CheckedStep
from popctrl.costs.base import Mixture
from popctrl.dynamics.base import Dynamics
from popctrl.native.compiler import Recipe
from popctrl.native.graph import Unsupported
from popctrl.native.kernel import Kernel
from popctrl.native.program import Array, Loop, Pass, Program, Subroutine
from popctrl.native.recording import Recording, Tensors
from popctrl.policies.pure.base import FAILED, MOST_STEPS, StepFunctions
from popctrl.simulation.episode import Terms, plant_step

# The plant's arrays. `STATE` and `CONTROL` have an entry from before the block, and so has `HOLDING`, which says of a
# step whether it keeps the control of the step before. `WEIGHTS` are the cost's numbers, which a replay reads too.
STATE, CONTROL, GAMMA, INFLOW, WEIGHTS, HOLDING = "x", "u", "true gamma", "true inflow", "weights", "holding"
COST = "cost"
_MOST_NODES = 60_000


def _one_step(functions: StepFunctions, plant: Dynamics, terms: Terms, is_inferred: bool, at: Tensors) -> Tensors:
    """Return all that one step gives or changes. Under a hold both branches are taken, and one is chosen."""
    x, gamma, numbers = at[STATE], at[GAMMA], at[WEIGHTS]
    u, changed = functions.decide(at, x)
    if (u.shape, u.dtype) != (at[CONTROL].shape, x.dtype):
        raise Unsupported(
            f"gives controls of the shape {tuple(u.shape)} in {u.dtype} for a single replicate in float64"
        )
    if HOLDING in at:
        is_holding, holds = (at[HOLDING] > 0).unbind(-1)
        u, changed = at[CONTROL].where(is_holding, u), _chosen(is_holding, at, changed)
    after, paid, failed = plant_step.function(plant, terms, x, u, numbers, gamma, at[INFLOW])
    step = CheckedStep(x, u, Mixture.from_numbers(terms, numbers), after, gamma, inferred=is_inferred)
    learnt = functions.learn({**at, **changed}, step)
    if HOLDING in at:
        learnt = _chosen(holds, functions.learn({**at, **changed}, replace(step, holds=True)), learnt)
    failed = failed + learnt[FAILED] if FAILED in learnt else failed
    return {**changed, **learnt, STATE: after, CONTROL: u, COST: paid, FAILED: failed}


def _chosen(is_first: Tensor, first: Tensors, second: Tensors) -> Tensors:
    """Return the tensors of `first` or of `second`, under the names of the second, for a batch of one replicate."""
    return {name: torch.where(is_first.squeeze(0), first[name], value) for name, value in second.items()}


def _program(
    subjects: Sequence[Any],
    terms: Terms,
    plant: Dynamics,
    is_inferred: bool,
    constants: Sequence[str],
    with_past: Sequence[str],
    replay: Kernel | None,
    recorded: Recording,
) -> Program:
    """Return the program of a block. It continues each array that has steps and that the step gives a new value of."""
    functions: StepFunctions = subjects[0](*subjects[1:])
    replayed = [] if replay is None else replay.program.outputs
    inputs = [replace(array, has_past=array.name in with_past) for array in recorded.inputs]
    extras = {array.name: array.extra for array in inputs}

    @torch.no_grad()
    def on_one_row(examples: Tensors) -> Tensors:
        names = [array.name for array in (*recorded.given, *replayed)]
        at = {name: examples[name] if name in constants else examples[name].unsqueeze(0) for name in names}
        step = _one_step(functions, plant, terms, is_inferred, at)
        results = {**step, **functions.replay_arguments(at)}
        return {name: result.squeeze(0) for name, result in results.items()}

    numbers = recorded.record(on_one_row, *replayed)
    nodes = {name: each.ravel().tolist() for name, each in numbers.items()}
    kept = {array.name: recorded.entries(array) for array in recorded.given if array.extra == 1}
    ahead = kept | {name: nodes[name] for name in nodes if extras.get(name) == 1}
    stores = {name: nodes[name] for name in nodes if name in (COST, FAILED) or extras.get(name) == 0}
    body: list[Pass | Subroutine] = [Pass("now", stores, stores_ahead=ahead)]
    arguments = {name: nodes[name] for name in nodes if name not in ahead and name not in stores}
    if replay is not None:
        body[:0] = Pass("now", arguments), Subroutine(_bound(replay.program, functions.replay_operands), MOST_STEPS)
    scratch = [Array(name, numbers[name].shape) for name in arguments]
    return Program(recorded.graph, [Loop(body)], inputs, [Array(COST, (), 0), Array(FAILED, (), 0), *replayed], scratch)


def _bound(replay: Program, operands: Mapping[str, tuple[str, int]]) -> list[tuple[str, int]]:
    """Return where each of the replay's arrays is in the block's. The two number their modules alike."""
    return [operands.get(array.name, (array.name, 0)) for array in replay.passed]


BLOCK = Recipe(_program, _MOST_NODES)
