"""The work of `popctrl backtest`."""

from collections.abc import Callable
from dataclasses import dataclass

from popctrl.experiments.backtest_results import BacktestResults
from popctrl.experiments.job import Job, Pictures
from popctrl.experiments.signals import StopSignals
from popctrl.forecasting.backtest import Backtest
from popctrl.reporting.terminal import Advance


@dataclass(frozen=True)
class Backtester:
    job: Job
    backtest: Callable[..., Backtest]
    figures: bool

    def __call__(self, advance: Advance, signals: StopSignals) -> Pictures:
        found = BacktestResults(self.backtest(progress=advance))
        found.sheets()["forecasts"].write(self.job.folder / "forecasts.csv")
        self.job.summary.backtest = found.scores()
        return found.pictures() if self.figures else {}
