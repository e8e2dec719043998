"""What a summary holds of a run. Advice is stored as a run too, with a policy for each course."""

from msgspec import Struct

from popctrl.storage.results.advice import StoredAdvice
from popctrl.storage.results.figure_hints import FigureHints
from popctrl.storage.results.totals import ComparatorTotals, PolicyTotals


class Results(Struct, omit_defaults=True):
    """The totals of a run or of advice, and the names and sizes that are needed to read its trajectories back."""

    state_names: list[str]
    control_names: list[str]
    horizon: int
    replicates: int
    policy: str
    policies: dict[str, PolicyTotals]
    comparators: dict[str, ComparatorTotals]
    figures: FigureHints | None = None
    advice: StoredAdvice | None = None
    population: int | None = None
    observable_names: list[str] = []
    noisy_parameters: list[str] = []  # those that the run drew afresh at each step

    @property
    def feasible_comparators(self) -> list[str]:
        """The comparators that keep the limits. Regret is drawn only against these."""
        return [name for name, best in self.comparators.items() if not best.violations]
