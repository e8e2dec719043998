"""Where a model starts in a record, and how much of that has to be estimated."""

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
from popctrl.fitting.parameter_vector import Points, Unknown, Vector
from popctrl.observations.reports import Reports
from popctrl.rollout.interface import roll_out

State = Float[Tensor, " d"]
Which = Bool[Tensor, " d"]
_FEW = 1e-3  # a share that is enough to show what a state does
_LEAST_SEED, _MOST_SEED = 1e-12, 0.999  # of the pool
_FIRST_COUNTS = 3  # from which the size of a seed is guessed


@dataclass(frozen=True)
class Seed(Unknown):
    """The start `base`, with a share moved along `direction`. The share is held as its logarithm."""

    base: State
    direction: State

    def value(self, entries: Vector) -> State:
        return self.base + entries.exp() * self.direction

    def candidates(self, noise: Points) -> Points:
        return self.held.numpy() + 2 * noise


@dataclass(frozen=True)
class Start:
    """`state` is a guess if there is an `unknown`. If it `is_the_first_row`, that row has nothing more to tell."""

    state: State
    unknown: Unknown | None = None
    is_the_first_row: bool = False


def choose_start(
    dynamics: Dynamics, records: Records, reports: Reports, given: State | None, is_free: bool, is_exact: bool
) -> Start:
    """`is_exact` says that a row of levels shows the state as it is."""
    keeps_zeros = records.arrivals is not None or not is_exact
    if given is not None:
        return Start(given, _whole(given, records, keeps_zeros) if is_free else None)
    row = _first_row_of_levels(records)
    if row is None and not dynamics.on_simplex:
        own = likely_start(dynamics)
        note(f"No level is counted, so the start is the model's own: {tensors.describe(own, dynamics.state_names)}.")
        return Start(own, _whole(own, records, keeps_zeros) if is_free else None)
    if row is None:
        state = likely_start(dynamics)
    else:
        state = records.as_states(dynamics, reports, at_once=True).start(dynamics, row)
    seed = needed_seed(dynamics, records, reports, None if row is None else state)
    guess = state if seed is None else seed.value(seed.held)
    lost = dynamics.zeros_stay and bool(((state == 0) & (records.values > 0).any(0)).any())
    if is_free or lost or (row is not None and (row > 0 or not is_exact)):
        if not is_free:
            reason = "a zero share would stay zero" if lost else "the first row does not show it exactly"
            note(f"The start is estimated too, as {reason}. To fix it, give initial_state.")
        return Start(guess, _whole(guess, records, keeps_zeros or not is_free))
    if seed is not None:
        names = [name for name, share in zip(dynamics.state_names, seed.direction, strict=True) if share > 0]
        shown = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
        taken = [k for k, share in enumerate(seed.base) if share > 0 and seed.direction[k] == 0]
        others = tensors.describe(seed.base[taken], [dynamics.state_names[k] for k in taken]) if taken else ""
        note(
            f"No row says how many start in {shown}, so that is estimated too{f', beside {others}' * bool(others)}. "
            "To fix it, give initial_state."
        )
        return Start(guess, seed)
    if row is None or records.values[0].isnan().sum() > dynamics.on_simplex:
        shown = tensors.describe(state, dynamics.state_names)
        note(f"The first row does not give every state; the start is taken as {shown}.")
    return Start(state, None, row is not None)


def _first_row_of_levels(records: Records) -> int | None:
    has_levels = records.values.isfinite().any(1) & (records.totals.isfinite() | (records.values.nansum(1) > 0))
    return int(has_levels.int().argmax()) if has_levels.any() else None


def _whole(guess: State, records: Records, keeps_zeros: bool) -> Unknown:
    """With `keeps_zeros`, an empty state without a column stays empty: such counts cannot tell it from a rate."""
    empty = (guess == 0) & ~records.values.isfinite().any(0) & keeps_zeros
    if not records.on_simplex:
        unknown = Unknown.of(guess, (0 if records.are_counts and guess.min() >= 0 else -torch.inf, torch.inf))
        return replace(unknown, free=unknown.free & ~empty)
    inside = guess.where(guess > 0, guess[guess > 0].min() / 10)
    unknown = Unknown.of(inside / inside.sum(), "stochastic")
    return replace(unknown, held=unknown.held.masked_fill(empty, -torch.inf), free=unknown.free & ~empty)


@torch.no_grad()
def needed_seed(dynamics: Dynamics, records: Records, reports: Reports, start: State | None) -> Seed | None:
    """The share of those who set the model going, such as the infected, if a start has none or there is no start.

    They are taken from the pool, and divided as in the model's own start.
    """
    if not dynamics.on_simplex or dynamics.zeros_stay:
        return None
    own, pool = likely_start(dynamics), _pool(dynamics)
    if not own[pool].any():
        return None
    seeds = _igniting(dynamics, own, pool)
    if start is None:
        seeds = seeds if seeds.any() else (own > 0) & ~pool
        # The equal shares of a model that declares no start say nothing of, say, the immune.
        is_declared = dynamics.initial_state is not None or metadata(dynamics).fitted_start is not None
        others = own * ~seeds * ~pool * is_declared
        start = others + own * pool * (1 - others.sum()) / own[pool].sum()
    elif start[seeds].any() or roll_out(dynamics, start, records.controls[:-1])[:, seeds].any():
        return None
    room = float(start[pool].sum())
    if not seeds.any() or room == 0:
        return None
    direction = own * seeds / own[seeds].sum() - start * pool / room
    low, high = (torch.tensor([math.log(room * share)], dtype=torch.float64) for share in (_LEAST_SEED, _MOST_SEED))
    guess = torch.tensor([math.log(_first_change(dynamics, records, reports))], dtype=torch.float64)
    return Seed(guess.clamp(low, high), torch.tensor([True]), low, high, False, start, direction)


def _pool(dynamics: Dynamics) -> Which:
    """The compartment that holds most at the model's own start, such as the susceptible."""
    groups = list(dynamics.state_groups().values()) or [(name,) for name in dynamics.state_names]
    members = torch.tensor([[name in group for name in dynamics.state_names] for group in groups])
    return members[(members * checked_state(dynamics, "initial_state", None)).sum(1).argmax()]


def _igniting(dynamics: Dynamics, own: State, pool: Which) -> Which:
    """The states of the model's own start in which a few, put into the pool, grow or fill another state."""
    calm, each = own * pool / own[pool].sum(), torch.eye(len(own), dtype=own.dtype)
    trials = torch.cat([calm[None], calm + _FEW * (each - calm)])
    after = dynamics(trials, idle_control(dynamics).expand(len(trials), -1))
    gain = (after[1:] - after[0] - _FEW * each)[:, ~pool]
    return (gain > _FEW * tensors.MASS_TOLERANCE).any(1) & (own > 0) & ~pool


def _first_change(dynamics: Dynamics, records: Records, reports: Reports) -> float:
    """The share of the population that the first counts show to move in a step."""
    if records.arrivals is None:
        changes = records.values.diff(dim=0).abs() / records.totals[1:, None]
        reporting = reports.of_each("reporting", dynamics.state_names)
    else:
        changes = records.arrivals.values / records.arrivals.spans / records.totals[:, None]
        reporting = reports.of_each("reporting", records.arriving)
    shares = (changes / reporting).nan_to_num(0).amax(1)
    return float(np.median(shares[shares > 0][:_FIRST_COUNTS])) if (shares > 0).any() else _FEW
