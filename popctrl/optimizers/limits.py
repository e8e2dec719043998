"""The limits that a user puts on a run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors, validate
from popctrl.core.errors import SettingError
from popctrl.core.shapes import Control, Controls, Scalar, States
from popctrl.dynamics.base import Dynamics, idle_control, selector
from popctrl.optimizers.region import Region


@dataclass(frozen=True)
class Violation:
    """A limit that a run broke. `first_step` and `replicate` locate the earliest breach."""

    limit: str
    bound: float
    worst: float
    first_step: int
    replicate: int
    steps: int

    def __str__(self) -> str:
        return (
            f"limits.{self.limit} = {self.bound:g} is broken first at step {self.first_step} "
            f"(replicate {self.replicate}), at {self.steps} step(s) in all; the worst value is {self.worst:.6g}"
        )


class Limits:
    """Bounds on controls and a budget, which are hard, and ceilings on states, which are soft.

    `lower`, `upper` and `ceiling` map names to values. The budget bounds the sum over the run of
    effort[name] * |u_name|. By default each control that is 0 without intervention has the effort 1.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        lower: Mapping[str, float] | None = None,
        upper: Mapping[str, float] | None = None,
        budget: float | None = None,
        effort: Mapping[str, float] | None = None,
        ceiling: Mapping[str, float] | None = None,
    ) -> None:
        names = self._control_names = dynamics.control_names
        self.lower, self.upper = validate.mapping("lower", lower), validate.mapping("upper", upper)
        self.control_set = dynamics.control_set.narrowed(
            tensors.vector("lower", self.lower, names, -torch.inf),
            tensors.vector("upper", self.upper, names, torch.inf),
        )
        self.budget = None if budget is None else validate.number("budget", budget, 0)
        self.effort = self._checked_effort(dynamics, effort)
        self.ceiling = {
            name: validate.number(f"ceiling.{name}", value, 0, 1, open_low=True)
            if dynamics.on_simplex
            else validate.number(f"ceiling.{name}", value)
            for name, value in validate.mapping("ceiling", ceiling).items()
        }
        self._watched = torch.zeros(len(dynamics.state_names), len(self.ceiling), dtype=torch.float64)
        for column, name in enumerate(self.ceiling):
            self._watched[:, column] = selector(dynamics, "ceiling", name)

    def _checked_effort(self, dynamics: Dynamics, effort: Mapping[str, float] | None) -> Float[Tensor, " m"]:
        if effort is not None:
            if self.budget is None:
                raise SettingError("effort", "only a budget uses it. Set limits.budget too.")
            weights = tensors.vector("effort", effort, dynamics.control_names)
        elif dynamics.control_set.min_strength < dynamics.control_set.max_strength:
            weights = torch.ones(len(dynamics.control_names), dtype=torch.float64)
        else:
            weights = (idle_control(dynamics) == 0).double()
        if self.budget is not None and (weights.min() < 0 or weights.max() == 0):
            example = f"{{{dynamics.control_names[0]}: 1}}"
            raise SettingError("effort", f"say what the budget counts, with weights of at least 0, as in {example}.")
        return weights

    def require_affordable(self, horizon: int) -> None:
        """Refuse a budget that no run of this length can keep."""
        if self.budget is not None:
            region = self.region(self.effort, self.effort.new_zeros(()))
            least = horizon * float(self.spending(region.project(self.control_set.centre().unsqueeze(0))))
            if least > self.budget + 1e-9 * (1 + least):
                raise SettingError("limits.budget", f"got {self.budget:g}, but the cheapest run spends {least:g}.")

    def spending(self, u: Control) -> Scalar:
        """What each control takes from the budget."""
        return u.abs() @ self.effort.to(u)

    def region(self, like: Tensor, budget: Scalar | None = None) -> Region:
        """The rows of controls that keep the bounds, and together spend at most `budget`."""
        region = Region.of(self.control_set, like)
        return region if budget is None else replace(region, effort=self.effort.to(like), budget=budget)

    def watched(self, states: States) -> Float[Tensor, "*batch n ceilings"]:
        """The quantity under each ceiling."""
        return states @ self._watched.to(states)

    def in_force(self) -> list[str]:
        """The limits in force, as keys such as `upper.prevention`."""
        named = {"lower": self.lower, "upper": self.upper, "ceiling": self.ceiling}
        return [f"{kind}.{name}" for kind in named for name in named[kind]] + ["budget"] * (self.budget is not None)

    def broken_by(self, controls: Float[Tensor, "runs n m"]) -> list[str]:
        """The hard limits that these controls break, and all the ceilings, which a fixed rule cannot heed."""
        nowhere = controls.new_zeros(*controls.shape[:-1], len(self._watched))
        broken = {violation.limit for violation in self.violations(nowhere, controls)}
        return [key for key in self.in_force() if key in broken or key.startswith("ceiling.")]

    def violations(self, states: States, controls: Controls) -> list[Violation]:
        """Every limit that these trajectories break."""
        by_name = dict(zip(self._control_names, controls.unbind(-1), strict=True))
        checks = [(f"lower.{name}", bound, by_name[name], -1) for name, bound in self.lower.items()]
        checks += [(f"upper.{name}", bound, by_name[name], 1) for name, bound in self.upper.items()]
        if self.budget is not None:
            checks.append(("budget", self.budget, self.spending(controls).cumsum(-1), 1))
        for (name, bound), values in zip(self.ceiling.items(), self.watched(states).unbind(-1), strict=True):
            checks.append((f"ceiling.{name}", bound, values, 1))
        found = []
        for key, bound, values, sign in checks:
            values = values.reshape(-1, values.shape[-1])
            broken = sign * (values - bound) > tensors.tolerance(values) * (1 + abs(bound))
            if broken.any():
                step, replicate = broken.T.nonzero()[0].tolist()
                worst = sign * float((sign * values).max())
                found.append(Violation(key, bound, worst, step + 1, replicate, int(broken.any(0).sum())))
        return found
