"""Fits to counts of new cases, and to columns that are not what they seem."""

import gzip
import re
import warnings
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from support import close, rows, summary, tensor, write

import popctrl
from popctrl.reporting import terminal

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")

PEOPLE, START, GUESS = 200_000, [0.9995, 0.0005, 0], popctrl.SIR(0.5, 0.1, 0)
FIRST = date(2024, 1, 1)


def epidemic(days=140, beta=0.22, theta=0.1):
    """The states, and each day's infections. This owes nothing to popctrl."""
    (s, i, r), states, infections = START, [START], []
    for rate in np.broadcast_to(beta, days):
        infections.append(rate * s * i)
        s, i, r = s - infections[-1], i + infections[-1] - theta * i, r + theta * i
        states.append([s, i, r])
    return PEOPLE * np.array(states), PEOPLE * np.array(infections)


def noisy(means, seed, dispersion=0.05):
    return np.random.default_rng(seed).negative_binomial(1 / dispersion, 1 / (1 + dispersion * means))


def weekly(daily):
    return daily.reshape(-1, 7).sum(1)


def dated(every=1, **columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"date": [FIRST + timedelta(every * (k + 1) - 1) for k in range(count)], **columns})


def fitted(table, names=("beta", "reporting"), model=GUESS, options=None, **reading):
    counted = {} if {"columns", "cumulative"} & set(reading) else {"new": {"I": "cases"}}
    records = popctrl.read_records(model, table, **{"population": PEOPLE, "step": "1d"} | counted | reading)
    return popctrl.fit(model, records, list(names), **{"likelihood": "negative_binomial"} | (options or {}))


def estimates(found):
    return [float(value) for value in found.parameters.values()]


def notes_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, "\n".join(str(warning.message) for warning in caught)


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
    counts = noisy(0.3 * epidemic(84)[1], 1)
    daily, summed = dated(cases=counts), dated(7, cases=weekly(counts))
    long = pd.concat([daily.assign(kind="cases"), daily.assign(kind="tests", cases=7)]).rename(columns={"cases": "n"})
    daily.set_index("date").T.to_csv(tmp_path / "wide.csv")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(daily.to_csv(index=False).encode()))
    total = {"cumulative": {"I": "total"}}
    by_day = [
        fitted(long, pivot={"names": "kind", "values": "n"}),
        fitted(tmp_path / "wide.csv"),
        fitted(tmp_path / "a.csv.gz"),
        fitted(dated(total=counts.cumsum()), **total),
    ]
    by_week = [
        fitted(dated(7, total=weekly(counts).cumsum()), **total),
        fitted(pd.DataFrame({"week": [f"2024-W{k + 1:02}" for k in range(12)], "cases": weekly(counts)})),
        fitted(dated(total=pd.Series(counts.cumsum()).where(np.arange(84) % 7 == 6)).dropna(), **total),
    ]
    for expected, others in ((fitted(daily), by_day), (fitted(summed), by_week)):
        assert [estimates(found) for found in others] == [estimates(expected)] * len(others)
    assert estimates(fitted(daily, step="1w")) == estimates(fitted(summed, step=None))
    later = {"start": "2024-01-20"}
    assert estimates(fitted(dated(total=counts.cumsum()), **total, **later)) == estimates(fitted(daily, **later))


def counts_in(values, role):
    records, said = notes_of(popctrl.read_records, GUESS, dated(n=values), population=PEOPLE, **{role: {"I": "n"}})
    seen = records.arrivals.values[:, 0].isfinite()
    return list(
        zip(records.arrivals.values[seen, 0].tolist(), records.arrivals.spans[seen, 0].tolist(), strict=True)
    ), said


@pytest.mark.parametrize(
    ("new", "expected", "words"),
    [
        ([200, 210, -126, 190, 205], [(200, 1), (210, 1), (190, 1), (205, 1)], "2024-01-03 (-126, left out)"),
        ([20, 21, 900, -860, 19], [(20, 1), (21, 1), (40, 2), (19, 1)], "2024-01-04 (-860, pooled with 2024-01-03)"),
        ([20, 21, -30, 70, 19], [(20, 1), (21, 1), (40, 2), (19, 1)], "2024-01-03 (-30, pooled with 2024-01-04)"),
    ],
)
def test_corrections_follow_the_rule_and_are_listed(new, expected, words):
    for values, role in ((new, "new"), (np.cumsum(new), "cumulative")):
        counts, said = counts_in(values, role)
        assert counts == expected and words in said


