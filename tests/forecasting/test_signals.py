"""Signals of unknown scale, alone and beside counts."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from sample_filling import PEOPLE, REPORTING, SEEN, epidemic, model
from scipy import optimize
from support import close, tensor

import popctrl
from popctrl.core.notes import Severity, taking_notes
from popctrl.forecasting.advice.filtered_estimates import filter_records
from popctrl.forecasting.filtering.signal_noise import signal_noise
from popctrl.observations.model import ObservationModel

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
QUICK = partial(popctrl.KalmanFilter, drift=["beta"], drift_size=0.02, noise=0, shocks=0, members=100)
RNG = np.random.default_rng(0)
ILL, CASES = epidemic(RNG, 35)
NOISE = np.exp(0.2 * RNG.standard_normal(35))
TABLE = pd.DataFrame({"day": range(35), "cases": CASES, "virus": 3e9 * ILL * NOISE, "tests": 2e-3 * CASES * NOISE})
COUNTED = popctrl.Reports(REPORTING)


def read(columns, table=TABLE, **options):
    return popctrl.read_records(model(), table, columns, **options)


def test_signals_stand_among_the_levels_in_any_order():
    seen = popctrl.Reports(0.5, 1, new=["R"], levels=["signal_new_I", "S", "signal_I"], scale={"signal_I": 7})
    found = ObservationModel(popctrl.SIR(), seen)
    close(found.signals(tensor([0.7, 0.2, 0.1]), tensor([1, 2, 3]) @ found.of_new), [2, 0.7, 0.2, 3], 0)
    assert found.reporting.tolist() == [1, 0.5, 1, 0.5] and found.delay.tolist() == [0, 1, 0, 1]
    assert found.scale.tolist() == [1, 1, 7, 1] and found.is_count.tolist() == [False, True, False, True]


@pytest.mark.parametrize(("name", "column", "scale"), [("signal_I", "virus", 3e9), ("signal_new_I", "tests", 800)])
def test_counts_tell_the_scale(name, column, scale):
    records = read({name: column}, **SEEN)
    low, *_, high = filter_records(model(), records, COUNTED, QUICK, int).scales[name].tolist()
    assert low < scale < high < 1.3 * low
    found = popctrl.fit(model(), records, ["beta"], likelihood="poisson", observation=COUNTED)
    *_, low, high = found.derived[f"scale of {name}"]
    assert low < scale < high < 1.3 * low


def test_a_signal_carries_the_estimate_on_after_the_counts_end_whatever_its_unit():
    table = TABLE.assign(cases=TABLE.cases.where(TABLE.day < 20), virus=TABLE.virus * 0.92 ** (TABLE.day - 20).clip(0))
    found = [
        filter_records(model(), read({"signal_I": column}, table, **SEEN), COUNTED, QUICK, int).states[2, -1, 1]
        for column in ("virus", "virus / 1e10")
    ]
    assert float(found[0]) < 0.65 * ILL[-1]
    close(found[0], found[1], 0, 0.02)


def test_a_fit_to_a_signal_alone_is_a_regression_of_logarithms():
    records, start = read({"signal_I": "virus"}), [0.999, 0.001, 0]

    def logs(_, beta, log_scale):
        return (
            log_scale + popctrl.roll_out(model(float(beta)), tensor(start), records.controls[:-1])[:, 1].log().numpy()
        )

    (beta, log_scale), covariance = optimize.curve_fit(logs, TABLE.day, np.log(TABLE.virus), (0.2, 20))
    found = popctrl.fit(model(), records, ["beta"], likelihood="lognormal", initial_state=start)
    scale, error, *_ = found.derived["scale of signal_I"]
    close([float(found.parameters["beta"]), np.log(scale)], [beta, log_scale], 0, 1e-6)
    close([float(found.standard_errors["beta"]), error / scale], np.sqrt(covariance.diagonal()), 0, 1e-3)


def test_a_signal_alone_is_forecast_and_says_what_it_cannot_tell():
    records = read({"signal_I": "virus"}, population=PEOPLE)
    with taking_notes(said := []):
        found = popctrl.backtest(model(), records, estimator=QUICK, period=3, first=5, ahead=1)
    assert found.scores[1]["relative_wis"] < 1
    assert any("not how many are ill" in note.text and note.severity == Severity.CRITICAL for note in said)
    with taking_notes(said := []):
        known = filter_records(model(), records, popctrl.Reports(scale=3e9), QUICK, int)
    assert float(known.states[2, -1, 1]) == pytest.approx(ILL[-1], rel=0.2)
    assert not any("not how many are ill" in note.text for note in said)


def test_a_policy_can_steer_by_a_simulated_signal():
    sir, seen = model(0.3), popctrl.Reports(levels=["signal_new_I"], dispersion=0.01, scale=50)
    scenario = popctrl.Scenario(sir, popctrl.InfectionCost(sir), 20, initial_state=[0.99, 0.01, 0], observation=seen)
    estimator = popctrl.KalmanFilter(model(0.2), seen, unknown={"beta": 0.5}, noise=0, shocks=0, members=100)
    policy = popctrl.Estimated(popctrl.ConstantPolicy(sir, [0, 1]), estimator)
    popctrl.simulate(scenario, policy)
    assert 0.2 * float(policy.estimate.factors["beta"].median()) == pytest.approx(0.3, rel=0.03)


def test_the_noise_is_learnt_from_the_past_alone():
    values = np.exp(0.1 * np.arange(300) + 0.5 * np.random.default_rng(1).standard_normal(300))
    values[::3] = np.nan
    assert signal_noise(values)[150:].mean() == pytest.approx(0.5, rel=0.15)
    close(signal_noise(values[:100]), signal_noise(values)[:100], 0)


def test_zeros_are_named_and_negative_values_refused():
    with pytest.warns(popctrl.PopctrlWarning, match=r"is 0 in 2 row\(s\).*limit of detection"):
        records = read({"signal_I": "virus"}, TABLE.assign(virus=TABLE.virus * (TABLE.day > 1)))
    assert records.observables["signal_I"][:3].isnan().tolist() == [True, True, False]
    with pytest.raises(popctrl.PopctrlError, match="cannot be negative"):
        read({"signal_I": "virus - 1e7"})
    with pytest.raises(popctrl.PopctrlError, match="Did you mean 'signal_I'"):
        read({"signal_II": "virus"})


def test_a_backtest_follows_the_counts_and_says_that_it_pools():
    days = pd.date_range("2031-01-05", periods=35)
    weekly = pd.DataFrame({"date": days[6::7], "cases": CASES.reshape(5, 7).sum(1)})

    def tested(first_day):
        signal = {"path": TABLE.assign(day=days)[first_day::7][["day", "virus"]], "columns": {"signal_I": "virus"}}
        records = read(None, weekly, **SEEN, step="1d", period="ending", join=signal)
        with taking_notes(notes := []):
            found = popctrl.backtest(model(), records, observation=COUNTED, estimator=QUICK, first=3, ahead=1)
        assert [records.times[row] for row in found.rows] == [f"{day:%F}" for day in weekly.date]
        return found.scores[1], next(note.text for note in notes if "The scores pool 2 series" in note.text)

    scores, said = tested(2)
    assert "signal_I has none" in said and f"new I has {scores['relative_wis']:.2f} from 2 forecasts" in said
    scores, said = tested(6)
    assert scores["forecasts"] == 4 and said.count("from 2 forecasts") == 2
