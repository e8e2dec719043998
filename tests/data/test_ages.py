"""A count's age is right on whichever day of the week its table was extracted."""

import numpy as np
import pandas as pd
import pytest
from sample_filling import REPORTING, SEEN, START, epidemic, model, read
from support import close

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.data.completeness.of_records import with_completeness

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
DELAYS = np.array([5, 10, 13, 14, 13, 11, 9, 7, 5, 4, 3, 3, 2, 1]) / 100
WEEKS = 9
ILL, DAILY = epidemic(rng := np.random.default_rng(0), 7 * WEEKS + 6, beta=0.16)
ADDED = np.array([rng.multinomial(count, DELAYS) for count in DAILY])
WEEKLY = DAILY[: 7 * WEEKS].reshape(-1, 7).sum(1)
END = 7 * WEEKS - 1  # the last day of the last whole week


def date(days):
    return START + pd.to_timedelta(days, "D")


def known(day):
    """The daily counts as they stood on a day."""
    return np.array([ADDED[onset, : day - onset + 1].sum() for onset in range(day + 1)])


def share_of_week(days_after):
    return np.mean([DELAYS[: days_after + k + 1].sum() for k in range(7)])


def line_list(today):
    onset, delay = np.divmod(np.repeat(np.arange(ADDED.size), ADDED.ravel()), len(DELAYS))
    return pd.DataFrame({"onset": date(onset), "reported": date(onset + delay)})[onset + delay <= today]


def weekly_versions(days):
    rows = [
        (date(day), date(7 * week + 6), known(day)[7 * week : 7 * week + 7].sum())
        for day in days
        for week in range((day + 1) // 7)
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "cases"])


def triangle(today):
    cells = np.where(np.add.outer(np.arange(len(ADDED)), np.arange(len(DELAYS))) <= today, ADDED, np.nan)[: today + 1]
    return pd.DataFrame(cells).add_prefix("cases_").add_suffix("d").assign(date=date(np.arange(today + 1)))


def by_week(table, **options):
    return popctrl.read_records(model(), table, step="1w", **SEEN, **options)


def completed(records, **settings):
    """The last two counts over their completeness, the relative standard deviation of the last, and the notes."""
    with taking_notes(said := []):
        found = with_completeness(model(), records, popctrl.Reports(**settings))[0].completeness
    counts = records.arrivals.values[:, 0] / found.shares[:, -1]
    return counts[counts.isfinite()][-2:].numpy(), float(found.log_sd[-1, -1]), " ".join(map(str, said))


LAYOUTS = {
    "line list": lambda today: by_week(line_list(today), line_list=True, time="onset", as_of="reported"),
    "daily triangle": lambda today: by_week(triangle(today), triangle=True, time="date"),
    "daily versions of weeks": lambda today: read(weekly_versions(range(20, today + 1))),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("day", range(7))
def test_a_week_is_completed_to_the_truth_on_each_day_after_it(layout, day):
    counts, _, said = completed(LAYOUTS[layout](END + day))
    close(counts / WEEKLY[-2:], [1, 1], 0.05)
    assert "Warning" not in said and f"after {round(day / 7, 1):g}" in said


@pytest.mark.parametrize("day", range(7))
def test_a_version_off_the_usual_weekday_is_interpolated(day):
    counts, sd, said = completed(read(weekly_versions([*range(20, END, 7), END + day])))
    assert abs(np.log(counts[-1] / WEEKLY[-1])) < min(2 * sd + 0.02, 0.08) and "Warning" not in said


def test_a_count_that_is_younger_than_any_before_gets_a_warning_and_a_wide_band():
    counts, sd, said = completed(read(weekly_versions([*range(23, END, 7), END])))
    assert "younger, by 0.43 of a row" in said and abs(np.log(counts[-1] / WEEKLY[-1])) < 2 * sd


@pytest.mark.parametrize("keys", [{}, {"as_of": "reported"}, {"end": str(date(END).date())}])
@pytest.mark.parametrize("day", [0, 2, 4, 6])
def test_given_shares_allow_for_the_days_after_the_last_whole_week(day, keys):
    records = by_week(line_list(END + day), line_list=True, time="onset", **keys)
    counts = completed(records, completeness=[share_of_week(0), share_of_week(7)])[0]
    close(counts / WEEKLY[-2:], [1, 1], 0.06)


@pytest.mark.parametrize("day", [3, *(pytest.param(day, marks=pytest.mark.slow) for day in (0, 1, 2, 4, 5, 6))])
def test_advice_a_fit_and_a_backtest_meet_the_truth_in_the_middle_of_a_week(day):
    sir, seen = model(0.16), {"observation": popctrl.Reports(REPORTING)}
    records = read(weekly_versions(range(20, END + day + 1)))
    idle = {"policy": lambda steps: popctrl.ConstantPolicy(sir, "idle")}
    advice = popctrl.advise(sir, records, popctrl.FormulaCost(sir, "I"), 2, **idle, **seen)
    assert float(advice.retrospect.states[:, -1, 1].median()) == pytest.approx(ILL[END], rel=0.1)
    fitted = popctrl.fit(sir, records, ["beta"], likelihood="poisson", **seen)
    assert float(fitted.states[-1, 1]) == pytest.approx(ILL[END], rel=0.1)
    # The versions come on two weekdays by turns, so that each origin has its own ages.
    uneven = read(weekly_versions([7 * week + 6 + day * (week % 2) for week in range(1, WEEKS)]))
    medians = popctrl.backtest(sir, uneven, first=6, ahead=1, **seen).forecasts[1].median(0).values[-3:, 0]
    close(medians.numpy() / WEEKLY[-3:], [1, 1, 1], 0.15)
