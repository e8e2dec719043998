"""Finds where a trajectory off the simplex turns negative or blows up only because the model's step is too long.

The trajectory is played again with more `substeps`, under the same controls and shocks. That is slow, so a few batched
calls first rule out what is merely coarse, and what the equations do by themselves.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import warn
from popctrl.core.shapes import Control, Controls, State, States
from popctrl.dynamics.base import Dynamics, is_built_in
from popctrl.dynamics.non_negative import after_shock, declared_non_negative
from popctrl.dynamics.parameters import substep_count
from popctrl.dynamics.schedules import Schedules, values_at
from popctrl.dynamics.signs import declared_mask
from popctrl.dynamics.symbolic.equations import Equations
from popctrl.native.models import with_parameters
from popctrl.probes.isolation import isolated

_FACTORS = (8, 64, 512)  # by which the substeps are multiplied in turn
_ROUNDING = 1e-9  # relative to a state's greatest size so far
_SUSPECT, _BLOWN_UP = 10, 1000  # how many times a state exceeds all that it reaches with shorter steps
_STEPS_BEYOND = 64  # a trajectory is continued by so many steps, to tell an overshoot from a blow-up
_MOST_CROSSINGS, _MOST_STEPS, _MOST_SUBSTEPS = 8, 512, 10_000


@dataclass(frozen=True)
class TooLongStep:
    """The step, counted from 0, at which a trajectory went wrong, and a message with the way out."""

    step: int
    message: str
    changes_sign: bool  # whether the state that went wrong lies on both sides of zero


@dataclass(frozen=True)
class _Replicate:
    """One replicate's trajectory, with a copy of its model whose `substeps` may be changed."""

    model: Dynamics
    substeps: int
    states: Float[Tensor, "n+1 d"]
    controls: Float[Tensor, "n m"]
    inflow: Float[Tensor, "n d"]
    noisy: Schedules

    def step(self, factor: int, t: int, x: State, u: Control) -> State:
        """Return f(x, u) of step t, with `factor` times the substeps."""
        _set_substeps(self.model, self.substeps * factor)
        values = values_at(self.model, t + 1) | {name: drawn[t] for name, drawn in self.noisy.items()}
        return with_parameters(self.model, values)(x.clone(), u.clone())

    def replay(self, factor: int) -> Iterator[State]:
        """Yield the state after each step. Beyond the end, the last control and inputs stand, and no shock comes."""
        x, count = self.states[:1], len(self.controls)
        for step in range(count + _STEPS_BEYOND):
            t = min(step, count - 1)
            shock = x.new_zeros(1), self.inflow[t] * (step < count)
            x = after_shock(self.model, self.step(factor, t, x, self.controls[t : t + 1]), *shock)
            yield x[0]

    def factors(self) -> list[int]:
        return [factor for factor in _FACTORS if factor * self.substeps <= _MOST_SUBSTEPS]


def has_substeps(dynamics: Dynamics) -> bool:
    return isinstance(getattr(dynamics, "substeps", None), int | Tensor)


def find_too_long_step(
    dynamics: Dynamics, states: States, controls: Controls, inflow: States, noisy: Schedules | None = None
) -> TooLongStep | None:
    """Return the fault of a trajectory that shorter steps would not have, or None. `states` include the last one.

    All tensors have an axis of replicates and then one of steps, and `noisy` holds the values that were drawn. A model
    without `substeps` is a map, whose step has no length. On the simplex, each step is checked as it is taken. What a
    sound map may show is a warning.
    """
    if dynamics.on_simplex or not (has_substeps(dynamics) and dynamics.check_step and controls.shape[1]):
        return None
    fault = _first_fault(dynamics, states, controls, inflow, noisy or {})
    if fault is None or not _may_be_meant(dynamics, fault):
        return fault
    warn(
        "the model's trajectory differs widely from the one that shorter steps give. If its formulas are rates, raise "
        "dynamics.substeps. If they are a map's differences, it is right: set dynamics.check_step=false, or give the "
        "map itself as dynamics.next."
    )
    return None


