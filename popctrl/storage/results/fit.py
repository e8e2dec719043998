"""What a summary holds of a fit."""

from typing import Any

from msgspec import Struct

from popctrl.storage.results.numbers import Measure


class Estimates(Struct):
    """The results of a fit. A parameter is a number or nested lists of numbers, and so is its standard error.

    `intervals` has a list of two ends in the place of each number. It is empty in the first release's files, and where
    the curve misses the data, as `misfit` then says. If the start was estimated, `initial_state_errors` and
    `initial_state_intervals` have an entry for each state. `derived` is that of a `Fit`.
    """

    parameters: dict[str, Measure | list[Any]]
    standard_errors: dict[str, Measure | list[Any]]
    entry_names: dict[str, list[str]]
    initial_state: list[float]
    likelihood: str
    rows: int
    rmse: Measure
    dispersion: Measure
    converged: bool
    assumptions: str
    use: str | None
    intervals: dict[str, list[Any]] = {}
    misfit: str | None = None
    initial_state_errors: dict[str, Measure] = {}
    initial_state_intervals: dict[str, list[Measure]] = {}
    step: str | None = None
    method: str = "trajectory"
    derived: dict[str, list[Measure]] = {}
