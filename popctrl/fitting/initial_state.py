"""The initial state of a fit: what the records say about it, and how much of it has to be estimated.

Counts of new cases do not say how many are infected at the start. Then only that number is estimated, as a `Seed`: a
share of the population that is moved from the largest compartment, such as S, to those that start an outbreak.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from popctrl.core import tensors
from popctrl.core.notes import note
from popctrl.data.records import Records
from popctrl.dynamics.base import Dynamics, checked_state, idle_control, metadata
from popctrl.dynamics.fitted import likely_start
from popctrl.dynamics.non_negative import declared_non_negative
from popctrl.dynamics.signs import declared_mask
from popctrl.fitting.parameter_vector import Points, Unknown, Vector
from popctrl.observations.reports import Reports
from popctrl.rollout.interface import roll_out

State = Float[Tensor, " d"]
StateMask = Bool[Tensor, " d"]
_FEW = 1e-3  # a small share, with which to probe what a state does
_LEAST_SEED, _MOST_SEED = 1e-12, 0.999  # the range of a seed, as a share of the compartment that it is taken from
_FIRST_COUNTS = 3  # the first guess of a seed is the median of this many counts


@dataclass(frozen=True)
class Seed(Unknown):
    """An initial state with one unknown: the share that is moved from `base` along `direction`, on a log scale."""

    base: State
    direction: State

    def value(self, entries: Vector) -> State:
        return self.base + entries.exp() * self.direction

    def candidates(self, noise: Points) -> Points:
        return self.initial.numpy() + 2 * noise

    @property
    def is_shared(self) -> bool:
        """Whether the seed is divided among several states, in proportions that are assumed."""
        return int((self.direction > 0).sum()) > 1

    def proportions(self, dynamics: Dynamics) -> str:
        """Return a clause that says how the seed is divided."""
        pairs = zip(dynamics.state_names, self.direction.tolist(), strict=True)
        parts = [f"{share:.0%} in {name}" for name, share in pairs if share > 0]
        return f"the start is divided as the model's own is ({', '.join(parts[:4])}{', ...' * (len(parts) > 4)})"


@dataclass(frozen=True)
class Start:
    """The initial state of a fit.

    Attributes:
        state: the state, or a first guess of it if there is an `unknown`.
        unknown: the part of the state that is estimated, if any.
        is_the_first_row: whether the state is copied from the first row, which then must not count as an observation.
    """

    state: State
    unknown: Unknown | None = None
    is_the_first_row: bool = False


def choose_start(
    dynamics: Dynamics, records: Records, reports: Reports, given: State | None, fits_start: bool, is_exact: bool
) -> Start:
    """Decide on the initial state of a fit, and tell the user what is assumed or estimated.

    Args:
        given: the user's initial state, if any.
        fits_start: whether the user asked for the whole initial state to be estimated.
        is_exact: whether a row of levels shows the true state, with no partial reporting, delay or overdispersion.
    """
    keeps_zeros = records.arrivals is not None or not is_exact
    if given is not None:
        return Start(given, _whole_state(dynamics, given, records, keeps_zeros) if fits_start else None)
    row = _first_row_of_levels(records)
    if row is None and not dynamics.on_simplex:
        default = likely_start(dynamics)
        shown = tensors.describe(default, dynamics.state_names)
        note(f"No level is counted, so the start is the model's own: {shown}.")
        return Start(default, _whole_state(dynamics, default, records, keeps_zeros) if fits_start else None)
    if row is None:
        state = likely_start(dynamics)
    else:
        state = records.as_states(dynamics, reports, at_once=True).start(dynamics, row)
    seed = needed_seed(dynamics, records, reports, None if row is None else state)
    guess = state if seed is None else seed.value(seed.initial)
    stuck_at_zero = dynamics.zeros_stay and bool(((state == 0) & (records.values > 0).any(0)).any())
    if fits_start or stuck_at_zero or (row is not None and (row > 0 or not is_exact)):
        if not fits_start:
            reason = "a zero share would stay zero" if stuck_at_zero else "the first row does not show it exactly"
            note(f"The start is estimated too, as {reason}. If it is known, give initial_state.")
        return Start(guess, _whole_state(dynamics, guess, records, keeps_zeros or not fits_start))
    if seed is not None:
        names = [name for name, share in zip(dynamics.state_names, seed.direction, strict=True) if share > 0]
        shown = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
        taken = [k for k, share in enumerate(seed.base) if share > 0 and seed.direction[k] == 0]
        others = tensors.describe(seed.base[taken], [dynamics.state_names[k] for k in taken]) if taken else ""
        note(
            f"No row says how many start in {shown}, so that is estimated too{f', beside {others}' * bool(others)}. "
            "If it is known, give initial_state."
        )
        if seed.is_shared:
            note(
                f"Only their sum is estimated, and {seed.proportions(dynamics)}, so none has an interval of its own. "
                "To estimate each, set fit.initial_state=true."
            )
        return Start(guess, seed)
    if row is None or records.values[0].isnan().sum() > dynamics.on_simplex:
        shown = tensors.describe(state, dynamics.state_names)
        note(f"The first row does not give every state; the start is taken as {shown}.")
    return Start(state, None, row is not None)


def _first_row_of_levels(records: Records) -> int | None:
    """Return the index of the first row that has a usable level, or None."""
    has_levels = records.values.isfinite().any(1) & (records.totals.isfinite() | (records.values.nansum(1) > 0))
    return int(has_levels.int().argmax()) if has_levels.any() else None


def _whole_state(dynamics: Dynamics, guess: State, records: Records, keeps_zeros: bool) -> Unknown:
    """Return the unknown for estimating the whole initial state, starting from `guess`.

    With `keeps_zeros`, an empty state that has no column stays empty, as the data could not tell its size from a rate.
    """
    empty = (guess == 0) & ~records.values.isfinite().any(0) & keeps_zeros
    if not records.on_simplex:
        is_count = declared_mask(dynamics)
        if declared_non_negative(dynamics) is None:
            is_count |= records.are_counts and bool(guess.min() >= 0)
        unknown = Unknown.of(guess, (torch.where(is_count, 0, -torch.inf), torch.inf))
        return replace(unknown, free=unknown.free & ~empty)
    inside = guess.where(guess > 0, guess[guess > 0].min() / 10)
    unknown = Unknown.of(inside / inside.sum(), "stochastic")
    return replace(unknown, initial=unknown.initial.masked_fill(empty, -torch.inf), free=unknown.free & ~empty)


@torch.no_grad()
def needed_seed(dynamics: Dynamics, records: Records, reports: Reports, start: State | None) -> Seed | None:
    """Return the unknown seed that an outbreak needs, or None if `start` leads to one or the model needs none.

    The seed is divided among the seeded states as in the model's own initial state. If `start` is None, the rest of the
    initial state is the model's own too.
    """
    if not dynamics.on_simplex or dynamics.zeros_stay:
        return None
    default, largest = likely_start(dynamics), _largest_compartment(dynamics)
    if not default[largest].any():
        return None
    seeded = _outbreak_states(dynamics, default, largest)
    if start is None:
        seeded = seeded if seeded.any() else (default > 0) & ~largest
        # A model that declares no start has equal shares, which are no evidence that anyone begins immune.
        is_declared = dynamics.initial_state is not None or metadata(dynamics).fitted_start is not None
        others = default * ~seeded * ~largest * is_declared
        start = others + default * largest * (1 - others.sum()) / default[largest].sum()
    elif start[seeded].any() or roll_out(dynamics, start, records.controls[:-1])[:, seeded].any():
        return None
    available = float(start[largest].sum())
    if not seeded.any() or available == 0:
        return None
    direction = default * seeded / default[seeded].sum() - start * largest / available
    bounds = [[math.log(available * share)] for share in (_LEAST_SEED, _MOST_SEED)]
    low, high = torch.tensor(bounds, dtype=torch.float64)
    guess = torch.tensor([math.log(_first_change(dynamics, records, reports))], dtype=torch.float64)
    return Seed(guess.clamp(low, high), torch.tensor([True]), low, high, False, start, direction)


def _largest_compartment(dynamics: Dynamics) -> StateMask:
    """Return a mask of the compartment that is largest in the model's own initial state, such as the susceptible."""
    groups = list(dynamics.state_groups().values()) or [(name,) for name in dynamics.state_names]
    members = torch.tensor([[name in group for name in dynamics.state_names] for group in groups])
    return members[(members * checked_state(dynamics, "initial_state", None)).sum(1).argmax()]


