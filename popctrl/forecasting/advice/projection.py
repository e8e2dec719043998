"""The outcomes of a fixed plan over the ensemble of an estimate: its bands, and its chance of passing each ceiling."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.costs.base import Mixture, known_to
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.dynamics.observables import OutputMap, further_outputs
from popctrl.estimators.base import Estimate, quantiles
from popctrl.forecasting.advice.filtered_estimates import BANDS, FilteredEstimates, finite_bands
from popctrl.simulation.scenario import Scenario


@dataclass(frozen=True)
class EnsembleProjection:
    """The outcomes of a plan over the ensemble of an estimate, with no reaction to later reports.

    Quantiles are at the levels `BANDS`.

    Attributes:
        states: the quantiles of the state at each step.
        peaks: the quantiles of each state's maximum over the steps.
        passing: the probability of passing each ceiling at some step, by its state's name, and each `floor.<name>`.
        observables, observable_peaks: as `states` and `peaks`, for each observable and group of states.
        stopped: under a stopping condition, the probability of a stop. A member stays at the state of its stop.
    """

    states: Float[Tensor, "bands steps d"]
    peaks: Float[Tensor, "bands d"]
    expected_cost: float
    passing: Mapping[str, float]
    observables: Mapping[str, Float[Tensor, "bands steps"]] = field(default_factory=dict)
    observable_peaks: Mapping[str, Float[Tensor, " bands"]] = field(default_factory=dict)
    stopped: float | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, scenario: Scenario, estimate: Estimate, controls: Float[Tensor, "steps m"]) -> "EnsembleProjection":
        """Project `controls`, which run from the step of the estimate to the end of the scenario."""
        dynamics, first, steps = scenario.dynamics, estimate.step, len(controls)
        futures = estimate.futures(controls.unsqueeze(0))[0]
        ends = TerminalAndPeakCosts(scenario.endings, dynamics, first, steps)
        stop = ends.stop(futures[:, :-1], futures[:, -1])
        futures = futures if stop is None else stop.held(futures, later=1)
        states, each = futures[:, :-1], controls.expand(len(futures), -1, -1)
        known = known_to(scenario.terms, dynamics, first, steps)
        running = ends.running(Mixture(scenario.terms, scenario.cost_weights[0, first - 1 :], known), states, each)
        costs = running.sum(-1) + ends(states, each, futures[:, -1])
        states_counted = states if stop is None else stop.held(states)
        passing = scenario.limits.passing(states_counted)
        outputs = further_outputs(dynamics)
        values = dict(zip(outputs.names, outputs(states).unbind(-1), strict=True))
        return cls(
            quantiles(states, BANDS, 0),
            quantiles(states_counted.amax(1), BANDS, 0),
            float(costs.mean()),
            passing,
            {name: finite_bands(members) for name, members in values.items()},
            dict(zip(outputs.names, map(finite_bands, outputs(states_counted).amax(1).unbind(-1)), strict=True)),
            None if stop is None else float(stop.stopped.double().mean()),
        )


def bands_of(found: FilteredEstimates | EnsembleProjection, outputs: OutputMap, name: str) -> Float[Tensor, "bands n"]:
    """Return the quantiles over time of a state, a group of states or an observable, which is one of `outputs`."""
    if name in found.observables:
        return found.observables[name]
    return found.states[..., outputs.names.index(name)]
