"""Trials of a user's policy, in which copies of it play a few steps: do its replicates, and its runs, stay apart?"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from popctrl.core.components import Component
from popctrl.core.copying import copy_of
from popctrl.core.notes import warn
from popctrl.core.shapes import Controls
from popctrl.estimators.base import Estimator
from popctrl.native.checking import checked
from popctrl.policies.base import Policy
from popctrl.policies.gpc.disturbance_action import DisturbanceAction
from popctrl.probes.components import trial_points
from popctrl.probes.function import missed_slope
from popctrl.probes.isolation import Surroundings, contents, isolated
from popctrl.probes.subclasses import is_users_class, methods, names_used
from popctrl.simulation.copies import with_replicates
from popctrl.simulation.episode import Episode, shaped
from popctrl.simulation.scenario import Scenario

_STEPS, _STEPS_FOR_MEMORY = 5, 30
_COST_FACTORS = (1, 100, 0.01, 1, 1, 1)  # of the replicates that are tried, so that their gradients differ widely
_GAMMA = 0.1
_SAME = {"rtol": 1e-5, "atol": 1e-6}  # a float32 layer rounds differently in a batch
_ABSENT = object()


def users_parts(policy: Policy) -> dict[str, Component]:
    """Return, by their paths, the policies and estimators within a policy whose class or optimizer a user wrote."""

    def is_users(part: Component) -> bool:
        factory = getattr(part, "optimizer_factory", None)
        optimizer = getattr(factory, "func", factory)
        return is_users_class(type(part)) or (isinstance(optimizer, type) and is_users_class(optimizer))

    parts = policy.named_modules()
    return {path: part for path, part in parts if isinstance(part, Policy | Estimator) and is_users(part)}


def _names(policy: Policy) -> str:
    return " or ".join(dict.fromkeys(type(part).__name__ for part in users_parts(policy).values()))


def _with_rows(scenario: Scenario, rows: Sequence[int]) -> Scenario:
    """Return the scenario for some trial replicates, which differ in their starts, their costs and their shocks.

    Every step has a shock, as a GPC would otherwise show what it has learnt only after `memory` steps. All have the
    noise of the scenario's first replicate.
    """
    points = trial_points(scenario.dynamics, scenario.initial_state[0])[0]
    starts, w, shape = points[list(rows)], points[[row + 2 for row in rows]], (len(rows), scenario.horizon)
    drawn = {
        "initial_state": starts,
        "stated_start": starts,
        "gamma": starts.new_full(shape, _GAMMA * scenario.dynamics.on_simplex),
        "inflow": _GAMMA * w.unsqueeze(1).repeat(1, scenario.horizon, 1),
        "cost_weights": scenario.cost_weights[0] * starts.new_tensor(_COST_FACTORS)[list(rows), None, None],
    }
    return with_replicates(scenario, [0] * len(rows), **drawn)


@checked
def play(scenario: Scenario, policy: Policy, steps: int = _STEPS) -> Controls:
    """Return the controls of the policy's first steps. The policy itself plays, and it decides at every step."""
    episode, size = Episode(scenario, policy), (scenario.replicates, len(scenario.dynamics.control_names))
    policy.announce(episode.endings)
    policy.reset(episode.shown)
    while episode.steps < min(steps, scenario.horizon):
        policy.observe(episode.step(shaped(policy, policy.act(episode.shown), size).contiguous()))
    return episode.record.controls[:, :steps]


def rehearse(scenario: Scenario, policy: Policy, rows: Sequence[int]) -> tuple[Controls, bool]:
    """Return the controls that a copy of the policy plays in these trial replicates, and whether it drew at random."""
    with isolated((_with_rows(scenario, rows), policy), may_share=False) as (twins, surroundings):
        return play(*twins), surroundings.has_drawn()


def mixing_fault(scenario: Scenario, policy: Policy) -> str | None:
    """Return a message if a replicate's controls depend on the other replicates."""
    for first in (0, 2):
        rows = [first, *(row for row in range(len(_COST_FACTORS)) if row != first)]
        with suppress(Exception):  # the policy may reject these states, or this number of replicates
            together, has_drawn = rehearse(scenario, policy, rows)
            # Random draws are the same only in a batch of the same size.
            alone = rehearse(scenario, policy, [first] * (len(rows) if has_drawn else 1))[0]
            if (step := _first_difference(together[0], alone[0])) is not None:
                return (
                    f"{_names(policy)} mixes the replicates: at step {step}, one played another control beside others "
                    "than alone. Reduce along the last axes only, as in g.norm(dim=(-2, -1)) and not g.norm(), and "
                    "sum the replicates' losses, as loss.mean() divides by their number."
                )
    return None


