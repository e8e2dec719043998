"""Shows a result in Python as the tables of its report, a figure and DataFrames. `core.display` calls this."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from popctrl.core import validate
from popctrl.experiments.job import Pictures
from popctrl.experiments.results.advice import AdviceResults
from popctrl.experiments.results.backtest import BacktestResults
from popctrl.experiments.results.fit import FitResults
from popctrl.fitting.result import Fit
from popctrl.forecasting.advice.courses import Advice
from popctrl.forecasting.backtests.backtest import Backtest
from popctrl.reporting import page, terminal
from popctrl.reporting.advice.first_screen import FirstScreen
from popctrl.reporting.tables.backtest import backtest_table
from popctrl.reporting.tables.cells import Table
from popctrl.reporting.tables.fit import fit_table
from popctrl.reporting.tables.summary import results_tables, summary_tables
from popctrl.storage.run import Run, run_sheets
from popctrl.storage.sheets import Sheet
from popctrl.storage.summary import summary_in

if TYPE_CHECKING:
    from pandas import DataFrame


class _View(NamedTuple):
    tables: Sequence[Table]
    pictures: Callable[[], Pictures]
    sheets: Callable[[], Mapping[str, Sheet]]


def _view(result: object) -> _View:
    if isinstance(result, Fit):
        fit = FitResults(result)
        return _View([fit_table(fit.estimates())], fit.pictures, fit.sheets)
    if isinstance(result, Advice):
        advice = AdviceResults(result)
        results = advice.results()
        return _View([*FirstScreen.of(results).tables(), *results_tables(results)], advice.pictures, advice.sheets)
    if isinstance(result, Backtest):
        backtest = BacktestResults(result)
        return _View([backtest_table(backtest.scores())], backtest.pictures, backtest.sheets)
    assert isinstance(result, Run)
    if "kind" in result.summary:
        summary = summary_in(result.summary)
        summary.results = summary.results and result.results  # which have the replicates' totals in any case
        tables = summary_tables(summary)
    else:  # a run from `Experiment.play` has only results
        tables = results_tables(result.results)
    return _View(tables, lambda: _run_pictures(result), lambda: run_sheets(result))


def _run_pictures(run: Run) -> Pictures:
    """Draw an overview of a run. For the folder of a fit, advice or a backtest, return its stored figures."""
    if run.trajectories and run.results.figures is not None:
        from popctrl.reporting.figures.run import overview

        return {"overview": overview(run)}
    return {} if run.folder is None else page.stored_figures(run.folder)


def as_html(result: object) -> str:
    view = _view(result)
    return page.fragment(view.tables, view.pictures())


def as_text(result: object) -> str:
    return terminal.as_text(_view(result).tables)


def as_frame(result: object, table: str | None) -> "DataFrame":
    sheets = _view(result).sheets()
    return sheets[next(iter(sheets)) if table is None else validate.choice("table", table, sheets)].as_frame()
