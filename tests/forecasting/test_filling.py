"""Advice, fits, replays and backtests on counts that are still filling."""

from functools import partial

import numpy as np
import pytest
import torch
from sample_filling import PEOPLE, REPORTING, by_age, epidemic, model, newest, read, versions
from scipy import optimize, stats
from support import close, summary, tensor

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.forecasting.advice.filtered_estimates import filter_records
from popctrl.forecasting.advice.hub import HUB_LEVELS

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
SHARES = [0.1, 0.5, 0.9]
QUICK = partial(popctrl.KalmanFilter, drift=["beta"], drift_size=0.02, noise=0, shocks=0, members=100)


def simulated(seed=0, days=28, shares=SHARES, gap=1, revision=0.0):
    rng = np.random.default_rng(seed)
    ill, cases = epidemic(rng, days)
    return ill, by_age(rng, cases.reshape(-1, gap).sum(1), shares, revision)


def seen(**settings):
    return popctrl.Reports(REPORTING, **settings)


def test_the_filter_weighs_a_count_by_what_is_in_of_it():
    """A constant level with a lognormal prior: the posterior variance is that of two independent measurements."""
    still = popctrl.SIR(0, 0, 0)

    def sd(**known):
        estimator = popctrl.KalmanFilter(
            still, popctrl.Reports(0.5, levels=["I"]), PEOPLE, {"I": 0.1}, noise=0, shocks=0, outliers=0
        )
        estimator.reset(tensor([[0.999, 0.001, 0]]))
        estimator.update(tensor([[0.0, 1]]), popctrl.Report(tensor([[0.0005]]), **known))
        return float(estimator().states[0, :, 1].log().std())

    for share, revision in [(1, 0), (0.1, 0), (0.1, 0.2)]:
        variance = (1 - 0.5 * share) / (500 * share) + revision**2
        found = sd(completeness=tensor([share]), log_sd=tensor([revision]))
        assert found == pytest.approx((1 / variance + 1 / 0.1**2) ** -0.5, rel=0.02)


def test_advice_is_not_misled_and_the_warning_names_the_way_out():
    (ill, filled), sir = simulated(), model()
    advise = partial(popctrl.advise, sir, cost=popctrl.InfectionCost(sir), horizon=2, estimator=QUICK)
    with taking_notes(said := []):
        advise(read(newest(filled)), observation=seen())
    assert any("observation.completeness=" in note.text and "data.as_of" in note.text for note in said)
    for table, reports in [(newest(filled), seen(completeness=SHARES)), (versions(filled, first=15), seen())]:
        with taking_notes(said := []):
            advice = advise(read(table), observation=reports)
        assert float(advice.retrospect.states[2, -1, 1]) == pytest.approx(ill[-1], rel=0.06)
        assert not any("may be incomplete" in note.text for note in said)
        assert bool(advice.observed[0].is_incomplete[-1]) and not advice.observed[0].is_incomplete[0]


def test_a_fit_maximises_the_likelihood_of_the_parts_that_are_in():
    (_, filled), start = simulated(1), [0.999, 0.001, 0]
    records, reports = read(newest(filled)), seen(completeness=SHARES, revision=[0.5, 0.2], dispersion=0.01)
    found = popctrl.fit(
        model(), records, ["beta"], likelihood="negative_binomial", observation=reports, initial_state=start
    )
    shares, size = np.r_[[1] * 25, SHARES[::-1]], 1 / (0.01 + np.r_[[0] * 26, 0.2, 0.5] ** 2)

    def loss(beta):
        new = -popctrl.roll_out(model(float(beta)), tensor(start), records.controls[:-1])[:, 0].diff().numpy()
        mean = PEOPLE * REPORTING * shares * new
        return -stats.nbinom.logpmf(newest(filled).cases, size, size / (size + mean)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 0.3), options={"xatol": 1e-10}).x
    assert float(found.parameters["beta"]) == pytest.approx(best, rel=1e-6)
    assert found.observation.completeness == SHARES