def _outbreak_states(dynamics: Dynamics, default: State, largest: StateMask) -> StateMask:
    """Return a mask of the states, such as I, that start an outbreak and are not empty in the `default` start.

    A state starts one if a few in it, with everyone else in the `largest` compartment, multiply or fill another state.
    """
    disease_free, each = default * largest / default[largest].sum(), torch.eye(len(default), dtype=default.dtype)
    trials = torch.cat([disease_free[None], disease_free + _FEW * (each - disease_free)])
    after = dynamics(trials, idle_control(dynamics).expand(len(trials), -1))
    gain = (after[1:] - after[0] - _FEW * each)[:, ~largest]
    return (gain > _FEW * tensors.MASS_TOLERANCE).any(1) & (default > 0) & ~largest


def _first_change(dynamics: Dynamics, records: Records, reports: Reports) -> float:
    """Return the share of the population that moves in one step by the first counts, as a guess of the seed."""
    if records.arrivals is None:
        changes = records.values.diff(dim=0).abs() / records.totals[1:, None]
        reporting = reports.of_each("reporting", dynamics.state_names)
    else:
        changes = records.arrivals.values / records.arrivals.spans / records.totals[:, None]
        reporting = reports.of_each("reporting", records.arriving)
    shares = (changes / reporting).nan_to_num(0).amax(1)
    return float(np.median(shares[shares > 0][:_FIRST_COUNTS])) if (shares > 0).any() else _FEW
