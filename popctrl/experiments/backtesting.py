"""The work of `popctrl backtest`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

from popctrl.data.backtest import Backtest
from popctrl.data.records import Records
from popctrl.data.scores import LEVELS
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.signals import StopSignals
from popctrl.reporting.terminal import Advance
from popctrl.storage.files import write_csv
from popctrl.storage.summary import Scores


@dataclass(frozen=True)
class Backtester:
    job: Job
    backtest: Callable[..., Backtest]
    records: Records
    figures: bool

    def __call__(self, advance: Advance, signals: StopSignals) -> Pictures:
        found = self.backtest(progress=advance)
        levels = [f"{kind}q{level:g}" for kind in ("", "baseline_") for level in LEVELS]
        header = ["made", "until", "ahead", "series", "observed", *levels]
        write_csv(self.job.folder / "forecasts.csv", header, self._rows(found))
        self.job.summary.backtest = {
            str(ahead): Scores(
                scores["relative_wis"],
                scores["coverage_50"],
                scores["coverage_95"],
                int(scores["forecasts"]),
                ahead * found.period,
            )
            for ahead, scores in found.scores.items()
            if scores["forecasts"]
        }
        if not self.figures:
            return {}
        from popctrl.reporting.data_figures import backtest_figure

        return {"backtest": backtest_figure(found, self.records)}

    def _rows(self, found: Backtest) -> Iterator[list[object]]:
        times = [self.records.times[row] for row in found.rows]
        for ahead, forecasts in found.forecasts.items():
            numbers = torch.cat([found.observed.unsqueeze(0), forecasts, found.baselines[ahead]])
            for period, series in forecasts[0].isfinite().nonzero().tolist():
                cells = ("" if math.isnan(cell) else f"{cell:.10g}" for cell in numbers[:, period, series].tolist())
                yield [times[period - ahead], times[period], ahead, found.titles[series], *cells]
