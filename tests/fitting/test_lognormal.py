"""The lognormal likelihood, against SciPy and regression, and the coverage of its intervals."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sample_records import CONTROLS, GUESS, STATES, TRUTH, hares_and_lynxes
from scipy import optimize, stats
from support import close, summary, tensor, write

import popctrl
from popctrl.data.records import Arrivals
from popctrl.dynamics.base import arrivals
from popctrl.fitting.estimates import SCALE

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
START = [0.97, 0.02, 0.01]


def recorded(values, controls=None, on_simplex=False):
    values, rows = tensor(values), len(values)
    controls = tensor([[0]] * rows) if controls is None else controls
    return popctrl.Records(tuple(map(str, range(rows))), values, tensor([1] * rows), controls, False, on_simplex)


def noisy(values, seed, scale=0.2):
    return np.asarray(values) * np.exp(scale * np.random.default_rng(seed).normal(size=np.shape(values)))


def ricker(r=1.0, k=70):
    following = {"N": "N * exp(r * (1 - N / K))"}
    return popctrl.Equations({"N": 5}, {"u": [0, 1]}, None, {"r": r, "K": k}, on_simplex=False, next=following)


def stocks(r, k, start, rows=20, factors=None):
    found = [start]
    for factor in np.ones(rows - 1) if factors is None else factors:
        found.append(found[-1] * np.exp(r * (1 - found[-1] / k)) * factor)
    return np.array(found)[:, None]


def fit_of_levels(seed):
    return popctrl.fit(ricker(), recorded(noisy(stocks(0.4, 100, 2), seed)), ["r", "K"], likelihood="lognormal")


def fit_of_shares(seed):
    values = noisy(STATES, seed)
    records = recorded(values / values.sum(1, keepdims=True), CONTROLS, True)
    return popctrl.fit(GUESS, records, ["beta", "theta"], likelihood="lognormal")


def fit_of_new_cases(seed):
    cases = np.r_[np.nan, noisy(arrivals(TRUTH, STATES[:-1], CONTROLS[:-1])[:, 1], seed)][:, None]
    new = Arrivals(("I",), tensor(cases), torch.ones(len(cases), 1, dtype=torch.long))
    records = replace(recorded(STATES * np.nan, CONTROLS, True), arrivals=new)
    return popctrl.fit(GUESS, records, ["beta", "theta"], likelihood="lognormal", initial_state=START)


def fit_of_steps(seed):
    records = recorded(stocks(0.4, 100, 2, factors=noisy(np.ones(39), seed)))
    return popctrl.fit(ricker(), records, ["r", "K"], likelihood="lognormal", method="one_step")


def test_estimates_errors_and_scale_equal_scipys():
    logs = np.log(noisy(stocks(0.4, 100, 2), 0))[:, 0]
    best, covariance = optimize.curve_fit(lambda _, *p: np.log(stocks(*p))[:, 0], None, logs, [0.4, 100, 2], xtol=1e-13)
    found = fit_of_levels(0)
    close([*found.parameters.values(), found.states[0, 0]], best, 0, 1e-5)
    close([*found.standard_errors.values(), found.start_errors[0]], np.diag(covariance) ** 0.5, 0, 1e-4)
    squares = np.square(logs - np.log(stocks(*best))[:, 0]).sum()
    scale, _, *ends = found.derived[SCALE]
    close([scale, *ends], (squares / np.r_[17, stats.chi2.ppf([0.975, 0.025], 17)]) ** 0.5, 0, 1e-6)


def test_rows_of_shares_are_fitted_by_their_log_ratios():
    found = fit_of_shares(0)

    def errors(p):
        path = popctrl.roll_out(popctrl.SIR(*p[:2], 0), tensor([0, *p[2:]]).softmax(0), CONTROLS[:-1])
        gaps = (path / found.records.values).log()
        return (gaps - gaps.mean(1, keepdim=True)).flatten().numpy()

    best = optimize.least_squares(errors, [0.6, 0.2, -4, -4], xtol=1e-13, ftol=1e-13)
    close(list(found.parameters.values()), best.x[:2], 0, 1e-5)
    close(found.dispersion, 2 * best.cost / (2 * len(STATES) - 4), 0, 1e-6)


def test_one_step_is_rickers_regression():
    found = fit_of_steps(0)
    sizes = found.records.values[:, 0].numpy()
    slope, intercept = np.polyfit(sizes[:-1], np.diff(np.log(sizes)), 1)
    close(list(found.parameters.values()), [intercept, -intercept / slope], 0, 1e-6)
    assert list(found.derived) == [SCALE] and found.likelihood == "lognormal"


def test_one_step_on_the_simplex_recovers_exact_rates():
    records = recorded(STATES, CONTROLS, True)
    found = popctrl.fit(GUESS, records, ["beta", "theta"], likelihood="lognormal", method="one_step")
    close(list(found.parameters.values()), [0.6, 0.2], 1e-7)


def test_a_miss_among_the_small_values_is_seen_on_the_log_scale():
    growth = popctrl.Equations({"N": 1}, {"u": [0, 1]}, None, {"r": 2}, on_simplex=False, next={"N": "r * N"})
    steps = np.arange(40)
    records = recorded((2.0**steps * np.exp(0.3 * np.sin(steps / 3) * (steps < 20)))[:, None])
    found = popctrl.fit(growth, records, ["r"], likelihood="lognormal", initial_state=[1])
    assert found.misfit and found.intervals is None and np.isnan(found.derived[SCALE][2])
    assert popctrl.fit(growth, records, ["r"], initial_state=[1]).misfit is None


@pytest.mark.parametrize("method", ["trajectory", "one_step"])
@pytest.mark.parametrize("value", [0, -1])
def test_a_value_without_a_logarithm_is_refused_by_name(value, method):
    values = stocks(0.4, 100, 2)
    values[3] = value
    with pytest.raises(popctrl.SettingError, match=f"1 are not: N is {value} at 3"):
        popctrl.fit(ricker(), recorded(values), ["r"], likelihood="lognormal", method=method)


def test_a_model_that_predicts_zero_is_named():
    model, values = hares_and_lynxes(birth=0.5, death=0.8), np.ones((9, 2))
    with pytest.raises(popctrl.SettingError, match="predicts 0 or less"):
        popctrl.fit(model, recorded(values), ["birth"], likelihood="lognormal", initial_state=[30, 0])


def test_the_command_shows_and_stores_the_scale(cli):
    write("stock.csv", "t,N\n" + "".join(f"{t},{n}\n" for t, (n,) in enumerate(noisy(stocks(0.4, 100, 2), 0))))
    model = "dynamics.states={N:5} dynamics.controls={u:[0,1]} dynamics.next.N=N*exp(r*(1-N/K))"
    model += " dynamics.parameters={r:1,K:70}"
    asked = "data.path=stock.csv data.time=t fit.parameters=[r,K] fit.likelihood=lognormal hydra.run.dir=fit"
    assert SCALE in cli(f"fit dynamics=equations dynamics.on_simplex=false {model} {asked}").out
    close(summary("fit")["fit"]["derived"][SCALE], fit_of_levels(0).derived[SCALE], 0, 1e-6)


def coverage(fitted, truth, runs):
    """Return how many of the runs' intervals hold each true value, and then the scale."""
    covered = np.zeros(len(truth) + 1)
    for found in map(fitted, range(1, runs + 1)):
        if found.intervals is not None:
            ends = [*found.intervals.values(), found.derived[SCALE][2:]]
            covered += [bool(low <= value <= high) for value, (low, high) in zip([*truth, 0.2], ends, strict=True)]
    return covered


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fitted", "truth"),
    [
        (fit_of_levels, [0.4, 100]),
        (fit_of_shares, [0.6, 0.2]),
        (fit_of_new_cases, [0.6, 0.2]),
        (fit_of_steps, [0.4, 100]),
    ],
)
def test_intervals_cover(fitted, truth):
    assert (coverage(fitted, truth, 20) >= stats.binom.ppf(0.001, 20, 0.95)).all()
