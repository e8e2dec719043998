"""What a summary holds of one policy, one comparator or one course of advice."""

import math
from typing import Literal

from msgspec import Struct

from popctrl.core.report_section import SectionTable
from popctrl.core.search_status import SearchStatus
from popctrl.storage.results.numbers import Bands, Measure

STOPPED, STOPPING_STEP = "share_stopped", "stopping_step"  # the columns in which tables hold a `Stopping`


class BrokenLimit(Struct):
    """A limit that a trajectory broke, with the fields of `constraints.violations` and their printed form."""

    limit: str
    bound: float
    worst: Measure
    first_step: int
    replicate: int
    steps: int
    message: str


class Stopping(Struct):
    """Where the replicates of a trajectory met the cost's stopping condition. Steps count from 1."""

    share: float  # of the replicates that stopped; for advice from an estimate, the chance of a stop
    step: Measure  # the mean stopping step of those
    steps: list[int | None]  # that of each replicate, or None if it never stopped


class RiskTaken(Struct):
    """How many of a run's replicates passed any ceiling or floor, beside the chance that `limits.risk` accepts."""

    accepted: float
    breaches: int
    # "above" is by an exact binomial test. "unclear" is a share above the risk that may be chance.
    verdict: Literal["within", "unclear", "above"]


class Totals(Struct, omit_defaults=True):
    """The fields that policies and comparators share."""

    total_cost: Measure
    standard_error: Measure
    steps: int
    seconds: float
    violations: list[BrokenLimit]

    @property
    def total(self) -> float:
        return math.inf if self.total_cost is None else self.total_cost


class PolicyTotals(Totals):
    regret: dict[str, Measure]
    peak: dict[str, float] = {}
    final: dict[str, float] = {}
    peak_step: dict[str, int] = {}  # counted from 0
    final_state: dict[str, Measure] = {}  # the mean x_{T+1} and its observables, where a cost or a limit reads it
    # For each ceiling and floor, by its `Bounded.label`: the chance of passing it, or the share of replicates that did.
    passing: dict[str, float] = {}
    expected_cost: Measure = None  # this and `peak_bands` are set for advice from an estimate
    peak_bands: dict[str, Bands] = {}
    search: SearchStatus | None = None  # the worst end of any of its searches
    replicate_totals: list[Measure] = []  # the total cost in each replicate, if there are several
    stopping: Stopping | None = None
    sections: list[SectionTable] = []  # what the policy says of itself
    parameters: dict[str, Measure] = {}  # those of its own sections, where programs find them easily
    risk: RiskTaken | None = None  # for a run of several replicates under `limits.risk`

    @property
    def breaks_only_bounds(self) -> bool:
        """Whether every limit that it broke is a ceiling or a floor, which are what `limits.risk` covers."""
        return all(each.limit.startswith(("ceiling.", "floor.")) for each in self.violations)

    @property
    def keeps_limits(self) -> bool:
        """Whether it broke no limit, except for ceilings and floors in a share of replicates within the risk."""
        is_accepted = self.risk is not None and self.risk.verdict == "within" and self.breaks_only_bounds
        return is_accepted or not self.violations

    @property
    def fair_regret(self) -> dict[str, Measure]:
        """The regrets that a table shows. A policy that does not keep the limits has none."""
        return self.regret if self.keeps_limits else dict.fromkeys(self.regret)


class ComparatorTotals(Totals):
    spread: Measure
    starts: int
    final_state: dict[str, Measure] = {}
    search: SearchStatus | None = None  # how the search from the best start ended, in the worst replicate
    replicate_totals: list[Measure] = []
    stopping: Stopping | None = None
    parameters: dict[str, list[float]] = {}  # of the best rule, or the best constant control, in each replicate
