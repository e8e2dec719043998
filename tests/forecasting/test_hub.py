import pickle

import pandas as pd
import pytest
import torch

import popctrl
from popctrl.forecasting.advice.coming_times import end_of
from popctrl.forecasting.advice.hub import HUB_LEVELS
from popctrl.forecasting.backtests.scores import LEVELS

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
SIR = popctrl.SIR(beta=0.2, theta=0.15, xi=0)
CASES = [210, 260, 350, 420, 560, 690, 900, 1100, 1420, 1700, 2100, 2500]
SATURDAYS = pd.date_range("2031-01-04", periods=len(CASES), freq="7D")
TABLE = pd.DataFrame({"date": SATURDAYS, "location": "06", "cases": CASES, "masks": [0] * 5 + [0.05] * 7})


def read(table=TABLE, **more):
    reading = {"new": {"I": "cases"}, "controls": {"prevention": "masks"}, "where": {"location": "06"}}
    return popctrl.read_records(SIR, table, **reading, population=2_000_000, step="1d", **more)


def advised(records, **forecasts):
    idle = popctrl.ConstantPolicy(SIR, [0, 1])
    return popctrl.advise(SIR, records, popctrl.InfectionCost(SIR), 2, policy=lambda steps: idle, forecasts=forecasts)


@pytest.fixture(scope="module")
def advice():
    return advised(read(TABLE[:8]), target="wk inc flu hosp")


def test_the_table_keeps_the_hubs_rules(advice):
    frame = advice.to_frame("forecasts")
    columns = "reference_date target horizon target_end_date location output_type output_type_id value"
    assert list(frame) == columns.split() and len(frame) == 4 * 23
    assert [f"{level:g}" for level in frame.output_type_id[:23]] == list(map(repr, HUB_LEVELS))
    fixed = frame[["reference_date", "target", "location", "output_type"]].drop_duplicates()
    assert fixed.values.tolist() == [["2031-03-01", "wk inc flu hosp", "06", "quantile"]]
    ends = pd.to_datetime(frame.reference_date) + pd.to_timedelta(7 * frame.horizon, "D")
    assert (ends == pd.to_datetime(frame.target_end_date)).all() and set(frame.horizon) == {0, 1, 2, 3}
    assert frame.value.dtype.kind == "i" and frame.groupby("horizon").value.is_monotonic_increasing.all()


def test_the_forecast_is_the_backtests(advice):
    tested = popctrl.backtest(SIR, read(), first=8, ahead=4)
    theirs = torch.stack([tested.forecasts[n][:, 7 + n] for n in (1, 2, 3, 4)], 1)
    ours = advice.forecast.quantiles[[HUB_LEVELS.index(level) for level in LEVELS]]
    assert ours.equal(theirs.round())


@pytest.mark.parametrize(("unit", "factor"), [("per_100k", 1 / 20), ("daily_mean", 1 / 7)])
def test_the_values_are_in_the_tables_unit(advice, unit, factor):
    other = advised(read(TABLE[:8].assign(cases=TABLE.cases * factor), unit=unit))
    torch.testing.assert_close(other.forecast.quantiles / factor, advice.forecast.quantiles, rtol=1e-4, atol=0.5)
    assert other.forecast.targets == ["cases"]
    assert other.observed[0].values.tolist() == pytest.approx([count * factor for count in CASES[:8]])


@pytest.mark.parametrize("role", ["new", "columns"])
@pytest.mark.parametrize(
    ("times", "ends"),
    [
        ([f"2031-W{week:02}" for week in range(1, 6)], ["2031-02-09", "2031-02-16"]),
        ([f"2031-{month:02}" for month in range(1, 6)], ["2031-06-30", "2031-07-31"]),
    ],
)
def test_a_period_ends_on_its_last_day_however_the_table_names_it(role, times, ends):
    table = pd.DataFrame({"date": times, "cases": CASES[:5]})
    records = popctrl.read_records(SIR, table, **{role: {"I": "cases"}}, population=2_000_000)
    assert [end_of(records, len(records.times) + ahead) for ahead in (0, 1)] == ends


def test_advice_with_a_forecast_can_be_pickled(advice):
    assert pickle.loads(pickle.dumps(advice)).forecast.quantiles.equal(advice.forecast.quantiles)


def test_advice_is_still_given_if_an_input_ends_before_the_forecast():
    records, model = read(TABLE[:4]), popctrl.with_inputs(SIR, {"theta": [0.15] * 32})
    with pytest.warns(popctrl.PopctrlWarning, match="forecasts.csv is not written.*inputs.theta"):
        advice = popctrl.advise(model, records, popctrl.InfectionCost(model), 2)
    assert advice.forecast is None and advice.prospects


def test_a_later_reference_date_shifts_the_horizons():
    frame = advised(read(TABLE[:5]), reference_date="2031-02-15", ahead=2, location="US").to_frame("forecasts")
    found = frame[["horizon", "target_end_date", "location"]].drop_duplicates().values.tolist()
    assert found == [[-1, "2031-02-08", "US"], [0, "2031-02-15", "US"]]
    with pytest.raises(popctrl.PopctrlError, match="such as 2031-02-01 or 2031-02-08"):
        advised(read(TABLE[:5]), reference_date="2031-02-14")