def test_a_first_total_that_holds_the_past_and_a_total_that_lapses():
    counts, said = counts_in([5000, 5010, 0, 5030, 0, 0], "cumulative")
    assert counts == [(10, 1), (20, 2)] and "5,000, holds earlier cases" in said and "falls to 0 at 2024-01-03" in said
    with pytest.raises(popctrl.PopctrlError, match="too many for a running total. Use data.new"):
        counts_in([5, 3] * 8, "cumulative")


@pytest.mark.parametrize(
    ("column", "values", "role", "words"),
    [
        ("n", np.arange(10) ** 2, {"columns": "I"}, "'n' never falls, yet is read as the number in I"),
        ("total_cases", [1, 2, 4], {"columns": "I"}, "is named like a total"),
        ("new_cases", [1, 5, 2], {"columns": "I"}, 'use "data.new={I:new_cases}"'),
        ("cum_cases", [1, 2, 4], {"new": "I"}, 'use "data.cumulative={I:cum_cases}"'),
        ("Recovered", [30, 80, 0, 0], {"columns": "R"}, "falls from 80 to 0 after 2024-01-02"),
        ("total_active", [1, 5, 9, 7, 3], {"columns": "I"}, None),
        ("recovered", np.arange(10) ** 2, {"columns": "R"}, None),
    ],
)
def test_a_column_that_seems_another_quantity_is_warned_of(column, values, role, words):
    reading = {key: {state: column} for key, state in role.items()}
    said = notes_of(popctrl.read_records, GUESS, dated(**{column: values}), population=1000, **reading)[1]
    assert words in said if words else "Warning" not in said


def levels_in(values, column="ill", **options):
    records, said = notes_of(popctrl.read_records, GUESS, dated(**{column: values}), {"I": column}, **options)
    return float(records.values[0, 1]), f"{records.account} {said}"


def test_units():
    town = {"population": 50_000}
    for cells in ([0.14, 0.29, 0.43], [0.067, 0.08, 0.1]):
        with pytest.raises(popctrl.PopctrlError, match="could be a mean count.*Set data.unit=counts"):
            levels_in(cells, **town)
    for unit, people in {"counts": 0.14, "shares": 7000, "percent": 70, "per_100k": 0.07}.items():
        assert levels_in([0.14, 0.29, 0.43], unit=unit, **town)[0] == pytest.approx(people)
    assert levels_in([0.067, 0.08], unit="percent")[0] == pytest.approx(0.00067)
    assert levels_in(["0.067%", "0.08%"], unit="percent")[0] == pytest.approx(0.00067)
    share, said = levels_in([0.067, 0.08], "pct_ill")
    assert share == pytest.approx(0.00067) and "in percent (a guess from the name" in said
    share, said = levels_in([0.067, 0.08])
    assert share == 0.067 and re.search("Warning.*0.067 is 6.7% of the population.*data.unit", said)


def test_removed_counts_alone_give_the_infected_too():
    states = epidemic()[0][30:]
    table, options = dated(gone=states[:, 2]), {"likelihood": "least_squares"}
    found, said = notes_of(fitted, table, ["beta"], options=options, columns={"R": "gone"})
    close(estimates(found), [0.22], 1e-7)
    close(found.states[0], states[0] / PEOPLE, 1e-7)
    assert "how many start in I" in said and "forward" not in said
    records = popctrl.read_records(found.dynamics, table, {"R": "gone"}, population=PEOPLE)
    close(popctrl.ObservedDisturbance(found.dynamics, records).states, states / PEOPLE, 1e-6)
    said = notes_of(fitted, table, ["beta"], options=options | {"initial_state": [1, 0, 0]}, columns={"R": "gone"})[1]
    assert "I, R stays empty" in said and "forward" not in said