def _may_be_meant(dynamics: Dynamics, fault: TooLongStep) -> bool:
    """Return whether the model may be a map that grows, as Nicholson and Bailey's does, or is written as one."""
    if not (isinstance(dynamics, Equations) and dynamics._may_be_map()):  # noqa: SLF001
        return False
    return not fault.changes_sign or dynamics._subtracts_each_state()  # noqa: SLF001


def is_finite_with_shorter_steps(dynamics: Dynamics, x: State, u: Control) -> bool:
    """Return whether more substeps give a finite next state. The model has the inputs of this step already."""
    if has_substeps(dynamics):
        with isolated(dynamics) as (twin, _), suppress(Exception):
            _set_substeps(twin, min(_FACTORS[1] * substep_count(dynamics), _MOST_SUBSTEPS))
            return bool(twin(x.clone(), u.clone()).isfinite().all())
    return False


def _set_substeps(model: Dynamics, count: int) -> None:
    own = model.substeps
    if isinstance(own, Tensor):
        own.fill_(count)
    else:
        model.substeps = count


def _first_fault(
    dynamics: Dynamics, states: States, controls: Controls, inflow: States, noisy: Schedules
) -> TooLongStep | None:
    crossings, grown = _crossings(dynamics, states, inflow), _most_grown(states, inflow)
    if not crossings and grown is None:
        return None
    # A plugin may reject the states that are tried here, and its trajectory then stands.
    with isolated(dynamics) as (twin, _), suppress(Exception):

        def replicate(k: int) -> _Replicate:
            drawn = {name: values[k] for name, values in noisy.items()}
            return _Replicate(twin, substep_count(dynamics), states[k], controls[k], inflow[k], drawn)

        for t, k, index in crossings:
            if factor := _factor_that_keeps_sign(replicate(k), t, index):
                signed = f" If {dynamics.state_names[index]} may be negative, leave it out of a list non_negative."
                return _fault(replicate(k), k, t, index, factor, "turns negative", signed)
        if grown is not None and _may_be_unstable(replicate(grown)) and (found := _blow_up(replicate(grown))):
            return _fault(replicate(grown), grown, *found, "blows up")
    return None


def _fault(run: _Replicate, k: int, t: int, index: int, factor: int, what: str, more: str = "") -> TooLongStep:
    before, after = run.states[t : t + 2, index].tolist()
    anyway = "set dynamics.check_step=false" if is_built_in(run.model) else "give the model check_step = False"
    return TooLongStep(
        t,
        f"{run.model.state_names[index]} {what} in replicate {k}, from {before:.6g} to {after:.6g}, and does not with "
        f"shorter steps. A step is too long for the equations: raise dynamics.substeps to {factor * run.substeps} "
        f"or more.{more} To run it as it is, {anyway}.",
        changes_sign=bool((run.states[:, index] < 0).any() and (run.states[:, index] > 0).any()),
    )


def _crossings(dynamics: Dynamics, states: States, inflow: States) -> list[tuple[int, int, int]]:
    """Return the step, the replicate and the index of each state's first fall below zero, with the earliest first.

    A state is signed, and does not count, if it starts negative or a shock is the first to make it so.
    """
    if not (states < 0).any():
        return []
    floor = -_ROUNDING * states.abs().cummax(1).values[:, :-1]
    is_negative = states[:, 1:] < floor
    is_first = is_negative & (is_negative.cumsum(1) == 1) & (states[:, :1] >= 0) & (states[:, 1:] - inflow < floor)
    if declared_non_negative(dynamics) is not None:
        is_first &= declared_mask(dynamics).to(states.device)
    by_step = is_first.transpose(0, 1).flatten(0, 1)
    places = [(int(by_step[:, index].int().argmax()), index) for index in by_step.any(0).nonzero()[:, 0].tolist()]
    return [(*divmod(row, len(states)), index) for row, index in sorted(places)[:_MOST_CROSSINGS]]


