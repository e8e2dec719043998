"""The period that a count of new cases covers, and how it is put on the steps of a model."""

from datetime import timedelta
from itertools import accumulate

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sample_tables import DAYS, NAN, lines, read, said, same
from support import close

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]


def periods(records):
    """Each count of new cases, with the first and last day that it covers."""
    rows = records.arrivals.values[:, 0].isfinite().nonzero()[:, 0].tolist()
    spans, values = records.arrivals.spans[:, 0].tolist(), records.arrivals.values[:, 0].tolist()
    return [(records.times[row - spans[row] + 1][5:], records.times[row][5:], values[row]) for row in rows]


def in_january(days, title="date"):
    return lines([title, "n"], *([f"2024-01-{day:02}", day] for day in days))


@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        (in_january([7, 14, 28]), {}, [(1, 7, 7), (8, 14, 14), (22, 28, 28)]),
        (in_january([7, 14, 28]), {"period": "since_last"}, [(1, 7, 7), (8, 14, 14), (15, 28, 28)]),
        (in_january([1, 8, 22]), {"period": "starting"}, [(1, 7, 1), (8, 14, 8), (22, 28, 22)]),
        (in_january([1, 8], "week_start"), {}, [(1, 7, 1), (8, 14, 8)]),
        (in_january([3, 5, 8, 12]), {}, [(2, 3, 3), (4, 5, 5), (6, 8, 8), (9, 12, 12)]),
        (in_january([3, 5, 8, 12]), {"start": "2024-01-08"}, [(6, 8, 8), (9, 12, 12)]),
        (
            in_january([1, 2, 3, 4, 5, 12, 19, 26]),
            {},
            [*((day, day, day) for day in range(1, 6)), (6, 12, 12), (13, 19, 19), (20, 26, 26)],
        ),
        ("a,b,n\n2024-01-01,2024-01-02,4\n2024-01-05,2024-01-11,9\n", {"until": "b"}, [(1, 2, 4), (5, 11, 9)]),
        (
            lines(["date", "n"], *([f"2024-01-{day:02}", day if day % 7 == 0 else ""] for day in range(1, 24))),
            {},
            [(1, 7, 7), (8, 14, 14), (15, 21, 21)],
        ),
        (
            lines(["date", "n"], *([f"2024-01-{day:02}", day if day % 7 == 0 else 0] for day in range(1, 24))),
            {"missing": [0]},
            [(1, 7, 7), (8, 14, 14), (15, 21, 21)],
        ),
        ("week,n\n2024-W01,4\n2024-W03,9\n", {}, [(1, 7, 4), (15, 21, 9)]),
    ],
)
def test_what_a_row_of_new_cases_covers(table, options, expected):
    records = read(table, new={"I": "n"}, step="1d", **options)
    assert periods(records) == [(f"01-{first:02}", f"01-{last:02}", n) for first, last, n in expected]


@pytest.mark.parametrize(
    ("table", "options", "warning"),
    [
        ("t,region,n\n1,a,5\n2,b,50\n3,a,7\n4,b,70\n", {}, "one series. The rows differ in 'region' (a, b)"),
        ("region,n\na,5\na,7\nb,50\nb,70\n", {}, "one series. The rows differ in 'region' (a, b)"),
        ("t,status,n\n1,final,5\n2,final,7\n3,draft,9\n4,draft,8\n", {}, None),
        ("t,region,n\n1,a,5\n2,a.,7\n3,ａ,9\n", {"where": {"region": "a"}}, "region is 'a.' are left out"),
        (lines("tn", *([t, 30 if t % 7 == 0 else 10] for t in range(19) if t % 7 < 5)), {}, "data.period=since_last."),
        (lines("tn", *([t, 70 * (t % 7 == 0)] for t in range(22))), {}, "only every 7 rows"),
        (lines("tn", *([t, 10] for t in range(19) if t % 7 < 5)), {}, None),
    ],
)
def test_rows_that_seem_to_mean_something_else(table, options, warning):
    words = said(table, new={"I": "n"}, **options)[1]
    assert warning in words if warning else "Warning" not in words


