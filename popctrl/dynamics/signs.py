"""Tells the user of states off the simplex that go below zero although they are counts, or that are held at zero."""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import warn
from popctrl.core.shapes import States
from popctrl.dynamics.base import Dynamics, is_built_in
from popctrl.dynamics.count_states import StateMask, looks_like_counts
from popctrl.dynamics.non_negative import declared_non_negative

_ROUNDING = 1e-9  # relative to a state's size


def marked_states(dynamics: Dynamics, mask: StateMask) -> list[str]:
    """Return the names of the states that the mask marks."""
    return [name for name, is_marked in zip(dynamics.state_names, mask.tolist(), strict=True) if is_marked]


def declared_mask(dynamics: Dynamics) -> StateMask:
    declared = declared_non_negative(dynamics) or ()
    return torch.tensor([name in declared for name in dynamics.state_names])


def below_zero(states: States) -> StateMask:
    """Return a mask of the states that are negative, by more than rounding, anywhere along the other axes."""
    flat = states.flatten(0, -2).nan_to_num(0, 0, 0)
    return (flat.amin(0) < -_ROUNDING * flat.abs().amax(0)).cpu()


def warn_of_negative_counts(
    dynamics: Dynamics,
    start: Float[Tensor, " d"],
    states: States,
    where: str,
    cause: Callable[[StateMask], str | None] = lambda _: None,
) -> None:
    """Warn of the `states` that go below zero, if they are declared non-negative or look like counts.

    `where` completes the sentence "N went below zero ...". `cause` is given the states to be warned of. If it returns
    sentences on what took them below zero, those replace the usual advice.
    """
    if dynamics.on_simplex or not (negative := below_zero(states)).any():
        return
    if declared_non_negative(dynamics) is None:
        counts = looks_like_counts(dynamics, start, states.flatten(0, -2).nan_to_num(0, 0, 0).amax(0))
        if names := marked_states(dynamics, negative & counts):
            declare = _how_to_declare(dynamics, marked_states(dynamics, counts))
            advice = cause(negative & counts) or f"To keep shocks and estimates from that, {declare}."
            warn(f"{', '.join(names[:8])} went below zero {where}, which a count cannot. {advice}")
    elif names := marked_states(dynamics, negative := negative & declared_mask(dynamics)):
        warn(
            f"{', '.join(names[:8])} is declared non_negative, but the model's own step takes it below zero {where}. "
            f"Only shocks and estimates are held at zero. {cause(negative) or how_to_bound_terms(names[0])}"
        )


def how_to_bound_terms(name: str) -> str:
    return f"Let no term take more than the state holds, as min(harvest, {name}) does."


def _how_to_declare(dynamics: Dynamics, names: Sequence[str]) -> str:
    is_all = len(names) == len(dynamics.state_names)
    if is_built_in(dynamics):
        return f"set dynamics.non_negative={'true' if is_all else f'''[{','.join(names)}]'''}; false allows either sign"
    return f"give the model non_negative = {True if is_all else list(names)}; False allows either sign"
