"""What may come of following some controls, whatever the later reports say."""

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
    """Over the members of an estimate. The first axis of a band goes over `BANDS`.

    Attributes:
        passing: the chance of passing each ceiling at some step.
    """

    states: Float[Tensor, "bands steps d"]
    peaks: Float[Tensor, "bands d"]
    expected_cost: float
    passing: Mapping[str, float]

    @classmethod
    @torch.no_grad()
    def of(cls, scenario: Scenario, estimate: Estimate, controls: Float[Tensor, "steps m"]) -> "EnsembleProjection":
        """The controls are for the scenario's last steps, which begin with the estimate's."""
        dynamics, first, steps = scenario.dynamics, estimate.step, len(controls)
        futures = estimate.futures(controls.unsqueeze(0))[0]
        states, each = futures[:, :-1], controls.expand(len(futures), -1, -1)
        known = known_to(scenario.terms, dynamics, first, steps)
        running = Mixture(scenario.terms, scenario.cost_weights[0, first - 1 :], known)(states, each).sum(-1)
        costs = running + TerminalAndPeakCosts(scenario.endings, dynamics, first, steps)(states, each, futures[:, -1])
        passing = scenario.limits.passing(states)
        return cls(quantiles(states, BANDS, 0), quantiles(states.amax(1), BANDS, 0), float(costs.mean()), passing)