def test_monthly_cases_under_a_daily_model_and_a_monthly_one():
    table = "month,n\n2024-01,5\n2024-02,6\n2024-03,7\n"
    daily = read(table, new={"I": "n"}, step="1d")
    assert periods(daily) == [("01-01", "01-31", 5), ("02-01", "02-29", 6), ("03-01", "03-31", 7)]
    same(read(table, new={"I": "n"}).arrivals.values[:, 0], [NAN, 5, 6, 7])


def test_daily_rows_are_pooled_for_a_weekly_model():
    table = lines(["day", "n", "u"], *([day, "" if day == 9 else day, day / 100] for day in range(1, 24)))
    records, words = said(table, new={"I": "n"}, controls={"prevention": "u"}, step="1w")
    same(records.arrivals.values[:, 0], [NAN, 28, NAN, 126])
    close(records.controls[:3, 0], [0.04, 0.11, 0.18], 1e-15)
    assert "6 row(s) fill no whole step" in words


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(0, 500)), min_size=2, max_size=20))
def test_totals_on_any_dates_give_their_increases_and_lose_no_case(rises):
    gaps, counts = zip(*rises, strict=True)
    days, totals = [0, *accumulate(gaps)], [0, *accumulate(counts)]
    frame = pd.DataFrame({"date": [DAYS[0] + timedelta(day) for day in days], "n": totals})
    arrivals = read(frame, cumulative={"I": "n"}, step="1d").arrivals
    close(arrivals.values[days[1:], 0], counts, 0)
    assert arrivals.spans[days[1:], 0].tolist() == list(gaps) and arrivals.values.nansum() == totals[-1]


def test_a_control_is_in_force_during_its_rows_new_cases_but_after_its_rows_levels():
    table, control = "day,ill,n,u\n1,5,1,0.1\n2,6,2,0.2\n3,4,3,0.3\n", {"prevention": "u"}
    alone, beside = (read(table, levels, new={"I": "n"}, controls=control) for levels in (None, {"I": "ill"}))
    same(alone.arrivals.values[1:, 0], [1, 2, 3])
    close(alone.controls[:-1, 0], [0.1, 0.2, 0.3], 0)
    same(beside.arrivals.values[1:, 0], [2, 3])
    close(beside.controls[:-1, 0], [0.1, 0.2], 0)


@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("2018-12-31", "2025-12-31", freq="YE"),
        pd.date_range("2024-03-31", "2025-12-31", freq="QE"),
        pd.date_range("2024-01-01", "2025-10-01", freq="QS"),
        pd.date_range("2023-02-01", "2024-11-01", freq="3MS") + timedelta(27),
        pd.date_range("2023-03-01", "2023-10-01", freq="MS") + timedelta(29),
    ],
    ids=["year ends", "quarter ends", "quarter starts", "28ths", "30ths"],
)
@pytest.mark.parametrize("role", ["new", "cumulative"])
def test_counts_for_months_keep_the_dates_of_their_rows(days, role):
    counts = [10, 14, 20, 31, 38, 52, 65, 90]
    frame = pd.DataFrame({"date": days, "n": counts if role == "new" else list(accumulate(counts)), "ill": 5})
    records = read(frame, **{role: {"I": "n"}})
    assert records.times[1:] == tuple(days.astype(str))
    same(records.arrivals.values[:, 0], [NAN, *counts])


def test_quarterly_levels_and_cases_share_their_rows():
    frame = pd.DataFrame({"date": pd.date_range("2024-03-31", periods=3, freq="QE"), "n": [1, 2, 3], "ill": 5})
    same(read(frame, {"I": "ill"}, new={"I": "n"}).arrivals.values[:, 0], [NAN, 2, 3])
