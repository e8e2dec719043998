"""The words in which tables say where runs met the cost's stopping condition."""

from collections.abc import Iterable

from popctrl.storage.results.totals import ComparatorTotals, PolicyTotals, Stopping


def stop_columns(entries: Iterable[PolicyTotals | ComparatorTotals]) -> list[str]:
    """Return the headings of `stop_cells`. There are none without a stopping condition."""
    found = next((entry.stopping for entry in entries if entry.stopping), None)
    return [] if found is None else ["stops at step"] if len(found.steps) == 1 else ["stopped", "at step"]


def stop_cells(stopping: Stopping | None) -> list[str]:
    """Return the stopping step of one replicate. For several, return how many stopped, and their mean step."""
    if stopping is None:
        return []
    if len(stopping.steps) == 1:
        return [str(stopping.steps[0] or "never")]
    count = sum(step is not None for step in stopping.steps)
    return [f"{count} of {len(stopping.steps)}", "-" if stopping.step is None else f"{stopping.step:.1f}"]


def stop_remarks(entries: Iterable[PolicyTotals]) -> list[str]:
    columns = stop_columns(entries)
    mean = " The step is the mean over the replicates that stopped." * (len(columns) > 1)
    return [f"A run stops at the first step whose state meets cost.until, and later steps do not count.{mean}"] * bool(
        columns
    )
