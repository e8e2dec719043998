"""The checks that a trajectory, stored or just finished by compiled code, is what plain torch gives in a scenario."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from popctrl.core import tensors
from popctrl.core.shapes import Series, State
from popctrl.costs.base import Mixture
from popctrl.dynamics.non_negative import after_shock
from popctrl.dynamics.schedules import schedules
from popctrl.native.checking import final_checks
from popctrl.native.models import model_of
from popctrl.native.rowwise import Rowwise
from popctrl.native.snapshot import package_of
from popctrl.policies.base import Policy
from popctrl.rollout.verification import ROWS_A_CALL, agree, holds_plainly, modules_of, reject_code_of, tolerance_of
from popctrl.simulation.scenario import Scenario
from popctrl.simulation.trajectory import Trajectory

_STEPS_CHECKED = 8


@torch.no_grad()
def follows(scenario: Scenario, trajectory: Trajectory) -> bool:
    """Return whether the scenario gives the trajectory's costs and states, at some steps spread over the run.

    It notices what no config shows: a change in a plugin's code, or weights that were drawn afresh.
    """
    x = scenario.initial_state
    run = Trajectory(trajectory.states.to(x), trajectory.controls.to(x), trajectory.gamma, trajectory.costs.to(x))
    slack = 10 * tensors.tolerance(run.states)
    close = partial(torch.allclose, rtol=slack, atol=slack**2)
    stop, of_endings = scenario.terminal_and_peak.stop(run.states), _costs_of_endings(scenario, run)
    states = run.states if stop is None else stop.held(run.states)
    last = run.steps - 1 if stop is None else int(stop.steps.max()) - 1
    for t in [*torch.linspace(0, last, _STEPS_CHECKED).long().unique().tolist(), *range(last + 1, run.steps)[:1]]:
        expected = scenario.state_after(run[:t]) if t else x
        paid = scenario.cost_at(t + 1)(states[:, t].contiguous(), run.controls[:, t].contiguous())
        paid = paid if stop is None else paid.where(t < stop.steps, 0)
        if not (close(expected, run.states[:, t]) and close(paid + of_endings[:, t], run.costs[:, t])):
            return False
    return True


def _costs_of_endings(scenario: Scenario, run: Trajectory) -> Series:
    """Return the terminal and peak costs that the steps so far have been charged."""
    ends, none, missing = scenario.terminal_and_peak, torch.zeros_like(run.costs), scenario.horizon - run.steps
    if not ends or (missing and not ends.can_stop):
        return none
    final = scenario.state_after(run)
    states = torch.cat([run.states, final.unsqueeze(1).expand(-1, missing, -1)], 1)
    controls = torch.cat([run.controls, run.controls[:, -1:].expand(-1, missing, -1)], 1)
    return ends.added_to(pad(none, (0, missing)), states, controls, final)[:, : run.steps]


def runs_users_code(policy: object, observers: Iterable[object] = ()) -> bool:
    """Return whether code that is not ours runs between the steps, and so could change what a plugin reads."""
    if not isinstance(policy, Policy):  # an environment, whose caller may do anything
        return True
    parts = [part for part in policy.modules() if isinstance(part, Policy)]
    return any(package_of(code) != "popctrl" for code in (*map(type, parts), *observers))


class StepCheck:
    """Takes all the steps of a finished episode again in one plain call, if compiled code took any of them.

    Attributes:
        may_compile: False if the model or the cost would have to be compared with its code before every step, which
            takes longer than a plain step.
        is_needed: is set by the episode, when compiled code has taken a step.
    """

    def __init__(self, scenario: Scenario, chooser: object) -> None:
        self._scenario, self.is_needed = scenario, False
        self._terms = modules_of(scenario.terms)
        modules = scenario.dynamics, *self._terms
        self.may_compile = not (runs_users_code(chooser) and any(model_of(m).snapshot.plugin_code for m in modules))

    @torch.no_grad()
    def finish(self, run: Trajectory, final: State, compiled_step: Rowwise) -> None:
        """Reject the run unless its states and running costs are those of plain torch.

        The compiled objectives that the policy descended on are tried at the run's states too.
        """
        if self.is_needed:
            self._check_steps(run, final, compiled_step)
        for check in final_checks():
            check(run.counted_states.flatten(0, 1), run.controls.flatten(0, 1))

    def _check_steps(self, run: Trajectory, final: State, compiled_step: Rowwise) -> None:
        scenario, after = self._scenario, torch.cat([run.states[:, 1:], final.unsqueeze(1)], 1)
        inputs = schedules(scenario.dynamics, 1, run.steps)
        places = torch.arange(run.costs.numel())
        if run.stopping_step is not None:  # the last step before a stop may hold its terminal and peak costs already
            places = places[places % run.steps + 2 < run.stopping_step.cpu()[places // run.steps]]
        for chosen in places.split(ROWS_A_CALL) if len(places) else ():
            at = chosen // run.steps, chosen % run.steps
            x, u, shock = run.states[at], run.controls[at], (scenario.gamma[at], scenario.inflow[at])
            cost, parameters = scenario.cost_of_steps(*at), {name: values[at[1]] for name, values in inputs.items()}
            parameters |= {name: values[at] for name, values in scenario.parameters_by_step().items()}
            culprits = partial(self._culprits, x, u, shock, cost, parameters)
            if not culprits(after[at] if scenario.individuals is None else None, run.costs[at]):
                continue
            # A user's code may have changed the model during the run. Compiled code has then followed the change, and
            # what remains to be seen is whether it agrees with plain torch now.
            operands = x, u, cost.numbers(), *shock
            found = compiled_step.natively(scenario.dynamics, cost.terms, *operands, parameters=parameters, by_row=True)
            if found and (wrong := culprits(*found[:2])):
                reject_code_of(wrong)

    def _culprits(
        self,
        x: State,
        u: Tensor,
        shock: tuple[Tensor, Tensor],
        cost: Mixture,
        parameters: dict[str, Tensor],
        after: State | None,
        paid: Tensor,
    ) -> list[nn.Module]:
        """Return the model or the cost's terms, if plain torch does not give these next states or these costs."""
        dynamics = self._scenario.dynamics

        def leads_there(predicted: State, rows: slice) -> bool:
            plain = after_shock(dynamics, predicted, *(part[rows] for part in shock))
            return after is None or agree(after[rows], plain, tolerance_of([dynamics], x))

        if after is not None and not holds_plainly(dynamics, x, u, parameters, leads_there):
            return [dynamics]
        with suppress(Exception):  # a cost that takes no batch cannot be shown to agree
            if agree(paid, cost(x, u), tolerance_of(self._terms, x)):
                return []
        return self._terms
