"""The trajectory: the record of a run's steps."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxtyping import Float
from torch import Tensor


@dataclass(frozen=True)
class Trajectory:
    """Holds x_t, u_t, gamma_t and c_t(x_t, u_t) for each replicate and step, and the seconds that the steps took.

    A terminal or peak cost is part of the cost of the last step. `search` is the worst way in which the search of
    a planner, a best response or a comparator ended, such as "converged". It is None if there was no search.
    `observables` has the values of the model's observables by name, once the run is over.
    """

    states: Float[Tensor, "replicates steps d"]
    controls: Float[Tensor, "replicates steps m"]
    gamma: Float[Tensor, "replicates steps"]
    costs: Float[Tensor, "replicates steps"]
    seconds: float = 0.0
    search: str | None = None
    observables: Mapping[str, Float[Tensor, "replicates steps"]] = field(default_factory=dict, kw_only=True)

    @property
    def steps(self) -> int:
        return self.costs.shape[1]

    @property
    def total_cost(self) -> float:
        """The mean over replicates of the summed cost."""
        return float(self.costs.sum(1).mean())

    def __getitem__(self, steps: slice) -> "Trajectory":
        """Return some of the steps, as in `trajectory[:10]`."""
        parts = self.states[:, steps], self.controls[:, steps], self.gamma[:, steps], self.costs[:, steps]
        observables = {name: values[:, steps] for name, values in self.observables.items()}
        return Trajectory(*parts, self.seconds, self.search, observables=observables)
