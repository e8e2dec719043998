"""What is tried after a run or a search: the faults of a user's model or cost that no trial beforehand could reach.

A threshold may lie beyond the trial points, and a count of calls beyond the trial calls.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from popctrl.core.notes import warn
from popctrl.core.shapes import Control, Controls, State, States
from popctrl.dynamics.base import Dynamics
from popctrl.policies.base import Policy
from popctrl.probes.components import (
    Use,
    keep_usable_points,
    model_probe,
    report,
    term_probe,
    trial_points,
    users_terms,
)
from popctrl.probes.function import SOLVER_ERROR, Fault, FunctionProbe
from popctrl.probes.subclasses import has_users_code
from popctrl.simulation.checks.preflight import uses_in
from popctrl.simulation.scenario import Scenario

_VISITED = 16  # steps of the trajectory that are taken again
_REMEMBERED = 8  # trial points at which the values before and after are compared


@dataclass
class _Subject:
    """A user's model, or a term of a user's cost. `before` is set if its calls change anything."""

    key: str
    name: str
    use: Use
    probe: Callable[[State, Control, int], AbstractContextManager[FunctionProbe]]
    before: Tensor | None = None


class Recheck:
    """Is made before a run of these policies, or a search `in_hindsight`, and judges the trajectory at its end."""

    def __init__(self, scenario: Scenario, policies: Iterable[Policy] = (), in_hindsight: bool = False) -> None:
        self._subjects: list[_Subject] = []
        for key, used, use in uses_in(scenario, policies, in_hindsight):
            if not isinstance(used, Dynamics):
                for _, name, term in users_terms(used):
                    self._subjects.append(_Subject(key, name, use, partial(term_probe, term, scenario.dynamics)))
            elif has_users_code(used):
                self._subjects.append(_Subject(key, type(used).__name__, use, partial(model_probe, used)))
        if self._subjects:
            self._x, self._u = trial_points(scenario.dynamics, scenario.initial_state[0])
        for subject in self._subjects:
            with subject.probe(self._x, self._u, _REMEMBERED) as probe, suppress(Exception):
                if not keep_usable_points(probe) and _keeps_changing(probe):
                    subject.before = probe.alone
            if subject.before is not None and Use.AGAIN in subject.use:
                warn(
                    f"{subject.name} changes an attribute or a global at each call. A counter or a log does no harm. "
                    "But if its result depends on that, the numbers are wrong, as popctrl calls it out of order and "
                    "many times for each step. Make what it remembers a state, and what changes with time an input."
                )

    def finish(self, states: States, controls: Controls, may_be_edited: bool = False) -> None:
        """Refuse a subject that has come to give other values, or that mixes rows at the states that were visited.

        The first is only a warning if the subject `may_be_edited` by a user's policy or observer.
        """
        for subject in self._subjects:
            if subject.before is not None:
                trial = partial(FunctionProbe.gives_again, earlier=subject.before)
                if fault := _fault_of(subject, self._x, self._u, _REMEMBERED, trial):
                    report(subject.key, subject.name, [Fault(str(fault), fault.is_minor or may_be_edited)])
            if Use.ROWS in subject.use:
                # Trial points are the majority, as they set the scale of a cost that is nearly 0 along the trajectory.
                x, u = _outermost(states.flatten(0, 1), controls.flatten(0, 1))
                x, u = torch.cat([self._x[: _VISITED + 1], x]), torch.cat([self._u[: _VISITED + 1], u.to(x)])
                if (fault := _fault_of(subject, x, u, len(x), _mixes_rows)) and not fault.is_minor:
                    report(subject.key, subject.name, [fault])


def _keeps_changing(probe: FunctionProbe) -> bool:
    """Return whether a call changes anything but a random generator, even after a cache has been filled."""
    x, u = probe.x[:1], probe.u[:1]
    probe(x, u)
    now = probe.surroundings.renewed()
    probe(x, u)
    return now.has_changed() and not now.has_drawn()


def _mixes_rows(probe: FunctionProbe) -> None:
    probe.small = SOLVER_ERROR  # near a rest point, a solver's error is large beside the step's change
    try:
        probe.batching((len(probe.x),))
    except Fault:
        if not (probe.surroundings.has_drawn() and probe.only_draws()):
            raise


def _fault_of(
    subject: _Subject, x: State, u: Control, count: int, trial: Callable[[FunctionProbe], None]
) -> Fault | None:
    with subject.probe(x, u, count) as probe, suppress(Exception):  # a plugin may reject these points
        try:
            if not keep_usable_points(probe):
                trial(probe)
        except Fault as fault:
            return fault
    return None


def _outermost(x: State, u: Control) -> tuple[State, Control]:
    """Return the rows in which a state or a control is greatest or least, and then some that are evenly spread."""
    both = torch.cat([x, u.to(x)], -1)
    extremes = torch.stack([both.argmax(0), both.argmin(0)], -1).flatten().tolist()
    spread = torch.linspace(0, len(x) - 1, _VISITED).long().tolist()
    rows = list(dict.fromkeys(extremes + spread))[:_VISITED]
    return x[rows], u[rows]
