"""Noise: parameters that are drawn afresh at each step, from formulas of their own values and of random numbers.

A *draw* is a vector of independent standard normal numbers, which is all the chance in one step. A formula's `normal`
is one of them, and its `uniform` is the normal distribution function at another. Each entry of each parameter has
numbers of its own, except in a stochastic matrix, whose columns would then not sum to 1.
The model holds only the formulas, so a policy that is given it learns nothing of a run's draws.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import validate
from popctrl.core.copying import copy_of
from popctrl.core.errors import SettingError
from popctrl.core.notes import warn
from popctrl.core.randomness import stream
from popctrl.dynamics.base import Dynamics, metadata, set_metadata
from popctrl.dynamics.parameters import parameters_of, range_of, step_length, substep_count
from popctrl.dynamics.schedules import Model, Schedules, first_misfit, has_effect, schedules, times
from popctrl.formulas.formula import Formula, Names

NORMAL, UNIFORM = DRAWS = ("normal", "uniform")
_FIXED = ("dt", "substeps", "initial_state")
Draws = Float[Tensor, "*batch n k"]


def with_noise(dynamics: Model, noise: Mapping[str, Any] | None) -> Model:
    """Return a copy of the model, in which each parameter named in `noise` is drawn afresh at each step.

    A formula reads the parameters' own values, `time`, and the draws `normal` (standard) and `uniform` (from 0 to 1).
    The own value of an input is that of its schedule. Each parameter has draws of its own, and so has each entry of an
    array. The entries of a stochastic matrix share theirs. None in the place of a formula takes that noise away.

    Hand the copy to the scenario, which makes the draws, and to the policies, which learn only the formulas.
    A plain call of the model, and `roll_out`, draw nothing: they use the parameters' own values.

    Examples:
        >>> from popctrl import SIR
        >>> noisy = with_noise(SIR(beta=0.3), {"beta": "beta * exp(0.1 * normal)"})
    """
    model = copy_of(dynamics)
    known = {name: value for name, value in parameters_of(model).items() if name not in _FIXED}
    for name, source in validate.mapping("noise", noise).items():
        own, key = known[validate.choice("noise", name, known)], f"noise.{name}"
        if source is None:
            set_metadata(model, noise={other: kept for other, kept in metadata(model).noise.items() if other != name})
            continue
        fitting = [other for other, value in known.items() if value.shape in ((), own.shape)]
        formula = Formula.of(key, source, Names([*fitting, "time", "dt", *DRAWS]))
        if not (drawn := _kinds(formula)):
            raise SettingError(
                key,
                f"has no draw in it. Use normal or uniform, as in {name} * exp(0.2 * normal). "
                "A course that is not random belongs under inputs or hidden_inputs.",
            )
        for kind in set(drawn) & set(known):
            raise SettingError(key, f"reads {kind}, which is both a draw and a parameter. Rename the parameter.")
        set_metadata(model, noise={**metadata(model).noise, name: formula})
        if not isinstance(getattr(model, name), Tensor):
            setattr(model, name, float(own))
        if not has_effect(model, name):
            warn(
                f"{key} may have no effect, as the model gave the same under two values of {name}. "
                f"The model must read {name} itself at each step, and not a value worked out from it earlier."
            )
    return model


def has_noise(dynamics: Dynamics) -> bool:
    return bool(metadata(dynamics).noise)


def described_noise(dynamics: Dynamics) -> dict[str, str]:
    """Return the text of each noisy parameter's formula."""
    return {name: formula.text for name, formula in metadata(dynamics).noise.items()}


def shape_of(dynamics: Dynamics, name: str) -> torch.Size:
    return torch.as_tensor(getattr(dynamics, name)).shape


def shares_draws(dynamics: Dynamics, name: str) -> bool:
    """Return whether all entries of a noisy parameter have the same draws, as those of a stochastic matrix do."""
    return isinstance(range_of(dynamics, name), str)


def _draw_shape(dynamics: Dynamics, name: str) -> list[int]:
    return [1 if shares_draws(dynamics, name) else size for size in shape_of(dynamics, name)]


def _kinds(formula: Formula) -> list[str]:
    return [kind for kind in DRAWS if kind in formula.names]


def _parts(dynamics: Dynamics) -> dict[tuple[str, str], int]:
    """Return how many numbers of a draw belong to each parameter's `normal` and `uniform`, in their order."""
    formulas = metadata(dynamics).noise.items()
    return {
        (name, kind): math.prod(_draw_shape(dynamics, name)) for name, formula in formulas for kind in _kinds(formula)
    }