def loss_fault(scenario: Scenario, policy: Policy) -> str | None:
    """Return a message if autograd misses a part of the `loss` of a GPC's variant."""
    steps = min(_STEPS, scenario.horizon - 1)
    for path, part in users_parts(policy).items():
        own = [name for name in ("loss", "gradient") if name in methods(part, users=True)]
        if not isinstance(part, DisturbanceAction) or own != ["loss"]:
            continue
        # The policy may reject these states, or be one that cannot be copied.
        with suppress(Exception), isolated((_with_rows(scenario, [0]), policy), may_share=False) as ((trial, twin), _):
            play(trial, twin, steps)
            variant, cost = twin.get_submodule(path), trial.cost_at(steps + 1)
            assert isinstance(variant, DisturbanceAction)
            now, z = Surroundings(variant), variant.z.detach().clone()
            missed = missed_slope(partial(variant.loss, cost=cost), z, now)
            if missed and not missed_slope(partial(DisturbanceAction.loss, variant, cost=cost), z, now):
                return (
                    f"a part of {type(part).__name__}.loss has no gradient, so learning ignores it: {missed}. Look "
                    "for detach(), item(), torch.tensor(...) or NumPy, or else override gradient too."
                )
    return None


def reset_fault(scenario: Scenario, policy: Policy) -> str | None:
    """Return a message if a second run of the policy differs from the first, under the same random numbers."""
    with isolated((_with_rows(scenario, [0]), policy), may_share=False) as (twins, surroundings):
        first = play(*twins, _STEPS_FOR_MEMORY)
        surroundings.restore(only_generators=True)
        if (step := _first_difference(first[0], play(*twins, _STEPS_FOR_MEMORY)[0])) is None:
            return None
    return f"a second run of {_names(policy)} differs from the first at step {step}. Make its memory in reset(x)."


def _first_difference(first: Tensor, second: Tensor) -> int | None:
    differs = ~torch.isclose(first, second, **_SAME).all(-1)  # type: ignore[arg-type]
    return int(differs.int().argmax()) + 1 if differs.any() else None


def warn_of_policy_faults(scenario: Scenario, policy: Policy) -> None:
    """Try a user's policy after its run, which nothing that the copies do to the outside world can then disturb."""
    if scenario.replicates > 1 and users_parts(policy) and (fault := mixing_fault(scenario, policy)):
        warn(fault)
    if fault := loss_fault(scenario, policy):
        warn(fault)


@dataclass
class _Leftovers:
    """The attributes that a policy's runs have changed: each one's value before that, and its contents afterwards."""

    before: dict[str, Any] = field(default_factory=dict)
    after: dict[str, Any] = field(default_factory=dict)
    harmless: set[str] = field(default_factory=set)  # those that were found not to change the controls


_leftovers: WeakKeyDictionary[Component, _Leftovers] = WeakKeyDictionary()


def _memory(part: Component) -> dict[str, Any]:
    """Return the attributes that the user's methods mention, apart from components and from what belongs to a class."""
    held = vars(part) | dict(part.named_buffers(recurse=False)) | dict(part.named_parameters(recurse=False))
    held |= dict(part.named_children())
    return {name: held[name] for name in names_used(part) & held.keys() if not isinstance(held[name], Component)}


@contextmanager
def watching_memory(scenario: Scenario, policy: Policy, is_resumed: bool) -> Iterator[None]:
    """Warn if a policy, which has just been reset, acts on what an earlier run left. The block is its run."""
    parts = {} if is_resumed else users_parts(policy)
    at_start = {path: _memory(part) for path, part in parts.items()}
    held = {path: {name: contents(value) for name, value in memory.items()} for path, memory in at_start.items()}
    for path, part in parts.items():
        left = _leftovers.setdefault(part, _Leftovers())
        kept = {name: left.before[name] for name in left.after if held[path].get(name) == left.after[name]}
        if kept.keys() - left.harmless and _changes_controls(scenario, policy, path, kept):
            warn(
                f"{type(part).__name__} begins with the {', '.join(sorted(kept))} that its last run left, so this run "
                "differs from a first one. Make what it remembers in reset(x), and not in __init__."
            )
        else:
            left.harmless |= kept.keys()
        left.before = {name: copy_of(value) for name, value in at_start[path].items()} | kept
    try:
        yield
    finally:
        for path, part in parts.items():
            left, now = _leftovers[part], {name: contents(value) for name, value in _memory(part).items()}
            earlier = {name for name in left.after if held[path].get(name) == left.after[name]}
            left.after = {name: now[name] for name in now if name in earlier or now[name] != held[path].get(name)}
            left.before = {name: left.before.get(name, _ABSENT) for name in left.after}


def _changes_controls(scenario: Scenario, policy: Policy, path: str, before: Mapping[str, Any]) -> bool:
    """Return whether the policy plays other controls if its part at `path` gets these attributes back."""
    rows = [row % len(_COST_FACTORS) for row in range(scenario.replicates)]  # its memory may have their axis
    played = []
    with suppress(Exception):  # the policy may be one that cannot be copied
        for values in ({}, before):
            with isolated((_with_rows(scenario, rows), policy), may_share=False) as ((trial, twin), _):
                for name, value in values.items():
                    part = twin.get_submodule(path)
                    delattr(part, name) if value is _ABSENT else setattr(part, name, copy_of(value))
                played.append(play(trial, twin, _STEPS_FOR_MEMORY)[0])
        return _first_difference(*played) is not None
    return False
