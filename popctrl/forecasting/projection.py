"""Ensemble projections: the range of outcomes under a fixed plan of controls, with no reaction to later reports."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.costs.base import Mixture, known_to
from popctrl.costs.terminal_and_peak import TerminalAndPeakCosts
from popctrl.estimators.base import Estimate, quantiles
from popctrl.forecasting.filtered_estimates import BANDS
from popctrl.simulation.scenario import Scenario


@dataclass(frozen=True)
class EnsembleProjection:
    """The outcomes of a plan over the ensemble of an estimate. Quantiles are at the levels `BANDS`.

    Attributes:
        states: the quantiles of the state at each step.
        peaks: the quantiles of each state's maximum over the steps.
        passing: for each ceiling, the probability that it is exceeded at some step.
    """

    states: Float[Tensor, "bands steps d"]
    peaks: Float[Tensor, "bands d"]
    expected_cost: float
    passing: Mapping[str, float]

    @classmethod
    @torch.no_grad()
    def of(cls, scenario: Scenario, estimate: Estimate, controls: Float[Tensor, "steps m"]) -> "EnsembleProjection":
        """Project `controls`, which run from the step of the estimate to the end of the scenario."""
        dynamics, first, steps = scenario.dynamics, estimate.step, len(controls)
        futures = estimate.futures(controls.unsqueeze(0))[0]
        states, each = futures[:, :-1], controls.expand(len(futures), -1, -1)
        known = known_to(scenario.terms, dynamics, first, steps)
        running = Mixture(scenario.terms, scenario.cost_weights[0, first - 1 :], known)(states, each).sum(-1)
        costs = running + TerminalAndPeakCosts(scenario.endings, dynamics, first, steps)(states, each, futures[:, -1])
        passing = scenario.limits.passing(states)
        return cls(quantiles(states, BANDS, 0), quantiles(states.amax(1), BANDS, 0), float(costs.mean()), passing)
