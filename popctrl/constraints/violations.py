"""Where a run has broken a limit."""

from dataclasses import dataclass
from typing import Literal

from jaxtyping import Float
from torch import Tensor

from popctrl.core import tensors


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
        if self.limit.startswith("final."):
            end = f"the run ends at {self.worst:.6g}, beyond {self.bound:g}"
            return f"limits.{self.limit} is missed (first in replicate {self.replicate}): {end}"
        where = f"first at step {self.first_step} (replicate {self.replicate}), at {self.steps} step(s) in all"
        if self.limit in ("hold", "one_of") or self.limit.startswith("levels."):
            return f"limits.{self.limit} is broken {where}"
        if self.limit == "dwell":
            return f"limits.dwell = {self.bound:g} is broken {where}; a value stood for {self.worst:g} decision(s)"
        return f"limits.{self.limit} = {self.bound:g} is broken {where}; the worst value is {self.worst:.6g}"


@dataclass(frozen=True)
class Check:
    """The `values` that a limit bounds, from `first_step` on. They must stay below it, or above if `sign` is -1."""

    limit: str
    bound: float
    values: Float[Tensor, "*batch n"]
    sign: Literal[1, -1] = 1
    first_step: int = 1
    slack: float = 0.0  # beyond rounding

    def broken(self) -> Tensor:
        """Return where the limit is not kept. A value that is NaN, as an observable's may be, keeps none."""
        slack = self.slack + tensors.tolerance(self.values) * (1 + abs(self.bound))
        return ~(self.sign * (self.values - self.bound) <= slack)

    def violation(self) -> Violation | None:
        broken = self.broken()
        if not broken.any():
            return None
        broken = broken.reshape(-1, broken.shape[-1])
        step, replicate = broken.T.nonzero()[0].tolist()
        worst = self.sign * float((self.sign * self.values).max())
        return Violation(self.limit, self.bound, worst, step + self.first_step, replicate, int(broken.any(0).sum()))
