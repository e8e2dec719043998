"""The table of a fit's estimates, with their standard errors and intervals."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from popctrl.reporting.tables.cells import Table, number
from popctrl.storage.results.fit import Estimates

_Z_95 = 1.96  # standard errors to either side, for the first release's files, which hold no intervals
_MOST_STATES = 12


class Entry(NamedTuple):
    """One number of a parameter. The ends of its 95% interval are NaN where there is none."""

    label: str
    value: float
    error: float
    low: float
    high: float


def entries(name: str, value: Any) -> Iterator[tuple[str, float | None]]:
    """Yield every number in a scalar, mapping or nested list, with a label such as `fitness[Delta]`."""
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from entries(f"{name}[{key}]", item)
    else:
        yield name, value


def estimated_entries(result: Estimates) -> Iterator[Entry]:
    for name, values in result.parameters.items():
        errors = [math.inf if error is None else error for _, error in entries(name, result.standard_errors[name])]
        ends = [math.nan if end is None else end for _, end in entries(name, result.intervals.get(name, []))]
        for k, ((label, stored), error) in enumerate(zip(entries(name, values), errors, strict=True)):
            if states := result.entry_names.get(name):
                label = name + "".join(f"[{states[int(place)]}]" for place in re.findall(r"\d+", label[len(name) :]))
            value = math.nan if stored is None else stored
            low, high = ends[2 * k : 2 * k + 2] or (value - _Z_95 * error, value + _Z_95 * error)
            if result.misfit or math.isinf(error):
                low = high = math.nan
            yield Entry(label, value, error, low, high)


def start_entries(result: Estimates) -> Iterator[Entry]:
    """Yield each state of the start, if that was estimated."""
    for (name, stored), value in zip(result.initial_state_errors.items(), result.initial_state, strict=False):
        error = math.inf if stored is None else stored
        ends = [None, None] if math.isinf(error) else result.initial_state_intervals.get(name, [None, None])
        yield Entry(name, value, error, *(math.nan if end is None else end for end in ends))


def derived_entries(result: Estimates) -> Iterator[Entry]:
    """Yield what a one-step or a lognormal fit found beside the parameters."""
    for label, numbers in result.derived.items():
        value, error, low, high = (math.nan if stored is None else stored for stored in numbers)
        yield Entry(label, value, *((error, low, high) if math.isfinite(error) else (math.inf, math.nan, math.nan)))


def _uncertainty(entry: Entry, misses: bool) -> tuple[str, str]:
    if math.isnan(entry.value) or math.isinf(entry.error):
        return "not identified", "-"
    if entry.error == 0:
        return "0", "held"
    if misses:
        return f"{entry.error:.2g} or more", "does not hold"
    return f"{entry.error:.3g}", f"{entry.low:.5g} to {entry.high:.5g}"


def fit_table(result: Estimates) -> Table:
    start = [entry._replace(label=f"start of {entry.label}") for entry in start_entries(result) if entry.error]
    shown = [*estimated_entries(result), *derived_entries(result), *start[:_MOST_STATES]]
    rows = [[entry.label, number(entry.value), *_uncertainty(entry, bool(result.misfit))] for entry in shown]
    remarks = [f"Rates are for a step of {result.step}."] if result.step else []
    remarks += ["The rest of the start is in summary.json."] * (len(start) > _MOST_STATES)
    remarks += [f"Root mean squared error: {math.nan if result.rmse is None else result.rmse:.4g}.", result.assumptions]
    remarks += [f"Use the fitted model with: {result.use}"] if result.use else []
    title = f"Fit by {result.likelihood.replace('_', ' ')} over {result.rows - 1} steps"
    title += ", each from the row before" * (result.method == "one_step")
    title = f"The curve misses the data. {title}" if result.misfit else title
    return Table(title, ["parameter", "estimate", "standard error", "95% interval"], rows, remarks)
