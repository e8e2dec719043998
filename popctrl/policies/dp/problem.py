"""A run as stages from one decision to the next: where each state and control lead, and what that costs."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from popctrl.constraints.limits import Limits
from popctrl.costs.base import Cost, Ending, Mixture, known_to, timed_terms
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.policies.dp.coordinates import States
from popctrl.policies.dp.population import Rows
from popctrl.policies.dp.transitions import Outcomes, Transitions
from popctrl.solvers.backward_induction import SAFE

OutcomesOfStep = Callable[[int, Rows, Rows], Outcomes]
ByRow = Float[np.ndarray, " rows"]
_FAR = 1e6  # the greatest excess, which a limit on a quantity that is not finite gets too
_ROUNDING = 1e-12


class Span(NamedTuple):
    """The steps of one stage. A decision that is held is one stage if nothing is random, and else one for each step."""

    first: int
    steps: int
    decides: bool = True


@dataclass
class StageRollout:
    """What becomes of some rows of states and controls during one stage.

    Attributes:
        path: the rows that go on at each step of the stage, and their states when it begins.
        ends: for each step, the outcomes with which the run stops or is over.
        after: the outcomes with which the run goes on.
        excess: the most by which a state that a row reaches passes a limit, as a share of that limit.
        is_lost: the rows for which the model may give no valid state.
    """

    controls: Rows
    after: Outcomes
    excess: ByRow
    is_lost: Bool[np.ndarray, " rows"]
    path: list[tuple[Int[np.ndarray, " n"] | slice, States]] = field(default_factory=list)
    ends: list[Outcomes] = field(default_factory=list)


def _among(outcomes: Outcomes, kept: Bool[np.ndarray, " n"]) -> Outcomes:
    return outcomes if kept.all() else Outcomes(*(part[kept] for part in outcomes))


class Problem:
    """The run from the step `first` to the `horizon`, by the policy's own model and the expectation of its cost."""

    def __init__(
        self, transitions: Transitions, cost: Cost, endings: Sequence[Ending], limits: Limits, first: int, horizon: int
    ) -> None:
        self.transitions, self.dynamics, self.limits, self.horizon = transitions, transitions.dynamics, limits, horizon
        self.size = len(self.dynamics.state_names)
        self._terms, self._weights = cost.terms(), cost.weights(horizon, None).double()
        self._known = known_to(self._terms, self.dynamics, 1, horizon)
        self._endings = TerminalAndPeakCosts(endings, self.dynamics, 1, horizon)
        self.peaks, self.has_budget = self._endings.peak_count, limits.budget is not None
        self.has_bounds = bool(limits.on_states())
        self.holds = transitions.is_random and limits.hold > 1
        starts = range(first, horizon + 1, 1 if self.holds else limits.hold)
        self.spans = [Span(t, min(starts.step, horizon + 1 - t), (t - first) % limits.hold == 0) for t in starts]
        self.decisions = [span for span in self.spans if span.decides]
        moving = [part for ending in endings for part in (ending.until, ending.peak)]
        charged = [ending.terminal for ending in endings if self._endings.can_stop]
        self._read_by_moves, self._read_at_stops = (
            known_to(timed_terms(parts), self.dynamics, 1, horizon) for parts in (moving, charged)
        )

    def coarser(self) -> "Problem":
        """Return the same problem with half as many nodes of the noise and the shocks."""
        other = copy.copy(self)
        other.transitions = self.transitions.halved()
        return other

    def move_signature(self, span: Span) -> Hashable:
        """Return something that is equal for stages with the same `roll_out`."""
        steps = range(span.first, span.first + span.steps)
        return tuple(map(self.transitions.signature, steps)), self.horizon in steps, _bytes(self._read_by_moves, span)

    def cost_signature(self, span: Span) -> Hashable:
        """Return something that is equal for stages that charge the same for the same rollout."""
        return tuple(_bytes(numbers, span) for numbers in (self._weights, self._known, self._read_at_stops))

    def roll_out(
        self, span: Span, states: States, controls: Rows, outcomes: OutcomesOfStep | None = None
    ) -> StageRollout:
        """Follow each row through the stage, by the `transitions` or these `outcomes`. Only one step may be random."""
        count = len(states)
        now = Outcomes(np.arange(count), states, np.ones(count))
        found = StageRollout(controls, now, np.full(count, SAFE), np.zeros(count, bool))
        for step in range(span.first, span.first + span.steps):
            rows = slice(None) if len(now.rows) == count else now.rows
            found.path.append((rows, now.states))
            moved = self._with_memory(outcomes or self.transitions.outcomes, step, now.states, controls[rows])
            now = moved._replace(rows=now.rows[moved.rows])
            if np.isnan(now.states).any():
                is_lost = np.isnan(now.states).any(-1)
                found.is_lost[now.rows[is_lost]] = True
                now = _among(now, ~is_lost)
            ends = self.stops(step, now.states) | (step == self.horizon)
            if self.has_bounds:
                found.excess[now.rows] = np.maximum(found.excess[now.rows], self._excess(now.states, ends))
            found.ends.append(_among(now, ends))
            if not len((now := _among(now, ~ends)).rows):
                break
        found.after = now
        return found

    def stops(self, step: int, states: States) -> Bool[np.ndarray, " n"]:
        """Return whether each state meets the stopping condition when it is reached by this step."""
        x = torch.from_numpy(states[:, None, : self.size])
        return self._endings.meets(x, slice(step - 1, step))[:, 0].numpy()

    def _with_memory(self, outcomes: OutcomesOfStep, step: int, states: States, controls: Rows) -> Outcomes:
        """Return the outcomes of one step, with the budget left and the peaks so far behind the model's state."""
        found = outcomes(step, states[:, : self.size], controls)
        if states.shape[1] == self.size:
            return found
        memory = states[:, self.size :].copy()
        if self.has_budget:
            memory[:, 0] = (memory[:, 0] - self._spending(controls)).clip(min=0)
        memory[:, self.has_budget :] = np.maximum(
            memory[:, self.has_budget :], self.peak_values(step, states[:, : self.size], controls)
        )
        return found._replace(states=np.concatenate([found.states, memory[found.rows]], -1))

    def peak_values(self, step: int, x: Rows, u: Rows) -> Rows:
        """Return the value of each peak cost at this step."""
        states, controls = torch.tensor(x)[:, None], torch.tensor(u)[:, None]
        return self._endings.peaks_at(states, controls, slice(step - 1, step))[:, 0].numpy()

    def _spending(self, controls: Rows) -> ByRow:
        return np.abs(controls) @ self.limits.effort.numpy()

    def _excess(self, states: States, ends: Bool[np.ndarray, " n"]) -> ByRow:
        """Return how far each state passes a ceiling or a floor, or a final target if the run `ends` there."""
        limits, x = self.limits, torch.from_numpy(states[:, : self.size])
        on_the_way, at_the_end = [np.full(len(x), SAFE)], [np.full(len(x), SAFE)]
        if limits.state_bounds:
            on_the_way += list((limits.state_bounds.relative_excess(x) + limits.margin).numpy().T)
        if limits.final and ends.any():
            for (name, bounds), value in zip(limits.final.items(), limits.targeted(x).numpy().T, strict=True):
                sides = [(sign, end) for sign, end in zip((-1, 1), bounds, strict=True) if np.isfinite(end)]
                at_the_end += [sign * (value - end) / limits.unit(name, end) for sign, end in sides]
        excess = np.where(ends, np.max(at_the_end, 0), np.max(on_the_way, 0))
        return np.nan_to_num(excess, nan=_FAR).clip(max=_FAR)

    def cost(self, span: Span, rollout: StageRollout) -> ByRow:
        """Return the expected cost of each row's rollout. It is infinite where the model or the cost is not finite."""
        total = np.zeros(len(rollout.controls))
        for t, ((rows, states), ends) in enumerate(zip(rollout.path, rollout.ends, strict=True), span.first - 1):
            running = Mixture(self._terms, self._weights[t], None if self._known is None else self._known[t])
            total[rows] += running(*map(torch.from_numpy, (states[:, : self.size], rollout.controls[rows]))).numpy()
            if len(ends.rows) and self._endings:
                x, u = torch.from_numpy(ends.states[:, : self.size]), torch.from_numpy(rollout.controls[ends.rows])
                terminal = self._endings.terminal_after(x[:, None], u[:, None], slice(t, t + 1))[:, 0].numpy()
                charge = terminal + ends.states[:, self.size + self.has_budget :].sum(-1)
                total += np.bincount(ends.rows, ends.chances * charge, len(total))
        return np.where(np.isfinite(total) & ~rollout.is_lost, total, np.inf)

    def is_affordable(self, span: Span, states: States, controls: Rows) -> Bool[np.ndarray, " rows"]:
        """Return whether the budget allows each control at a decision. It always allows the cheapest."""
        if not (self.has_budget and span.decides):
            return np.ones(len(states), bool)
        left, least = self.horizon + 1 - span.first, self.limits.least_spending()
        spare = (states[:, self.size] - left * least).clip(min=0)
        return min(left, self.limits.hold) * (self._spending(controls) - least) <= spare + _ROUNDING * (1 + spare)


def _bytes(numbers: torch.Tensor | None, span: Span) -> bytes:
    return b"" if numbers is None else numbers[span.first - 1 : span.first - 1 + span.steps].numpy().tobytes()
