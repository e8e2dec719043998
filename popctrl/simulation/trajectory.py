"""The trajectory: the record of a run's steps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.report_section import ReportSection
from popctrl.core.stop import Stop


@dataclass(frozen=True)
class Trajectory:
    """The steps of one policy's run, for each replicate.

    Attributes:
        states: the state x_t at the start of each step.
        controls: the control u_t that was played.
        gamma: the share of the population that the step's shock replaced.
        costs: the cost that was paid. A terminal or peak cost is part of the cost of the last step.
        seconds: the time that the steps took.
        search: how the search of a planner, a best response or a comparator ended at worst, such as "converged".
            It is None if there was no search.
        observables: the values of the model's observables by name, once the run is over.
        stopping_step: under a stopping condition, the first step whose state meets it, or infinity. From that step
            on, the state and the last control are repeated, and the cost is 0. The step before it is the last that
            counts, so it has the terminal and peak costs.
        requested: under discrete limits, the controls that the policy asked for, before they were rounded.
            A run folder does not keep them.
        sections: what the policy says of itself once the run is over, such as the cost that it had predicted.
    """

    states: Float[Tensor, "replicates steps d"]
    controls: Float[Tensor, "replicates steps m"]
    gamma: Float[Tensor, "replicates steps"]
    costs: Float[Tensor, "replicates steps"]
    seconds: float = 0.0
    search: str | None = None
    observables: Mapping[str, Float[Tensor, "replicates steps"]] = field(default_factory=dict, kw_only=True)
    stopping_step: Float[Tensor, " replicates"] | None = field(default=None, kw_only=True)
    requested: Float[Tensor, "replicates steps m"] | None = field(default=None, kw_only=True)
    sections: Sequence[ReportSection] = field(default=(), kw_only=True)

    @property
    def stop(self) -> Stop | None:
        """The steps that count in each replicate, or None without a stopping condition."""
        return None if self.stopping_step is None else Stop.at(self.stopping_step, self.steps)

    @property
    def steps(self) -> int:
        return self.costs.shape[1]

    @property
    def total_cost(self) -> float:
        """The mean over replicates of the summed cost."""
        return float(self.costs.sum(1).mean())

    @property
    def counted_states(self) -> Float[Tensor, "replicates steps d"]:
        """The states, with that of the last step that counts in the place of those from a stop on."""
        return self.states if self.stop is None else self.stop.held(self.states)

    def __getitem__(self, steps: slice) -> "Trajectory":
        """Return some of the steps, as in `trajectory[:10]`."""
        parts = self.states[:, steps], self.controls[:, steps], self.gamma[:, steps], self.costs[:, steps]
        observables = {name: values[:, steps] for name, values in self.observables.items()}
        at = self.stopping_step
        if at is not None:
            first, last, stride = steps.indices(self.steps)
            at = (((at - 1 - first) / stride).ceil().clamp(min=0) + 1).where(at <= last + 1, torch.inf)
        asked = None if self.requested is None else self.requested[:, steps]
        return Trajectory(*parts, self.seconds, self.search, observables=observables, stopping_step=at, requested=asked)