def draw_size(dynamics: Dynamics) -> int:
    """Return k, the number of standard normal numbers that one step takes. It is 0 without noise."""
    return sum(_parts(dynamics).values())


def draw(dynamics: Dynamics, shape: Sequence[int], generator: np.random.Generator) -> Draws:
    """Return independent draws of the shape (*shape, k). The last axis of `shape` usually counts the steps."""
    return torch.from_numpy(generator.standard_normal((*shape, draw_size(dynamics))))


def draws_of_run(dynamics: Dynamics, horizon: int, replicates: int, seed: int) -> Float[Tensor, "replicates horizon k"]:
    """Return the draws that a scenario makes. No policy may call this.

    A parameter's draws in a replicate do not depend on the horizon, on the other replicates, or on other parameters.
    """
    parts = [
        np.stack([stream(seed, f"noise {kind} {name}", k).standard_normal((horizon, size)) for k in range(replicates)])
        for (name, kind), size in _parts(dynamics).items()
    ]
    return torch.from_numpy(np.concatenate([np.empty((replicates, horizon, 0)), *parts], -1))


def read_values(dynamics: Dynamics, name: str, first: int, count: int, own: Schedules | None = None) -> Schedules:
    """Return all that a noisy parameter's formula reads but the draws. Each broadcasts to (*batch, count, *shape)."""
    formula, rank = metadata(dynamics).noise[name], len(shape_of(dynamics, name))
    stepwise, found = schedules(dynamics, first, count) | (own or {}), {}
    for read in formula.names:
        if read == "time":
            found[read] = times(dynamics, first, count)[(..., *[None] * rank)]
        elif read in stepwise:
            found[read] = stepwise[read][(..., *[None] * (rank - len(shape_of(dynamics, read))))]
        elif read not in DRAWS:
            value = step_length(dynamics) if read == "dt" else getattr(dynamics, read)
            found[read] = torch.as_tensor(value, dtype=torch.float64)
    return found


def noisy_values(dynamics: Dynamics, draws: Draws, first_step: int = 1, own: Schedules | None = None) -> Schedules:
    """Return each noisy parameter's values under these draws of n steps, in the shape (*batch, n, *its own).

    The values are differentiable in the draws and in all that the formulas read, and `roll_out` takes them as its
    `parameters`. They are not checked: `require_in_range` does that.

    Args:
        own: values that take the place of the parameters' own values and of their schedules, such as an estimator's.
            Each has the shape (*batch, n or 1, *its own).

    >>> from popctrl import SIR
    >>> noisy = with_noise(SIR(beta=0.5), {"beta": "beta + 0.25 * normal"})
    >>> noisy_values(noisy, torch.tensor([[-1.0], [1.0]]))["beta"].tolist()
    [0.25, 0.75]
    """
    parts, found = _parts(dynamics), {}
    numbers = dict(zip(parts, draws.split(list(parts.values()), -1), strict=True)) if parts else {}
    for name, formula in metadata(dynamics).noise.items():
        lead = draws.shape[:-1]
        values = {kind: numbers[name, kind].reshape(*lead, *_draw_shape(dynamics, name)) for kind in _kinds(formula)}
        values = {kind: each.expand(*lead, *shape_of(dynamics, name)) for kind, each in values.items()}
        if UNIFORM in values:
            values[UNIFORM] = torch.special.ndtr(values[UNIFORM])
        read = read_values(dynamics, name, first_step, draws.shape[-2], own)
        found[name] = torch.as_tensor(formula(values | {key: value.to(draws) for key, value in read.items()}))
    return found


def require_in_range(dynamics: Dynamics, values: Schedules, first_step: int = 1, batch: str = "draw") -> None:
    """Refuse values of `noisy_values` that leave a parameter's range. `batch` is the word for one row of them."""
    for name, drawn in values.items():
        shape = shape_of(dynamics, name)
        steps = drawn.shape[drawn.ndim - len(shape) - 1]
        if misfit := first_misfit(dynamics, name, drawn.detach().reshape(-1, *shape)):
            place, shown, wanted = misfit
            most = range_of(dynamics, name)[1]  # a rate of SIR may be as great as its substeps
            is_rate = hasattr(dynamics, "substeps") and isinstance(most, float) and most == substep_count(dynamics)
            is_too_fast = is_rate and bool(drawn.max() > substep_count(dynamics))
            raise SettingError(
                f"noise.{name}",
                f"is {shown} at step {first_step + place % steps} of {batch} {place // steps}; the model takes "
                f"{wanted}. No draw is clipped, so keep the formula within that range, as with exp, min or max."
                + " A rate may be greater under more dynamics.substeps."
                * is_too_fast,
            )
