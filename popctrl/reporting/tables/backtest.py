"""The table and remarks of a backtest."""

from collections.abc import Mapping

from popctrl.reporting.tables.cells import Table, number
from popctrl.storage.results.backtest import Scores

_FEW_FORECASTS = 20
_LEAST_COVERAGE = 0.85


def _coverage_remark(ahead: str, scores: Scores) -> str:
    """Explain a low coverage. Only forecasts under which the controls stayed as they were can convict the bands."""
    narrow = f"The bands are too narrow {ahead} period(s) ahead: advice will be too sure."
    if not scores.spanning_changes:
        return narrow
    changes = (
        f"{scores.spanning_changes} of the {scores.forecasts} forecasts {ahead} period(s) ahead span a recorded change "
        "of control, which a forecast is not told of."
    )
    if (coverage := scores.coverage_95_unchanged) is None:
        return f"{changes} So their misses cannot show whether the bands are too narrow."
    others = f"{changes} Of the others, {coverage:.0%} are in the 95% band"
    return (
        f"{others}. {narrow}" if coverage < _LEAST_COVERAGE else f"{others}, so they do not show it to be too narrow."
    )


def backtest_table(scores: Mapping[str, Scores]) -> Table:
    rows = [
        [ahead, str(s.steps), str(s.forecasts), number(s.relative_wis), f"{s.coverage_50:.0%}", f"{s.coverage_95:.0%}"]
        for ahead, s in scores.items()
    ]
    remarks = ["A relative WIS under 1 beats persistence, which repeats the last period. Lower is better."]
    if lost := [ahead for ahead, s in scores.items() if s.relative_wis is None or not s.relative_wis < 1]:
        remarks.append(f"The model does not beat it {', '.join(lost)} period(s) ahead: do not trust advice that far.")
    remarks += [_coverage_remark(ahead, s) for ahead, s in scores.items() if s.coverage_95 < _LEAST_COVERAGE]
    if min(s.forecasts for s in scores.values()) < _FEW_FORECASTS:
        remarks.append("So few forecasts say little.")
    header = ["periods ahead", "steps", "forecasts", "relative WIS", "in the 50% band", "in the 95% band"]
    return Table("Forecasts from each past date", header, rows, remarks)
