"""Gradients, whatever mode the caller has put torch in."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.overrides import TorchFunctionMode


def _ordinary(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone() if value.is_inference() else value
    return type(value)(map(_ordinary, value)) if type(value) in (list, tuple) else value


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd refuses a tensor that was made in inference mode, such as a model's buffer, but takes a copy of it."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        # A change in place would be lost with the copy. Left alone, its target gets torch's own error.
        targets = int(name in ("__setitem__", "__set__") or (name.endswith("_") and not name.endswith("__")))
        options = {key: value if key == "out" else _ordinary(value) for key, value in (kwargs or {}).items()}
        return func(*args[:targets], *map(_ordinary, args[targets:]), **options)


@contextmanager
def recording() -> Iterator[None]:
    """Enable gradients like `torch.enable_grad`, but also undo `torch.inference_mode`. Use it for every gradient."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.enable_grad(), _CopyInferenceTensors():
            yield
    else:
        with torch.enable_grad():
            yield


def value_and_gradient(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """Return the function's values, and the gradient of their sum, which is zero if they do not depend on `point`."""
    with recording():
        leaf = point.detach().requires_grad_()
        value = function(leaf)
        gradient = torch.autograd.grad(value.sum(), leaf, allow_unused=True)[0] if value.requires_grad else None
    return value.detach(), torch.zeros_like(point) if gradient is None else gradient


def tall_jacobian(values: Float[Tensor, " n"], inputs: Sequence[Tensor]) -> Float[Tensor, "n entries"]:
    """Return the Jacobian of many values in few inputs, in one backward pass for each entry of the inputs.

    J^T v is linear in v, so its own gradient in v is J.
    """
    probe = torch.zeros_like(values, requires_grad=True)
    joined = values @ probe + 0 * probe.sum() * sum(part.sum() for part in inputs)  # an input that is not used gets 0
    pulled = torch.cat([gradient.flatten() for gradient in torch.autograd.grad(joined, inputs, create_graph=True)])
    return torch.stack([torch.autograd.grad(entry, probe, retain_graph=True)[0] for entry in pulled], 1)
