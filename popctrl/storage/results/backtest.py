"""What a summary holds of a backtest."""

from msgspec import Struct

from popctrl.storage.results.numbers import Measure


class Scores(Struct):
    """The scores of a backtest's forecasts for the periods that end `steps` steps ahead."""

    relative_wis: Measure
    coverage_50: float
    coverage_95: float
    forecasts: int
    steps: int
    spanning_changes: int = 0  # the forecasts during which a recorded control changed
    coverage_95_unchanged: Measure = None  # that of the other forecasts, if there are any
