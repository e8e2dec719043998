"""Converts a `Backtest` into the scores of `summary.json`, into tables and into a figure."""

from collections.abc import Iterator

import torch
from msgspec.structs import astuple

from popctrl.experiments.job import Pictures
from popctrl.forecasting.backtests.backtest import Backtest
from popctrl.forecasting.backtests.scores import LEVELS
from popctrl.storage.results.backtest import Scores
from popctrl.storage.sheets import Sheet

_DIGITS = 10


def _rounded(value: float) -> float:
    """Round to ten digits, so that a count which was converted to a share and back is whole again."""
    value = float(f"{value:.{_DIGITS}g}")
    return int(value) if value.is_integer() and abs(value) < 10**_DIGITS else value


class BacktestResults:
    def __init__(self, backtest: Backtest) -> None:
        self._backtest = backtest

    def scores(self) -> dict[str, Scores]:
        """Return the scores by the number of periods ahead, for each number that has any forecast."""
        found = {}
        for ahead, scores in self._backtest.scores.items():
            if count := int(scores["forecasts"]):
                measures = scores["relative_wis"], scores["coverage_50"], scores["coverage_95"]
                spanning = int(scores["spanning_changes"])
                unchanged = scores["coverage_95_unchanged"] if spanning < count else None
                found[str(ahead)] = Scores(*measures, count, ahead * self._backtest.period, spanning, unchanged)
        return found

    def sheets(self) -> dict[str, Sheet]:
        levels = [f"{kind}q{level:g}" for kind in ("", "baseline_") for level in LEVELS]
        scored = ([int(ahead), *astuple(scores)] for ahead, scores in self.scores().items())
        return {
            "scores": Sheet(["ahead", *Scores.__struct_fields__], scored),
            "forecasts": Sheet(["made", "until", "ahead", "series", "observed", *levels], self._forecast_rows()),
        }

    def pictures(self) -> Pictures:
        from popctrl.reporting.figures.records import backtest_figure

        return {"backtest": backtest_figure(self._backtest)}

    def _forecast_rows(self) -> Iterator[list[object]]:
        found = self._backtest
        times = [found.records.times[row] for row in found.rows]
        for ahead, forecasts in found.forecasts.items():
            numbers = torch.cat([found.observed.unsqueeze(0), forecasts, found.baselines[ahead]])
            for period, series in forecasts[0].isfinite().nonzero().tolist():
                cells = map(_rounded, numbers[:, period, series].tolist())
                yield [times[period - ahead], times[period], ahead, found.titles[series], *cells]
