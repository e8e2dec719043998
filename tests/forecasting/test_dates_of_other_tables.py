"""Joined tables have dates of their own: announced measures, and a signal that is sampled on another weekday."""

import numpy as np
import pandas as pd
import pytest
from sample_filling import SEEN, START, by_age, epidemic, model, read, versions

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.forecasting.backtests.origins import known_records, usual_end

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
DAYS = pd.date_range(START, periods=40)


@pytest.mark.parametrize(
    ("day", "tier", "end", "severities"),
    [
        (7, "prevention", None, ["warning"]),
        (7, "prevention", "2031-01-08", ["warning"]),
        (5, "prevention", "2031-01-07", ["info"]),
        (7, "contact", None, []),
        (5, "prevention", None, []),
        (30, "prevention", None, []),
    ],
)
def test_an_announced_measure_is_said_to_be_unused(day, tier, end, severities):
    sir, table = model(), pd.DataFrame({"date": DAYS[:7], "ill": 100 * 1.1 ** np.arange(7)})
    join = {"path": pd.DataFrame({"from": DAYS[[0, day]], "tier": ["contact", tier]}), "controls": "tier"}
    records = popctrl.read_records(sir, table, {"I": "ill"}, population=1e6, end=end, join=join)
    with taking_notes(notes := []):
        popctrl.advise(
            sir, records, popctrl.InfectionCost(sir), 6, policy=lambda _: popctrl.ConstantPolicy(sir, [0, 1])
        )
    assert [note.severity for note in notes if f"has a change on {DAYS[day]:%F}" in note.text] == severities


@pytest.mark.parametrize("days", [24, 26])
def test_with_daily_versions_periods_end_with_the_newest(days):
    rng = np.random.default_rng(0)
    records = read(versions(by_age(rng, epidemic(rng, days)[1], [0.5, 0.9])))
    assert usual_end(known_records(records.versions), 7) == (len(records.times) - 1) % 7


def test_with_weekly_versions_periods_end_with_the_counts_and_not_with_a_later_signal():
    table = pd.concat(pd.DataFrame({"as_of": DAYS[n + 3], "date": DAYS[:n], "cases": 50}) for n in (7, 14, 21, 28))
    signal = {"path": pd.DataFrame({"date": DAYS[2::7], "virus": 5.0}), "columns": {"signal_I": "virus"}}
    records = popctrl.read_records(model(), table, time="date", as_of="as_of", step="1d", join=signal, **SEEN)
    assert records.times[7 + usual_end(known_records(records.versions), 7)] == f"{DAYS[6]:%F}"
