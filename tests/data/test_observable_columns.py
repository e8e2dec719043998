"""Tables whose columns hold observables or groups of states: reading them, and every verb that follows."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import close, rows, shipped, summary, write

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
PEOPLE, ROWS, START = 50_000, 24, (0.98, 0.02, 0.0)
FORMULAS = {"ever": "I + R", "log_odds": "log(I / S)"}
KEYS = "dynamics.beta=0.3 dynamics.theta=0.1 dynamics.xi=0 observables.ever=I+R observables.log_odds='log(I/S)'"


def model(beta=0.3):
    return popctrl.with_observables(popctrl.SIR(beta, 0.1, 0), FORMULAS)


def epidemic(beta):
    s, i = [START[0]], [START[1]]
    for _ in range(ROWS - 1):
        s, i = [*s, s[-1] * (1 - beta * i[-1])], [*i, i[-1] * (1 + beta * s[-1] - 0.1)]
    s, i = np.array(s), np.array(i)
    return {"ill": PEOPLE * i, "ever": PEOPLE * (1 - s), "log_odds": np.log(i / s)}


TRUE, RNG = epidemic(0.35), np.random.default_rng(0)
SEEN = {name: RNG.poisson(TRUE[name]) for name in ("ill", "ever")}
SEEN["log_odds"] = (TRUE["log_odds"] + 0.03 * RNG.normal(size=ROWS)).round(3)


@pytest.fixture
def table(tmp_path):
    lines = "".join(
        f"{t},{ill},{ever},{odds:.3f}\n" for t, (ill, ever, odds) in enumerate(zip(*SEEN.values(), strict=True))
    )
    write(tmp_path / "seen.csv", f"day,ill,had_it,odds\n{lines}")
    return tmp_path / "seen.csv"


@pytest.mark.parametrize("population", [None, PEOPLE])
def test_a_fit_to_a_negative_observable_is_the_least_squares_of_scipy(table, population):
    records = popctrl.read_records(model(), table, {"log_odds": "odds"}, population=population)
    assert "the value of log_odds, in the observable's own unit" in records.account
    found = popctrl.fit(model(), records, ["beta"], initial_state=START)
    best = minimize_scalar(lambda b: np.square(epidemic(b)["log_odds"] - SEEN["log_odds"]).sum(), (0.3, 0.4), tol=1e-12)
    close(found.parameters["beta"], best.x, 1e-7)
    curves = found.to_frame("curves")
    close(curves["observed_log_odds"].tolist(), SEEN["log_odds"], 1e-14)
    close(curves["fitted_log_odds"].tolist(), epidemic(best.x)["log_odds"], 1e-5)
    popctrl.Limits(found.dynamics, ceiling={"log_odds": -1})  # the fitted model keeps the name


def test_a_fit_to_a_plain_sum_has_the_poisson_likelihood_of_its_counts(table):
    records = popctrl.read_records(model(), table, {"ever": "had_it"}, population=PEOPLE)
    found = popctrl.fit(model(), records, ["beta"], initial_state=START, likelihood="poisson")

    def loss(beta):
        mean = epidemic(beta)["ever"]
        return (mean - SEEN["ever"] * np.log(mean)).sum()

    close(found.parameters["beta"], minimize_scalar(loss, (0.3, 0.4), tol=1e-12).x, 1e-7)


def test_a_group_of_states_is_read_as_a_sum_is(table):
    dynamics = popctrl.with_observables(shipped("age_sir"), {"all_ill": "I"})
    group, named = (popctrl.read_records(dynamics, table, {n: "ill"}, population=PEOPLE) for n in ("I", "all_ill"))
    close(group.observables["I"], SEEN["ill"], 0)
    close(named.observables["all_ill"], SEEN["ill"], 0)


def test_a_mean_over_a_period_is_fitted_as_that_mean(tmp_path):
    means = TRUE["log_odds"].reshape(-1, 3).mean(1)
    lines = "".join(f"2025-03-{3 * k + 1:02},2025-03-{3 * k + 3:02},{mean}\n" for k, mean in enumerate(means))
    write(tmp_path / "means.csv", f"date,last,odds\n{lines}")
    records = popctrl.read_records(model(), tmp_path / "means.csv", {"log_odds": "odds"}, until="last", step="1d")
    close(popctrl.fit(model(), records.head(18), ["beta"], initial_state=START).parameters["beta"], 0.35, 1e-7)


@pytest.mark.parametrize(
    ("columns", "settings", "said"),
    [
        ({"ever": "had_it"}, {}, "population: is needed"),
        ({"ever": "had_it"}, {"population": 9000}, "more than the whole population"),
        ({"ever": "odds"}, {"population": PEOPLE}, "cannot be negative"),
        ({"log_odds": "odds"}, {"unit": "percent"}, "unit: is for counts"),
        ({"log_odds": "odds"}, {"absent": "zero"}, "absent: is zero, which suits counts"),
        ({"logodds": "odds"}, {}, "Did you mean 'log_odds'"),
    ],
)
def test_a_column_that_cannot_be_meant_is_refused(table, columns, settings, said):
    with pytest.raises(popctrl.PopctrlError, match=said):
        popctrl.read_records(model(), table, columns, **settings)


def test_rows_of_an_observable_that_is_no_sum_are_not_added_up(tmp_path):
    write(tmp_path / "towns.csv", "day,town,odds\n0,a,-2\n0,b,-3\n1,a,-1\n1,b,-2\n")
    with pytest.raises(popctrl.PopctrlError, match="sum_over: adds up rows"):
        popctrl.read_records(model(), tmp_path / "towns.csv", {"log_odds": "odds"}, sum_over="town")


@pytest.mark.parametrize(("name", "likelihood"), [("log_odds", "poisson"), ("ever", "multinomial")])
def test_a_likelihood_that_does_not_suit_it_is_refused(table, name, likelihood):
    columns = {"I": "ill", name: {"log_odds": "odds", "ever": "had_it"}[name]}
    records = popctrl.read_records(model(), table, columns, population=PEOPLE)
    with pytest.raises(popctrl.PopctrlError, match=f"likelihood: {likelihood} .* {name} is no"):
        popctrl.fit(model(), records, ["beta"], likelihood=likelihood)


def test_a_fit_names_an_observable_that_has_no_value(table):
    dynamics = popctrl.with_observables(popctrl.SIR(), {"y": "log(R)"})
    with pytest.raises(popctrl.PopctrlError, match="the observable y is not finite"):
        popctrl.fit(dynamics, popctrl.read_records(dynamics, table, {"y": "odds"}), ["beta"], initial_state=START)


def test_a_replay_by_shocks_says_that_it_does_not_follow_it(table):
    records = popctrl.read_records(model(), table, {"I": "ill", "log_odds": "odds"}, population=PEOPLE)
    with pytest.warns(popctrl.PopctrlWarning, match="log_odds have no effect after the start"):
        popctrl.ObservedDisturbance(model(), records)


def test_a_backtest_gives_each_series_in_the_unit_of_its_column(table):
    records = popctrl.read_records(model(), table, {"ever": "had_it", "log_odds": "odds"}, population=PEOPLE)
    with pytest.warns(popctrl.PopctrlWarning, match="noise of log_odds is not given"):
        found = popctrl.backtest(model(0.35), records, period=2, first=5, ahead=1)
    expected = np.stack([SEEN["ever"], SEEN["log_odds"]], 1)[found.rows]
    close(found.observed, expected, 1e-9)
    assert found.scores[1]["forecasts"] == 2 * (len(found.rows) - 5)
    close(found.forecasts[1][3, 5:, 0], TRUE["ever"][found.rows][5:], 0, 0.1)
    close(found.forecasts[1][3, 5:, 1], TRUE["log_odds"][found.rows][5:], 0.15)


@pytest.mark.slow
def test_a_fitted_model_brings_its_observables_to_advice(cli, table, tmp_path):
    data = f"data.path={table} data.columns={{ever:had_it,log_odds:odds}} data.population={PEOPLE} data.end=11"
    cli(f"fit {KEYS} {data} fit.parameters=[beta] hydra.run.dir=fitted")
    asked = "observation.error=0.03 limits.ceiling.log_odds=-0.8 horizon=12 hydra.run.dir=advice"
    cli(f"advise --config-dir fitted dynamics=fitted {data} {asked}")
    results = summary(tmp_path / "advice")
    low, *_, high = results["advice"]["now_bands"]["log_odds"]
    assert low < TRUE["log_odds"][11] < high < low + 0.5
    assert (
        results["policies"]["advised"]["peak"]["log_odds"]
        <= -0.8
        < results["policies"]["doing_nothing"]["peak"]["log_odds"]
    )
    assert {"ever", "log_odds"} < {row["quantity"] for row in rows(tmp_path / "advice" / "bands.csv")}
