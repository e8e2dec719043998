"""Compiles a function of small tensors, whose time would otherwise be the overhead of torch's calls."""

from collections.abc import Callable, Sequence
from functools import update_wrapper
from typing import Any

import torch
from torch import Tensor

from popctrl.native.compiler import Recipe, is_available, run
from popctrl.native.graph import Unsupported
from popctrl.native.models import parameter_name, with_parameters
from popctrl.native.program import Array, Pass, Program
from popctrl.native.recording import Recording, Tensors

Function = Callable[..., Sequence[Tensor]]
_MOST_NODES = 3_000  # it saves microseconds a call, so a long compilation would not pay


class Rowwise:
    """A function that treats each row of a batch alike, and gives a tuple of float tensors.

    Its last arguments are tensors, one for each of `ranks`: the number of axes that follow the batch axes. Those
    before are modules, their methods, plain constants, or tuples of those. With a module, the first two tensors are a
    state and a control. Where it cannot be compiled, or a gradient is wanted, the function runs as it is.
    `parameters` take the place of those of its first argument.
    """

    def __init__(self, function: Function, ranks: Sequence[int]) -> None:
        update_wrapper(self, function)
        self.function, self.recipe = function, Recipe(self._program, _MOST_NODES)
        self.operands = tuple((str(k), rank, None) for k, rank in enumerate(ranks))

    def __call__(self, *arguments: Any, parameters: Tensors | None = None) -> Sequence[Tensor]:
        if found := self.natively(*arguments, parameters=parameters):
            return found
        return self.function(with_parameters(arguments[0], parameters or {}), *arguments[1:])

    def natively(self, *arguments: Any, parameters: Tensors | None = None, by_row: bool = False) -> Sequence[Tensor]:
        """Return the results from compiled code, or an empty tuple where that cannot be used.

        With `by_row`, the parameters have a first axis with a value for each row.
        """
        operands, subjects, tensors = self.operands, arguments[: -len(self.operands)], arguments[-len(self.operands) :]
        wants_gradient = torch.is_grad_enabled() and (subjects or any(tensor.requires_grad for tensor in tensors))
        if wants_gradient or not is_available():
            return ()
        if parameters:
            operands += tuple(
                (parameter_name(0, name), value.ndim - by_row, None) for name, value in parameters.items()
            )
            tensors += tuple(parameters.values())
        try:
            return run(self.recipe, subjects, operands, tensors)
        except Unsupported:
            return ()

    def _program(self, *arguments: Any) -> Program:
        recording: Recording = arguments[-1]

        def on_one_row(examples: Tensors) -> Tensors:
            results = self.function(*arguments[:-1], *(examples[name].unsqueeze(0) for name, _, _ in self.operands))
            return {f"result {k}": result.squeeze(0) for k, result in enumerate(results)}

        nodes = recording.record(on_one_row)
        stores = {name: numbers.ravel().tolist() for name, numbers in nodes.items()}
        outputs = [Array(name, numbers.shape) for name, numbers in nodes.items()]
        return Program(recording.graph, [Pass("first", stores)], recording.inputs, outputs)


def rowwise(*ranks: int) -> Callable[[Function], Rowwise]:
    """Return a decorator that makes a function a `Rowwise` with these ranks."""
    return lambda function: Rowwise(function, ranks)