def test_small_shocks_that_add_up_are_warned_of():
    model, x, states = popctrl.SIR(0.2, 0.1, 0), tensor([0.99, 0.01, 0]), []
    for _ in range(243):
        states.append(x.tolist())
        x = 0.984 * model(x, tensor([0, 1])) + 0.016 * tensor([0, 1, 0])
    records = popctrl.read_records(model, pd.DataFrame(states, columns=list("SIR")))
    with pytest.warns(popctrl.PopctrlWarning, match=r"mean 0.016.*product of \(1 - gamma\) is 0.02:.* 98%"):
        popctrl.ObservedDisturbance(model, records)


def test_late_and_partial_levels_are_replayed_as_the_states_that_they_tell_of():
    states, model = epidemic(40)[0], popctrl.SIR(0.22, 0.1, 0)
    table = dated(ill=0.5 * np.append([np.nan] * 2, states[:-2, 1]))
    records = popctrl.read_records(model, table, {"I": "ill"}, population=PEOPLE, unit="counts")
    shocks = popctrl.ObservedDisturbance(model, records, observation=popctrl.Reports(0.5, 2))
    close(shocks.states, states / PEOPLE, 1e-12)


TWO_WAVES = weekly(epidemic(280, np.repeat([0.25, 0.07, 0.2], [40, 70, 170]))[1])
READ = f"data.path=a.csv data.population={PEOPLE} data.new={{I:cases}}"


@pytest.mark.parametrize("likelihood", ["least_squares", "poisson", "negative_binomial"])
def test_one_beta_over_two_waves_is_said_to_miss(likelihood):
    found = fitted(dated(7, cases=noisy(0.3 * TWO_WAVES, 0)), options={"likelihood": likelihood})
    assert found.intervals is None and "For new I it is too" in found.misfit


def test_a_miss_is_said_first_and_gets_no_interval(cli):
    dated(7, cases=noisy(0.3 * TWO_WAVES, 0)).to_csv("a.csv")
    said = cli(f"fit {READ} data.step=1d dynamics.xi=0 dynamics.theta=0.1 fit.parameters=[beta] hydra.run.dir=fit").out
    assert said.index("Read ") < said.index("misses the data") < said.index("estimate ")
    assert re.search(r"beta .* or more +does not hold", said) and summary("fit")["fit"]["intervals"] == {}
    assert "misses the data" in re.search(r'<p class="note.*', Path("fit/report.html").read_text("utf-8"))[0]


def test_counts_that_vary_too_much_widen_the_errors():
    table, options = dated(cases=noisy(0.3 * epidemic()[1], 2)), {"likelihood": "poisson", "initial_state": START}
    found = fitted(table, options=options)
    exact = fitted(table.assign(cases=found.expected_arrivals[1:, 0].numpy()), options=options)
    close(found.standard_errors["beta"], exact.standard_errors["beta"] * found.dispersion**0.5, 0, 1e-5)
    assert found.dispersion > 5


def assert_estimated(stored, truth):
    """The estimator expects noise, so even exact counts give a band, whose middle half holds the truth."""
    bands = tensor(list(stored["advice"]["now_bands"].values()))
    assert ((bands[:, 1] <= tensor(truth)) & (tensor(truth) <= bands[:, 3])).all()
    close(list(stored["advice"]["now"].values()), truth, 0, 0.02)


def test_a_fitted_model_keeps_its_step_and_its_reports(cli, monkeypatch):
    monkeypatch.setattr(terminal, "_SECONDS_BETWEEN_LINES", 0)
    dated(7, cases=0.3 * weekly(epidemic(70)[1])).to_csv("a.csv")
    model = "dynamics.xi=0 dynamics.theta=0.1 fit.parameters=[beta,reporting]"
    outcome = cli(f"fit {READ} data.step=1d {model} hydra.run.dir=fit")
    assert "fitting, start 1 of" in outcome.err and "Fit by negative binomial" in outcome.out
    last = rows("fit/fit.csv")[-1]
    assert (last["time"], float(last["steps_new_I"])) == ("2024-03-10", 7)
    assert float(last["fitted_new_I"]) == pytest.approx(float(last["observed_new_I"]), rel=1e-6)
    use = f"--config-dir fit dynamics=fitted {READ}"
    said = cli(f"advise {use} horizon=10 hydra.run.dir=advice").out
    assert "steps of 1d (as the model was fitted)" in said and "from 2024-03-10 to 2024-03-19" in said
    assert re.search(r"peak of I +[\d.]+ on 2024-03-1\d", said)
    assert_estimated(summary("advice"), epidemic(70)[0][-1] / PEOPLE)
    assert "fitted with steps of 1d" in cli(f"advise {use} data.step=1w", fails=True).err
    cli(f"{use} disturbance=observed comparators=[] policy=idle hydra.run.dir=replay")
    assert summary("replay")["figures"]["dates"] == {"first": "2023-12-31", "step": "1d"}
    write("mine/dynamics/town.yaml", "defaults: [fitted, _self_]\nxi: 0.001\n")
    refusal = cli(f"advise --config-dir mine --config-dir fit dynamics=town {READ} data.step=1w", fails=True).err
    assert "fitted with steps of 1d" in refusal


