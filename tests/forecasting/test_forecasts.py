"""Tables through an estimator: advice with bands, backtests, and replays with drift."""

from functools import partial

import numpy as np
import pandas
import pytest
import torch
from support import close, published, rows, summary, tensor

import popctrl
from popctrl.forecasting.scores import LEVELS, interval_score, persistence

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
PEOPLE, SIR = 1_000_000, popctrl.SIR(0.2, 0.1, 0)
MODEL = "dynamics.beta=0.2 dynamics.theta=0.1 dynamics.xi=0"
READ = f"{MODEL} data.path=a.csv data.new={{I:cases}} data.population={PEOPLE} observation.reporting=0.5"
SEIR = "dynamics=seir dynamics.parameters={beta:0.5,sigma:0.33333,theta:0.2,xi:0.0055556} observation.reporting=0.4"
ITALY, WORLD = "dpc-covid19-ita-andamento-nazionale.csv", "worldwide-aggregate.csv"


def waves(days, measures=0.0, weekdays=False):
    """A table of a daily SIR whose beta swings, with its states and its beta."""
    beta, prevention = 0.16 * np.exp(0.35 * np.cos(np.arange(days + 1) / 15)), np.resize(measures, days)
    rng, states, cases = np.random.default_rng(0), [np.array([PEOPLE - 300, 300, 0])], []
    for day in range(days):
        s, i, _ = states[-1]
        new, healed = rng.binomial(s, beta[day] * (1 - prevention[day]) * i / PEOPLE), rng.binomial(i, 0.1)
        states.append(states[-1] + [-new, new - healed, healed])
        cases.append(rng.binomial(new, 0.5 * ([1.3, 1.2, 1.1, 1.1, 1.1, 0.7, 0.5][day % 7] if weekdays else 1)))
    columns = {"date": pandas.date_range("2024-01-01", periods=days), "cases": cases, "measures": prevention}
    return pandas.DataFrame(columns), np.array(states) / PEOPLE, beta


def read(table, **options):
    return popctrl.read_records(SIR, table, new={"I": "cases"}, population=PEOPLE, **options)


def test_advice_has_dates_bands_and_chances(cli):
    table, states, beta = waves(98, weekdays=True)
    table.to_csv("a.csv")
    limits = "limits.hold=7 limits.ceiling.I=0.12 limits.risk=0.1 cost=formula cost.running=prevention^2"
    said = cli(f"advise {READ} {limits} horizon=28 hydra.run.dir=advice").out
    assert "read as the totals of weeks" in said and "cannot show the effect of prevention" in said
    assert "Doing nothing is expected to cost less than the advice, but its chance of passing the ceiling on I" in said
    stored = summary("advice")
    advice, courses = stored["advice"], stored["policies"]
    known = advice["now_bands"] | advice["parameter_bands"]
    for name, truth in {
        "I": states[-1, 1],
        "beta": beta[-1],
        "reproduction number": 10 * beta[-1] * states[-1, 0],
    }.items():
        assert 0.5 * truth < known[name][0] < truth < known[name][-1] < 1.6 * truth
    assert 0.02 < courses["advised"]["passing"]["I"] <= 0.1 < 0.5 < courses["doing_nothing"]["passing"]["I"]
    assert [row["after"] for row in rows("advice/plan.csv")] == ["2024-04-07", "2024-04-14", "2024-04-21", "2024-04-28"]
    last = {row["course"]: row for row in rows("advice/bands.csv") if row["quantity"] == "I"}
    assert last["so_far"]["time"] == "2024-04-07" and last["advised"]["time"] == "2024-05-04"
    cli("report advice")
    assert open("advice/report.html", encoding="utf-8").read().count("data:image/png") == 2  # noqa: SIM115
    assert list(popctrl.load_run("advice").trajectories) == ["advised", "doing_nothing"]


@pytest.mark.parametrize("reading", ["data.new={I:cases} observation.reporting=0.5", "data.columns={I:ill}"])
def test_advice_says_when_todays_measures_cost_less(reading, cli):
    table, states, _ = waves(30, [0.1] * 15 + [0.3] * 15)
    table.assign(ill=(PEOPLE * states[1:, 1]).round()).to_csv("a.csv")
    line = f"advise {MODEL} {reading} data.path=a.csv data.population={PEOPLE} data.controls={{prevention:measures}}"
    said = cli(f"{line} cost=formula cost.running=(prevention-0.3)^2 policy=full_prevention horizon=5").out
    assert "Keeping today's measures is expected to cost less than the advice." in said and "never varied" not in said
    assert "expected to cost less" not in cli(f"{line} cost=formula cost.running=contact^2 horizon=5 figures=false").out