def test_replays_complete_the_counts():
    ill, filled = simulated(2)
    replay = popctrl.ObservedDrift(model(), read(newest(filled)), ["beta"], seen(completeness=SHARES))
    assert float(replay.states[-1, 1]) == pytest.approx(ill[-1], rel=0.1)
    levels = popctrl.read_records(model(), newest(np.outer([1000] * 4, [0.5, 1])), {"I": "cases"}, population=1e4)
    with pytest.warns(popctrl.PopctrlWarning, match="divided by their completeness"):
        shocks = popctrl.ObservedDisturbance(model(), levels, observation=popctrl.Reports(completeness=[0.5]))
    close(shocks.states[:, 1], [0.1] * 4, 1e-15)


def weekly_backtest(table):
    with taking_notes(said := []):
        found = popctrl.backtest(model(), read(table), observation=seen(), estimator=QUICK, first=4, ahead=1)
    return found, " ".join(note.text for note in said)


def test_a_backtest_forecasts_from_what_was_known_and_scores_against_the_final_counts():
    filled = simulated(3, 63, [0.5, 0.9], 7, 0.2)[1]
    table = versions(filled, 7)
    found, said = weekly_backtest(table)
    assert "flatters" not in said and "from 5 versions" in said
    close(found.observed[:7, 0], filled[:7, -1], 1e-6)
    assert found.observed[7:].isnan().all() and found.scores[1]["forecasts"] == 3
    # The sixth week's version is the last that the forecast of the seventh week may read.
    then = table.as_of.unique()[5]
    altered = weekly_backtest(table.assign(cases=table.cases * (1 + 0.03 * (table.as_of > then))))[0]
    assert altered.forecasts[1][:, 4:7].equal(found.forecasts[1][:, 4:7])
    assert not altered.forecasts[1][:, 7].allclose(found.forecasts[1][:, 7])
    sir = model()
    advice = popctrl.advise(
        sir, read(table, known_on=str(then.date())), popctrl.InfectionCost(sir), 1, observation=seen(), estimator=QUICK
    )
    levels = [HUB_LEVELS.index(level) for level in (0.025, 0.5, 0.975)]
    close(advice.forecast.quantiles[levels, 0, 0], found.forecasts[1][[0, 3, 6], 6, 0], 0, 0.01)


def test_a_backtest_without_versions_says_that_it_is_flattered():
    assert "that flatters the scores" in weekly_backtest(newest(simulated(3, 42, [0.999], 7)[1], 7))[1]


def test_what_was_learnt_is_shown_and_stored(cli):
    versions(simulated(4)[1], first=15).to_csv("cases.csv", index=False)
    table = f"data.path=cases.csv data.time=date data.as_of=as_of data.new={{I:cases}} data.population={PEOPLE}"
    said = cli(f"fit {table} dynamics.theta=0.125 fit.parameters=[beta] figures=false hydra.run.dir=run")
    stored = summary("run")["completeness"]["new I"]
    close(stored["shares"], SHARES, 0.03)
    assert len(stored["revision"]) == 3 and stored["revisions"] >= 12
    assert "By the table's versions" in said.out + said.err


@pytest.mark.slow
@pytest.mark.parametrize("is_learnt", [False, True])
@torch.no_grad()
def test_the_band_of_today_holds_the_truth(is_learnt):
    ratios, covered = [], []
    for seed in range(20):
        ill, filled = simulated(seed, 42, [0.5, 0.9], 7, 0.3)
        table, reports = (
            (versions(filled, 7), seen())
            if is_learnt
            else (newest(filled, 7), seen(completeness=[0.5, 0.9], revision=[0.15, 0.03]))
        )
        low, _, median, _, high = filter_records(model(), read(table), reports, QUICK, int).states[:, -1, 1].tolist()
        ratios.append(median / ill[-1])
        covered.append(low <= ill[-1] <= high)
    assert np.abs(np.array(ratios) - 1).mean() < 0.1 and sum(covered) >= 17