def test_advice_starts_with_the_immune_that_the_fit_began_with(cli):
    model, start = popctrl.SIR(0.6, 0.1, 0), tensor([0.399, 0.001, 0.6])
    states = popctrl.roll_out(model, start, tensor([[0, 1]] * 30))
    dated(cases=-PEOPLE * states[:, 0].diff().numpy()).to_csv("a.csv")
    known = "dynamics.xi=0 dynamics.theta=0.1 initial_state=[0.399,0.001,0.6] figures=false"
    cli(f"fit {READ} {known} fit.parameters=[beta] hydra.run.dir=fit")
    cli(f"advise --config-dir fit dynamics=fitted {READ} horizon=3 figures=false hydra.run.dir=advice")
    assert_estimated(summary("advice"), states[-1])


def test_from_python_too_a_model_refuses_records_of_another_step():
    table = dated(7, ill=epidemic()[0][::7, 1])
    model = fitted(table, ["beta"], options={"likelihood": "least_squares"}, columns={"I": "ill"}).dynamics
    assert popctrl.read_records(model, table, {"I": "ill"}, population=PEOPLE).step == "1d"
    by_week = popctrl.read_records(GUESS, table, {"I": "ill"}, population=PEOPLE)
    for use in (lambda: popctrl.fit(model, by_week, ["beta"]), lambda: popctrl.ObservedDisturbance(model, by_week)):
        with pytest.raises(popctrl.PopctrlError, match="is 1w, but the model was fitted with steps of 1d"):
            use()


class Undeclared(popctrl.SIR):
    initial_state = None


def test_a_model_that_declares_no_start_begins_with_nobody_immune():
    found = fitted(dated(7, cases=weekly(epidemic()[1])), ["beta"], Undeclared(0.5, 0.1, 0), {"likelihood": "poisson"})
    close(found.states[0], START, 1e-8)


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


def test_payoffs_are_fitted_up_to_their_columns(cli):
    payoff, x, states = np.array([[-1, 1.5, 0], [-0.5, 0.5, 1], [0.5, 0, 0.2]]), np.array([0.7, 0.2, 0.1]), []
    for _ in range(80):
        states.append(x)
        x = x * (1 + 0.25 * (payoff @ x - x @ payoff @ x))
    pd.DataFrame(states, columns=["a", "b", "c"]).to_csv("a.csv", index=False)
    zeros = "[[0,0,0],[0,0,0],[0,0,0]]"
    model = f"dynamics=replicator dynamics.names=[a,b,c] dynamics.payoff={zeros} dynamics.control_payoffs=[{zeros}]"
    said = cli(f"fit {model} data.path=a.csv fit.parameters=[payoff] figures=false hydra.run.dir=fit").out
    close(summary("fit")["fit"]["parameters"]["payoff"], payoff - payoff.diagonal(), 1e-6)
    assert re.search(r"payoff\[a\]\[b\] +1.0000", said) and "dynamics=fitted" in said


def test_a_mean_over_a_period_is_fitted_as_one():
    shares = torch.softmax(tensor([[0, 0.2 * day - 3] for day in range(35)]), 1).reshape(5, 7, 2).mean(1).numpy()
    table = pd.DataFrame({"week": [f"2024-W{k + 1:02}" for k in range(5)], "a": shares[:, 0], "b": shares[:, 1]})
    model = popctrl.Selection(["a", "b"])
    found = popctrl.fit(model, popctrl.read_records(model, table, step="1d"), ["fitness"])
    close(found.parameters["fitness"], [0, 0.2], 1e-8)
