"""A model's parameters: the numbers among its attributes."""

from numbers import Real

import torch
from torch import Tensor

from popctrl.dynamics.base import Dynamics, Range


def parameters_of(dynamics: Dynamics) -> dict[str, Tensor]:
    """Return the model's parameters by name, each as a float64 tensor that is still joined to autograd's graph.

    A whole number, such as `substeps`, counts only if the model declares its range, or declares none at all.
    """
    attributes = vars(dynamics) | dict(dynamics.named_buffers(recurse=False, remove_duplicate=False))
    attributes |= dict(dynamics.named_parameters(recurse=False, remove_duplicate=False))
    declared = dynamics.parameter_ranges
    return {
        name: torch.as_tensor(value, dtype=torch.float64)
        for name, value in attributes.items()
        if name in declared or (not name.startswith("_") and _is_quantity(value, whole_too=not declared))
    }


def _is_quantity(value: object, whole_too: bool) -> bool:
    if isinstance(value, Tensor):
        return value.is_floating_point()
    return isinstance(value, Real) and not isinstance(value, bool) and (whole_too or not isinstance(value, int))


def perturbed(value: Tensor) -> Tensor:
    """Return a value nearby that differs in every entry, for trying whether a parameter has an effect."""
    return (0.9 * value).where(value != 0, 0.05)


def range_of(dynamics: Dynamics, name: str) -> Range:
    """Return the range of a parameter. One without a declared range may take any value."""
    return dynamics.parameter_ranges.get(name, (-torch.inf, torch.inf))


def step_length(dynamics: Dynamics) -> float | Tensor:
    """Return the model's `dt`, or 1 if it has none."""
    dt = getattr(dynamics, "dt", 1.0)
    return dt if _is_quantity(dt, whole_too=True) else 1.0


def substep_count(dynamics: Dynamics) -> int:
    """Return the model's `substeps`, or 1 if it has none."""
    return int(getattr(dynamics, "substeps", 1))