def _factor_that_keeps_sign(run: _Replicate, t: int, index: int) -> int | None:
    """Return a factor of the substeps under which the state stays at least 0, if the equations keep it so.

    They do not if some control takes it below 0 from 0 itself. A position that a regulator overshoots is such a state.
    """
    u = torch.cat([run.controls[t : t + 1], run.model.control_set.extremes()[:32].to(run.controls)])
    x = run.states[t].repeat(len(u), 1)
    x[:, index] = 0
    floor, before = -_ROUNDING * run.states[: t + 1, index].abs().max(), run.step(1, t, x, u)
    for factor in run.factors():
        after = run.step(factor, t, x, u)
        if (after[:, index] >= floor).all():
            replayed = islice(run.replay(factor), min(len(run.controls), t + _STEPS_BEYOND))
            if all(state[index] >= floor and state.isfinite().all() for state in replayed):
                return factor
        elif (after - before)[:, index].abs().max() <= before[:, index].abs().max() / 2:
            return None  # more substeps would change little
        before = after
    return None


def _sizes(states: State) -> State:
    return states.abs().nan_to_num(torch.inf, torch.inf)


def _most_grown(states: States, inflow: States) -> int | None:
    """Return the replicate with the greatest state among those that have outgrown their start and their shocks."""
    peak, given = _sizes(states).amax(1), states[:, 0].abs().maximum(inflow.abs().amax(1))
    grown = peak.where(peak > _SUSPECT * given, 0).amax(-1)
    return int(grown.argmax()) if grown.any() else None


def _may_be_unstable(run: _Replicate) -> bool:
    """Return whether, from the states that it passed, the model's own step adds growth that shorter ones do not."""
    sizes = _sizes(run.states)
    if not (run.factors() and sizes.isfinite().all()):
        return True
    scale = sizes.amax(0).clamp(min=torch.finfo(sizes.dtype).tiny)
    t = int((sizes / scale).norm(dim=-1).diff().argmax())  # all rows get the inputs of this step, which grew most
    rows = slice(max(t - _MOST_STEPS, 0), t + _MOST_STEPS)
    x, u = run.states[:-1][rows], run.controls[rows]
    coarse, fine = (_sizes(run.step(factor, t, x, u)) / scale + 0.01 for factor in (1, _FACTORS[0]))
    excess = (coarse.norm(dim=-1) / fine.norm(dim=-1)).log()
    return not (excess.sum() < math.log(2) and (coarse / fine).log().abs().max() < math.log(_SUSPECT))


def _blow_up(run: _Replicate) -> tuple[int, int, int] | None:
    """Return the step and the state at which a blow-up begins, and a factor of the substeps that prevents it."""
    coarse = list(run.states[1:])
    for _ in range(_STEPS_BEYOND):
        coarse.append(run.step(1, len(run.controls) - 1, coarse[-1][None], run.controls[-1:])[0])
    for factor in run.factors():
        reached, greatest, onset = run.states[0].abs(), float(run.states[0].abs().max()), None
        for t, (own, finer) in enumerate(zip(map(_sizes, coarse), map(_sizes, run.replay(factor)), strict=True)):
            reached, greatest = reached.maximum(finer), max(greatest, float(own.max()))
            if not reached.max() <= _BLOWN_UP * greatest or reached.isinf().any():
                break  # these steps may still be too long
            if onset is None and (own > _SUSPECT * reached).any():
                onset = t, int((own - _SUSPECT * reached).argmax())
            if onset is None and t + 1 >= len(run.controls):
                return None
            if onset is not None and own.max() > _BLOWN_UP * reached.max():
                return (*onset, factor)
        else:
            return None
    return None
