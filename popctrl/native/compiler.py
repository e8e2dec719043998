"""The compiler's entry point and its caches. Code is reused for as long as its models compute the same functions."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor, nn

from popctrl.core.torch_internals import MISSING, DisableTorchFunction, active_func_transform
from popctrl.native import machine
from popctrl.native.checking import is_plain
from popctrl.native.graph import Unsupported
from popctrl.native.kernel import Call, Kernel, layouts
from popctrl.native.models import KEEPS_STATE, LOCK, Method, Model, calls_and_key, compared, on_copies
from popctrl.native.outer_state import OuterState
from popctrl.native.program import Array, Program
from popctrl.native.recording import Recording
from popctrl.native.tracer import activity

Kept = TypeVar("Kept")
# An operand's name, the number of axes of one item, and its `Array.extra`, which says if it has an axis of steps.
Operand = tuple[str, int, Literal[0, 1] | None]
_MOST_KEPT = 512


@dataclass(frozen=True, eq=False)
class Recipe:
    """What to compile: `build(*subjects, recording)` makes a program, which may have `most_nodes` nodes."""

    build: Callable[..., Program]
    most_nodes: int


@dataclass(frozen=True)
class _Prepared:
    """A call that is ready for operands of certain shapes and strides."""

    call: Call
    sources: list[int | tuple[int, str]]  # for each array that is read: an operand's index, or a module's parameter
    parameters: list[int]  # which of those are parameters
    parameter_layouts: list[Hashable]


# A text says why there is no kernel. None means that the floats must be recorded as constants.
_kernels: OrderedDict[Hashable, Kernel | str | None] = OrderedDict()
_prepared: OrderedDict[Hashable, _Prepared] = OrderedDict()


def forget() -> None:
    """Empty all the caches, as a benchmark of compiling must."""
    _kernels.clear()
    _prepared.clear()
    machine.compiled.cache_clear()
    machine.is_switched_off.cache_clear()


def is_available() -> bool:
    """Return False if compiling is switched off, or if compiled code would hide from our tracer or `torch.func`."""
    is_hidden = activity.is_recording or active_func_transform() is not None
    return not (is_hidden or machine.is_switched_off() or is_plain())


def _keep(cache: OrderedDict[Hashable, Kept], key: Hashable, value: Kept) -> Kept:
    with LOCK:
        cache[key] = value
        if len(cache) > _MOST_KEPT:
            cache.popitem(last=False)
    return value


def _current(subjects: Sequence[Any], tensors: Sequence[Tensor]) -> tuple[dict[nn.Module, Model], Hashable]:
    """Return the model of each module among the subjects, and a cache key for all that they compute now."""
    if MISSING:
        raise Unsupported(f"cannot be compiled, as torch {torch.__version__} lacks {', '.join(MISSING)}")
    if tensors[0].dtype is not torch.float64 or not tensors[0].is_cpu:
        raise Unsupported("does not run in float64 on the CPU")
    calls: list[tuple[nn.Module, Method]] = []
    key, models = [calls_and_key(subjects, calls)], {}
    for module, method in calls:
        models[module], token = compared(module, method, (tensors[0].shape[-1], tensors[1].shape[-1]))
        key += models[module].token, token
    return models, tuple(key)


def run(
    recipe: Recipe,
    subjects: Sequence[Any],
    operands: Sequence[Operand],
    tensors: Sequence[Tensor],
    steps: int = 0,
    past: int = 0,
) -> list[Tensor]:
    """Return the outputs of the recipe's program, or raise `Unsupported`. Autograd sees nothing of this.

    Subjects are modules, their methods, classes, plain constants, or tuples of those. A kernel among them becomes the
    program's subroutine. The modules and methods are functions of a state and a control, whose sizes are those of the
    last axes of the first two tensors. A policy calls this several times a step, so what follows from the tensors'
    shapes is worked out once.
    """
    known, key = _current(subjects, tensors)
    models = list(known.values())
    with DisableTorchFunction():  # a mode could answer with the address of a passing copy
        prepared_key = recipe, key, operands, *layouts(tensors)
        prepared = _prepared.get(prepared_key)
        if prepared is not None:
            read = [tensors[k] if isinstance(k, int) else models[k[0]].values[k[1]] for k in prepared.sources]
            if layouts([read[k] for k in prepared.parameters]) == prepared.parameter_layouts:
                return prepared.call(read, steps, past)
    compiled = _compiled(recipe, subjects, known, key, _arrays(operands, tensors))
    with DisableTorchFunction():
        prepared, read = compiled.prepare(tensors)
        if compiled.reads_floats:
            _keep(_prepared, prepared_key, prepared)
        return prepared.call(read, steps, past)


@dataclass(frozen=True)
class Compiled:
    """A kernel, with the parameters that its models had when it was asked for."""

    kernel: Kernel
    models: Sequence[Model]
    arrays: Sequence[Array]
    reads_floats: bool  # whether float attributes are read at each call, and are not constants of the code

    def prepare(self, tensors: Sequence[Tensor]) -> tuple[_Prepared, list[Tensor]]:
        """Return a call for operands like these, and the tensors that it reads."""
        given = {array.name: k for k, array in enumerate(self.arrays)}
        sources: list[int | tuple[int, str]] = []
        for array in self.kernel.program.read:
            owner, _, name = array.name.partition(":")
            sources.append(given[array.name] if array.name in given else (int(owner), name))
        read = [tensors[k] if isinstance(k, int) else self.models[k[0]].values[k[1]] for k in sources]
        named = dict(zip(given, tensors, strict=True))
        named |= zip((array.name for array in self.kernel.program.read), read, strict=True)
        parameters = [k for k, source in enumerate(sources) if not isinstance(source, int)]
        call = Call(self.kernel, self.arrays, named)
        return _Prepared(call, sources, parameters, layouts([read[k] for k in parameters])), read

    def __call__(self, tensors: Sequence[Tensor], steps: int) -> list[Tensor]:
        with DisableTorchFunction():
            prepared, read = self.prepare(tensors)
            return prepared.call(read, steps)


def compile_for(
    recipe: Recipe, subjects: Sequence[Any], operands: Sequence[Operand], tensors: Sequence[Tensor]
) -> Compiled:
    """Return the recipe's kernel for operands whose items are shaped like these tensors', or raise `Unsupported`."""
    return _compiled(recipe, subjects, *_current(subjects, tensors), _arrays(operands, tensors))


def _arrays(operands: Sequence[Operand], tensors: Sequence[Tensor]) -> tuple[Array, ...]:
    return tuple(
        Array(name, tuple(tensor.shape[tensor.ndim - rank :]), extra)
        for (name, rank, extra), tensor in zip(operands, tensors, strict=True)
    )


def _compiled(
    recipe: Recipe, subjects: Sequence[Any], models: Mapping[nn.Module, Model], key: Hashable, arrays: Sequence[Array]
) -> Compiled:
    """Return the kernel, from the cache or newly recorded."""
    key = recipe, key, arrays
    floats = [repr(value) for model in models.values() for value in model.snapshot.floats.values()]
    # Code that needs its floats as Python's own, as for `math.exp(self.rate)`, is recorded again with constants.
    for reads_floats, place in ((True, key), (False, (key, *floats))):
        with LOCK:
            if place not in _kernels:
                machine.host()
                outcome = _attempt(recipe, subjects, models, arrays, reads_floats)
                _keep(_kernels, place, None if isinstance(outcome, str) and reads_floats and floats else outcome)
            kernel = _kernels[place]
        if isinstance(kernel, str):
            raise Unsupported(kernel)
        if kernel is not None:
            return Compiled(kernel, list(models.values()), arrays, reads_floats)
    raise AssertionError("the second recording gives a kernel or a reason")


def _attempt(
    recipe: Recipe, subjects: Sequence[Any], models: Mapping[nn.Module, Model], arrays: Sequence[Array], floats: bool
) -> Kernel | str:
    """Return the kernel, or the reason why there is none. It is recorded from private copies of the modules."""
    try:
        copies = {module: model.copy_of(module) for module, model in models.items()}
        outer = OuterState([code for model in models.values() for code in model.snapshot.plugin_code])
        recording = Recording(list(models.values()), list(copies.values()), arrays, recipe.most_nodes, floats)
        subroutine = next((subject for subject in subjects if isinstance(subject, Kernel)), None)
        kernel = Kernel(recipe.build(*on_copies(subjects, copies), recording), subroutine)
        return kernel if outer.is_unchanged() else KEEPS_STATE
    except Unsupported as refusal:
        return str(refusal)
    except Exception as error:  # whatever the code raises on an example, the plain loop may not meet, or will show
        return f"fails on a single example ({type(error).__name__}: {error})"
