"""Fits to counts of new cases (incidence), with their reporting share, delay and dispersion."""

import gzip

import numpy as np
import pandas as pd
import pytest
from sample_epidemics import START, dated, epidemic, estimates, fitted, noisy, records_of, weekly
from sample_tables import notes_of
from scipy import optimize, stats
from support import close

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


@pytest.mark.parametrize("likelihood", ["least_squares", "poisson", "negative_binomial"])
def test_exact_weekly_reports_give_the_truth_and_the_start(likelihood):
    found = fitted(dated(7, cases=0.3 * weekly(epidemic()[1])), options={"likelihood": likelihood})
    close(estimates(found)[:2], [0.22, 0.3], 1e-6)
    close(found.states[0], START, 1e-8)
    assert found.misfit is None


def test_estimates_and_errors_are_those_of_a_generic_maximum_likelihood():
    counts = noisy(0.3 * weekly(epidemic()[1]), 0)

    def means(point):
        return point[1] * weekly(epidemic(beta=point[0])[1])

    def loss(point):
        return -stats.nbinom.logpmf(counts, 20, 1 / (1 + 0.05 * means(point))).sum()

    best = optimize.minimize(loss, [0.2, 0.25], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-12}).x
    found = fitted(
        dated(7, cases=counts), options={"initial_state": START, "observation": popctrl.Reports(dispersion=0.05)}
    )
    close(estimates(found), best, 1e-6)
    slopes = optimize.approx_fprime(best, means, 1e-8)
    information = slopes.T / (means(best) + 0.05 * means(best) ** 2) @ slopes
    close(list(found.standard_errors.values()), np.diag(np.linalg.inv(information)) ** 0.5, 0, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("start", "draws"), [(None, 100), (START, 300)], ids=["estimated start", "known start"])
def test_intervals_cover_the_truth_and_a_right_model_is_seldom_rejected(start, draws):
    truth, covered, rejected = {"beta": 0.22, "reporting": 0.3, "dispersion": 0.05}, [], 0
    for seed in range(draws):
        found = fitted(dated(7, cases=noisy(0.3 * weekly(epidemic()[1]), seed)), options={"initial_state": start})
        rejected += found.misfit is not None
        ends = found.intervals or dict.fromkeys(truth, (0, 0))
        covered.append([bool(ends[name][0] <= value <= ends[name][1]) for name, value in truth.items()])
    assert all(0.88 <= share <= 0.99 for share in np.mean(covered, 0)) and rejected <= 0.03 * draws


@pytest.mark.parametrize("delay", [3, 4.5])
def test_a_delay_is_fitted_and_the_counts_before_the_start_are_left_out(delay):
    late = np.interp(np.arange(140) - delay, np.arange(140), epidemic()[1], left=0)
    names, options = ["beta", "reporting", "delay"], {"initial_state": START, "likelihood": "poisson"}
    found, said = notes_of(fitted, dated(cases=0.3 * late), names, options=options)
    close(estimates(found), [0.22, 0.3, delay], 1e-5)
    assert "report on the time before the start" in said


def test_each_series_may_have_its_own_share():
    states, infections = epidemic()
    table = dated(cases=0.3 * infections, dead=0.01 * states[1:, 2])
    options = {"observation": popctrl.Reports({"I": 0.5, "R": 0.5}), "likelihood": "poisson"}
    found = fitted(table, options=options, new={"I": "cases"}, cumulative={"R": "dead"})
    assert found.observation.reporting == pytest.approx({"I": 0.3, "R": 0.01}, rel=1e-6)


def test_one_set_of_counts_in_any_shape_gives_one_fit(tmp_path):
    def numbers(table, **reading):
        """Everything that a fit computes from. Its search is seeded, so equal numbers give equal estimates."""
        records = records_of(table, **reading)
        arrays = [records.values, records.totals, records.controls, records.arrivals.values, records.arrivals.spans]
        return [array.nan_to_num(-1).tolist() for array in arrays], records.spans, records.step, records.are_counts

    counts = noisy(0.3 * epidemic(84)[1], 1)
    daily, summed = dated(cases=counts), dated(7, cases=weekly(counts))
    long = pd.concat([daily.assign(kind="cases"), daily.assign(kind="tests", cases=7)]).rename(columns={"cases": "n"})
    daily.set_index("date").T.to_csv(tmp_path / "wide.csv")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(daily.to_csv(index=False).encode()))
    total = {"cumulative": {"I": "total"}}
    by_day = [
        numbers(long, pivot={"names": "kind", "values": "n"}),
        numbers(tmp_path / "wide.csv"),
        numbers(tmp_path / "a.csv.gz"),
        numbers(dated(total=counts.cumsum()), **total),
    ]
    by_week = [
        numbers(dated(7, total=weekly(counts).cumsum()), **total),
        numbers(pd.DataFrame({"week": [f"2024-W{k + 1:02}" for k in range(12)], "cases": weekly(counts)})),
        numbers(dated(total=pd.Series(counts.cumsum()).where(np.arange(84) % 7 == 6)).dropna(), **total),
    ]
    for expected, others in ((numbers(daily), by_day), (numbers(summed), by_week)):
        assert others == [expected] * len(others)
    later = {"start": "2024-01-20"}
    assert numbers(dated(total=counts.cumsum()), **total, **later) == numbers(daily, **later)
    assert numbers(daily, step="1w") == numbers(summed, step=None)
    assert estimates(fitted(daily, step="1w")) == estimates(fitted(summed, step=None))


def test_equations_with_a_season_are_fitted_to_new_cases():
    infections = epidemic(beta=0.22 * (1 + 0.3 * np.cos(np.arange(140) / 20)))[1]
    model = popctrl.Equations(
        {"S": 0.99, "I": 0.01, "R": 0},
        {"u": [0, 1]},
        {"S": "-force * S", "I": "force * S - 0.1 * I", "R": "0.1 * I"},
        {"beta": 0.3, "swing": 0.1},
        definitions={"force": "beta * (1 - u) * (1 + swing * cos(time / 20)) * I"},
    )
    found = fitted(dated(7, cases=weekly(infections)), ["beta", "swing"], model, {"likelihood": "poisson"})
    close(estimates(found), [0.22, 0.3], 1e-6)
