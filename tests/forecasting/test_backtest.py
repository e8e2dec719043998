"""Forecasts from past dates, and their scores."""

import numpy as np
import pytest
from sample_waves import ITALY, PEOPLE, READ, SEIR, SIR, WORLD, read_waves, waves
from support import close, published, rows, summary, tensor

import popctrl
from popctrl.forecasting.backtests.scores import LEVELS, interval_score, persistence

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def test_the_score_is_the_weighted_interval_score():
    forecast, truth = tensor([1, 2, 3, 4, 6, 8, 11]), 9.0
    intervals = [
        alpha / 2 * (high - low + 2 / alpha * (max(low - truth, 0) + max(truth - high, 0)))
        for alpha, low, high in ((0.05, 1, 11), (0.2, 2, 8), (0.5, 3, 6))
    ]
    close(interval_score(forecast, tensor(truth)), (abs(truth - 4) / 2 + sum(intervals)) / 3.5, 1e-12)
    close(persistence(tensor([[0], [1], [4]]), 1)[:, 0], 4 + np.quantile([-3, -1, 1, 3], LEVELS), 1e-12)


@pytest.mark.slow
def test_a_backtest_beats_persistence_on_waves(cli):
    table = waves(182, weekdays=True)[0]
    table.to_csv("a.csv")
    assert "do not trust" not in cli(f"backtest {READ} backtest.first=5 backtest.ahead=[1,3] hydra.run.dir=test").out
    scores, first = summary("test")["backtest"], rows("test/forecasts.csv")[0]
    assert list(scores) == ["1", "3"] and scores["1"]["forecasts"] == 21
    assert scores["1"]["relative_wis"] < 0.6 and scores["1"]["coverage_95"] > 0.85
    assert (first["made"], first["until"]) == ("2024-02-04", "2024-02-11")
    assert (int(first["observed"]), int(first["baseline_q0.5"])) == (table.cases[35:42].sum(), table.cases[28:35].sum())
    cli(f"backtest -m {READ} data.end=2024-03-31 estimator.drift=[],[beta] figures=false hydra.sweep.dir=sweep")
    assert len({row["relative_wis.1"] for row in rows("sweep/results.csv")}) == 2


@pytest.mark.parametrize("delay", [0, 3.5])
def test_no_forecast_sees_a_later_row(delay, cli):
    table = waves(70, [0, 0, 0.2])[0]
    table.loc[41, "cases"] += 900
    other = table.copy()
    other.loc[42:, "measures"], other.loc[42:, "cases"] = 0.9, 5000
    other.loc[42, "cases"], other.loc[45:47, "cases"] = -700, np.nan  # the first takes back the day before
    made = []
    for name, version in {"one": table, "other": other}.items():
        version.to_csv("a.csv")
        more = f"observation.delay={delay} data.controls={{prevention:measures}} backtest.first=3 figures=false"
        cli(f"backtest {READ} {more} hydra.run.dir={name}")
        made.append({(row.pop("made"), row["ahead"]): row | {"observed": 0} for row in rows(f"{name}/forecasts.csv")})
    assert ("2024-02-11", "2") in made[0]
    for key, forecast in made[0].items():
        assert (forecast == made[1][key]) == (key[0] <= "2024-02-11")


def test_weekly_rows_and_levels_are_backtested_too():
    table, states, _ = waves(140)
    weekly = table.resample("W", on="date").cases.sum().reset_index()
    by_day, by_week = (
        popctrl.backtest(SIR, read_waves(rows, step="1d"), observation=popctrl.Reports(0.5)) for rows in (table, weekly)
    )
    close(by_week.observed, by_day.observed, 1e-6)
    close(by_week.forecasts[1][3, 10:], by_day.forecasts[1][3, 10:], 0, 0.05)
    levels = popctrl.read_records(SIR, table.assign(ill=PEOPLE * states[1:, 1]), {"I": "ill"}, population=PEOPLE)
    assert popctrl.backtest(SIR, levels).scores[1]["relative_wis"] < 0.5


def published_scores(cli, name, reading):
    people = 7.8e9 if name == WORLD else 59.6e6
    cli(
        f"backtest {SEIR} {reading} data.population={people} figures=false hydra.run.dir=b",
        f"data.path={published(name)}",
    )
    return summary("b")["backtest"]["1"]


@pytest.mark.parametrize(
    ("name", "reading", "most"),
    [
        (ITALY, "data.new={I:nuovi_positivi} data.start=2020-08-03 data.end=2021-11-28", 0.65),
        (WORLD, "data.cumulative={I:Confirmed} data.start=2020-03-30 data.end=2021-11-28", 0.9),
        (ITALY, "data.new={I:nuovi_positivi} data.start=2021-11-29", 1),
        (ITALY, "data.cumulative={I:deceduti} data.start=2020-08-03 data.end=2021-11-28", 1),
        (WORLD, "data.cumulative={I:Deaths} data.start=2020-03-30 data.end=2021-11-28", 1),
    ],
    ids=["Italy", "world", "Italy later", "Italy's deaths", "world's deaths"],
)
@pytest.mark.slow
def test_backtests_of_published_series(name, reading, most, cli):
    scores = published_scores(cli, name, reading)
    assert scores["relative_wis"] < most and 0.88 <= scores["coverage_95"] <= 0.99