def test_the_chance_of_passing_is_that_of_the_truth():
    """With one doubt and no noise, I passes the ceiling just when beta is above a value that bisection finds."""
    from scipy.optimize import brentq
    from scipy.stats import norm

    start, idle = tensor([0.99, 0.01, 0]), tensor([[0, 1]] * 20)
    table = pandas.DataFrame({"t": [0, 1], "R": [0, 0.001], "I": [0.01, np.nan]})
    records = popctrl.read_records(SIR, table, {"I": "I", "R": "R"}, unit="shares")

    class Sure(popctrl.KalmanFilter):
        def reset(self, start, doubt=None):
            super().reset(start)

    estimator = partial(Sure, unknown={"beta": 0.2}, noise=0, shocks=0, members=4000)
    limits, cost = popctrl.Limits(SIR, ceiling={"I": 0.1}), popctrl.FormulaCost(SIR, "0")
    advice = popctrl.advise(SIR, records, cost, 20, limits=limits, estimator=estimator)
    critical = brentq(
        lambda beta: float(popctrl.roll_out(popctrl.SIR(beta, 0.1, 0), start, idle).amax(0)[1]) - 0.1, 0.1, 1
    )
    close(advice.prospects["doing_nothing"].passing["I"], norm.sf(np.log(critical / 0.2) / 0.2), 0.02)


def test_the_score_is_the_weighted_interval_score():
    forecast, truth = tensor([1, 2, 3, 4, 6, 8, 11]), 9.0
    intervals = [
        alpha / 2 * (high - low + 2 / alpha * (max(low - truth, 0) + max(truth - high, 0)))
        for alpha, low, high in ((0.05, 1, 11), (0.2, 2, 8), (0.5, 3, 6))
    ]
    close(interval_score(forecast, tensor(truth)), (abs(truth - 4) / 2 + sum(intervals)) / 3.5, 1e-12)
    close(persistence(tensor([[0], [1], [4]]), 1)[:, 0], 4 + np.quantile([-3, -1, 1, 3], LEVELS), 1e-12)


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
        popctrl.backtest(SIR, read(rows, step="1d"), observation=popctrl.Reports(0.5)) for rows in (table, weekly)
    )
    close(by_week.observed, by_day.observed, 1e-6)
    close(by_week.forecasts[1][3, 10:], by_day.forecasts[1][3, 10:], 0, 0.05)
    levels = popctrl.read_records(SIR, table.assign(ill=PEOPLE * states[1:, 1]), {"I": "ill"}, population=PEOPLE)
    assert popctrl.backtest(SIR, levels).scores[1]["relative_wis"] < 0.5


def test_a_replay_puts_the_misfit_into_the_parameter(cli):
    table, states, beta = waves(126, [0] * 60 + [0.2] * 66)
    table.to_csv("a.csv")
    line = f"{READ} disturbance=observed data.controls={{prevention:measures}} estimator.drift=[beta] policy=idle"
    assert "The replay has no shocks" in cli(f"{line} comparators=[] figures=false hydra.run.dir=run").out
    runs = popctrl.load_run("run").trajectories
    close(runs["recorded"].states[0, 30:, 1], states[30:, 1], 0, 0.08)
    for run in runs.values():
        assert not run.gamma.any() and run.states[0, :, 2].diff().min() >= 0 >= run.states[0, :, 0].diff().max()
    records = read(table, controls={"prevention": "measures"})
    model = popctrl.ObservedDrift(SIR, records, ["beta"], popctrl.Reports(0.5)).dynamics
    close(popctrl.dynamics.schedules.schedules(model, 30, 90)["beta"], beta[29:119], 0, 0.08)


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


@pytest.mark.slow
def test_italys_file_goes_to_dated_advice(cli):
    line = f"advise {SEIR} data.new={{I:nuovi_positivi}} data.population=59.6e6 limits.hold=7 limits.ceiling.I=0.01"
    cli(f"{line} limits.risk=0.05 hydra.run.dir=advice", f"data.path={published(ITALY)}")
    advice = summary("advice")["advice"]
    low, *_, high = advice["parameter_bands"]["reproduction number"]
    assert advice["plan"][1]["after"] == "2025-01-15" and 0.5 < low < 1 < high < 2
    assert torch.tensor(advice["now_bands"]["I"]).diff().min() > 0
