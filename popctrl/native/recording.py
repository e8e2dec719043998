"""Recording functions of a model on an example, and checking the record against torch."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext

import numpy as np
import torch
from torch import Tensor

from popctrl.core.autograd import recording
from popctrl.core.randomness import seeded
from popctrl.native.copies import Copy
from popctrl.native.graph import Graph, Unsupported
from popctrl.native.models import Model, parameter_name
from popctrl.native.program import Array
from popctrl.native.scalars import standing_for
from popctrl.native.tracer import Tracer

Tensors = Mapping[str, Tensor]
_TOLERANCE = 1e-11  # of a recording against torch, relative to the largest value of each result


class Recording:
    """Several functions of the same input arrays and models, recorded into one graph.

    An input that has the name of a parameter takes its place. The other parameters are added to `inputs`.
    The functions must call the `copies` of the models, which alone are given the examples.
    """

    def __init__(
        self,
        models: Sequence[Model],
        copies: Sequence[Copy],
        inputs: Sequence[Array],
        most_nodes: int,
        with_floats: bool,
    ) -> None:
        self.graph, self.models, self.copies, self.with_floats = Graph(most_nodes), models, copies, with_floats
        self.given = list(inputs)
        self.inputs = list(inputs)
        for owner, model in enumerate(models):
            arrays = [Array(parameter_name(owner, name), tuple(value.shape)) for name, value in model.values.items()]
            self.inputs += [array for array in arrays if array.name not in {other.name for other in inputs}]

    def entries(self, array: Array) -> list[int]:
        """Return the input node of each entry of the array."""
        return [self.graph.input(array.name, index) for index in range(array.size)]

    def record(self, function: Callable[[Tensors], Tensors], *more: Array) -> dict[str, np.ndarray]:
        """Return the nodes of each of the function's results. It gets one example of each input, and of `more`.

        It is recorded on one example, with parameters that are slightly off, and checked against torch on another.
        A value that slipped past the tracer, and into a constant, shows there.
        """
        arrays, rng = [*self.given, *more], np.random.default_rng(0)
        with recording(), seeded(0, "recording"), np.errstate(all="ignore"):
            examples = self._examples(arrays, rng, 0.0)
            expected = self._call(function, examples)
            tracer = Tracer(self.graph)
            results = self._call(function, self._examples(arrays, rng, 1e-3), tracer)
            nodes = {name: tracer.symbols(result).numbers for name, result in results.items()}
        values = {name: example.flatten().tolist() for name, example in examples.items()}
        found = iter(self.graph.evaluate([int(k) for numbers in nodes.values() for k in numbers.flat], values))
        for name, numbers in nodes.items():
            ours, theirs = np.fromiter(found, float, numbers.size), expected[name].detach().double().numpy().ravel()
            scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=1e-3)
            if ours.shape != theirs.shape or not np.allclose(ours, theirs, 0, _TOLERANCE * scale, equal_nan=True):
                self.graph.require_covered([ours])
                raise Unsupported("gives other results than its recording, so some of its work is done outside torch")
        return nodes

    def _examples(self, arrays: Sequence[Array], rng: np.random.Generator, offset: float) -> dict[str, Tensor]:
        """Return a value for each parameter, moved by about `offset`, and for each of the arrays.

        An array's entries are positive with a sum near 1, as those of states and controls are.
        """
        examples = {}
        for owner, model in enumerate(self.models):
            for name, value in model.values.items():
                values = value.detach().numpy()
                shift = offset * rng.uniform(0.5, 1, values.shape) * (1 + values)
                examples[parameter_name(owner, name)] = values + shift
        for array in arrays:
            if array.name not in examples:
                examples[array.name] = rng.uniform(0.5, 1, array.shape) / max(array.size, 1)
        return {name: torch.tensor(values, dtype=torch.float64, device="cpu") for name, values in examples.items()}

    def _call(
        self, function: Callable[[Tensors], Tensors], examples: dict[str, Tensor], tracer: Tracer | None = None
    ) -> Tensors:
        for owner, private in enumerate(self.copies):
            snapshot = private.snapshot
            private.assign(snapshot.floats)
            for name, parameter in snapshot.parameters.items():
                if (key := parameter_name(owner, name)) in examples:
                    examples[key] = standing_for(parameter.value, examples[key])
                    private.assign({name: examples[key]})
            if tracer is not None and self.with_floats:
                tracer.floats.add(parameter_name(owner, ""))
                for index, (name, own) in enumerate(snapshot.floats.items()):
                    if parameter_name(owner, name) not in examples:
                        value = standing_for(own, examples[parameter_name(owner, "")][index].clone())
                        tracer.declare(parameter_name(owner, ""), value, index)
                        private.assign({name: value})
        if tracer is not None:
            for name, example in examples.items():
                tracer.declare(name, example)
        with nullcontext() if tracer is None else tracer.active():
            return function(examples)
