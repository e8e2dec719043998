"""Plans that are constant between switches, and the moves by which a search tries other switching times."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int


class Plan(NamedTuple):
    """A control for each phase. `times` are the decisions, counted from 0, at which the later phases begin.

    The times never fall. A phase is empty if its time equals the next one, or the number of decisions.
    """

    times: Int[np.ndarray, " switches"]
    controls: Float[np.ndarray, "switches+1 m"]

    def phase_at(self, decision: int) -> int:
        return int(np.searchsorted(self.times, decision, "right"))

    def split(self, time: int) -> "Plan":
        """Return the same sequence of controls, with a further switch at this time that changes nothing yet."""
        phase = self.phase_at(time)
        return Plan(np.insert(self.times, phase, time), np.insert(self.controls, phase, self.controls[phase], 0))

    def with_control(self, decision: int, control: Float[np.ndarray, " m"]) -> "Plan":
        """Return the plan with this control throughout the phase of this decision."""
        controls = self.controls.copy()
        controls[self.phase_at(decision)] = control
        return Plan(self.times, controls)

    def merged(self, switch: int, side: int) -> "Plan":
        """Return the plan without this switch. The control before it stays if `side` is 0, and else the one after."""
        return Plan(np.delete(self.times, switch), np.delete(self.controls, switch + 1 - side, 0))

    def shifted(self, moves: Int[np.ndarray, " switches"], decisions: int) -> "Plan":
        return Plan(np.sort(np.clip(self.times + moves, 1, decisions)), self.controls)


def cheapest_plan(costs: Float[np.ndarray, "n decisions"], controls: Float[np.ndarray, "n m"], switches: int) -> Plan:
    """Return the cheapest plan of these controls, if each had its `costs` whatever went before.

    Dynamic programming finds it. A system with memory has no such costs, so the plan is only a start for a search.
    """
    summed = np.pad(costs.cumsum(1), ((0, 0), (1, 0)))
    totals, entering = [summed], []  # totals[j][i, t] is the least cost of t decisions with j switches that end in i
    for _ in range(switches):
        entering.append(totals[-1].min(0) - summed)
        totals.append(np.minimum.accumulate(entering[-1], 1) + summed)
    times, chosen = [costs.shape[1]], [totals[-1][:, -1].argmin()]
    for j in reversed(range(switches)):
        times.append(int(entering[j][chosen[-1], : times[-1] + 1].argmin()))
        chosen.append(totals[j][:, times[-1]].argmin())
    return Plan(np.array(times[:0:-1], dtype=int), controls[chosen[::-1]])


def shifts(switches: int, decisions: int) -> Int[np.ndarray, "switches distances switches"]:
    """Return the moves of each switch by itself: by 0, and by the powers of two in both directions."""
    powers = 2 ** np.arange(decisions.bit_length())
    return np.concatenate([[0], powers, -powers])[:, None] * np.eye(switches, dtype=int)[:, None]


def neighbour(plan: Plan, decisions: int, controls: Float[np.ndarray, "n m"], rng: np.random.Generator) -> Plan:
    """Return a random plan with as many switches. Some are moved a little, or are put elsewhere altogether.

    A phase that is new may take one of `controls`.
    """
    switches, distance = len(plan.times), int(rng.choice([-1, 1]) * decisions ** (rng.random() ** 2))
    if rng.random() < 1 / 2:
        first = rng.integers(switches)
        moves = np.zeros(switches, dtype=int)
        moves[first : first + rng.choice([1, 1, 2])] = distance
        return plan.shifted(moves, decisions)
    count = rng.integers(1, min(switches, 2) + 1)
    for _ in range(count):
        plan = plan.merged(int(rng.integers(len(plan.times))), int(rng.integers(2)))
    # Short phases beside a switch or an end often pay, as they speed the state to its next level.
    time = rng.integers(1, decisions) if rng.random() < 1 / 2 else rng.choice([0, *plan.times, decisions]) + distance
    for step in (0, distance)[:count]:
        plan = plan.split(last := int(np.clip(time + step, 1, decisions - 1)))
    if rng.random() < 1 / 2:
        plan.controls[plan.phase_at(last - int(rng.integers(2)))] = rng.choice(controls)
    return plan
