"""Times given as weeks, months or numbers, their ranges, and their gaps."""

import pandas as pd
import pytest
from sample_tables import DAYS, FILES, ILL, NAN, SIR, WELL, lines, read, said, same, with_times
from support import close, write

import popctrl

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]


@pytest.mark.parametrize(
    ("cells", "title", "options", "first", "words"),
    [
        (["2020-W52", "2020-W53", "2021-W01", "2021-W02"], "when", {}, "2020-12-21", "ISO weeks"),
        (["2020,52", "2020,53", "2021,1", "2021,2"], "yr,wk", {"time": ["yr", "wk"]}, "2020-12-21", "ISO weeks"),
        (["2014,52", "2014,53", "2015,1", "2015,2"], "YEAR,WEEK", {}, "2014-12-21", "MMWR weeks"),
        (["2015,51", "2015,52", "2016,1", "2016,2"], "year,week", {}, "2015-12-20", "MMWR weeks"),
        (["2018,1", "2018,2", "2018,3", "2018,4"], "year,week", {"weeks": "mmwr"}, "2017-12-31", "MMWR weeks"),
        ([202001, 202002, 202003, 202004], "epiweek", {}, "2019-12-29", "MMWR weeks"),
        (["2020-09", "2020-10", "2020-11", "2020-12"], "year_week", {}, "2020-02-24", "ISO weeks"),
        (["2020-11", "2020-12", "2020-13", "2020-14"], "t", {}, "2020-03-09", "ISO weeks"),
    ],
)
def test_weeks(cells, title, options, first, words):
    records = read(with_times(title, cells), **options)
    assert (records.times[0], records.step, len(records.times)) == (first, "1w", 4) and words in records.account


@pytest.mark.parametrize(
    ("cells", "times", "step"),
    [
        (["2020-11", "2020-12", "2021-01", "2021-02"], ("2020-11-01", "2021-02-01"), "1mo"),
        (["2023-11-30", "2023-12-31", "2024-01-31", "2024-02-29"], ("2023-11-30", "2024-02-29"), "1mo"),
        (["2020-01-15", "2020-04-15", "2020-07-15", "2020-10-15"], ("2020-01-15", "2020-10-15"), "3mo"),
        ([f"2020-01-01 {hour:02}:00" for hour in (0, 6, 12, 18)], ("2020-01-01", "2020-01-01T18:00:00"), "6h"),
        ([0.5, 1.0, 1.5, 2.0], ("0.5", "2"), "0.5"),
    ],
)
def test_evenly_spaced_rows_are_a_step_each(cells, times, step):
    records = read(with_times("t", cells), controls={"prevention": "well / 20"})
    assert (records.times[::3], records.step) == (times, step)
    close(records.values[:, 1], ILL, 0)
    close(records.controls[:, 0] * 20, WELL, 1e-12)


def test_epiweeks_of_several_regions():
    table = "epiweek,region,cases\n202001,a,5\n202001,b,60\n202005,a,7\n"
    with pytest.raises(popctrl.PopctrlError, match=r"differ in 'region' \(a, b\).*data.where=\{region:a\}"):
        read(table, new={"I": "cases"})
    records = read(table, new={"I": "cases"}, where={"region": "a"})
    same(records.arrivals.values[:, 0], [NAN, 5, NAN, NAN, NAN, 7])
    assert records.step == "1w" and records.times[1] == "2019-12-29"


def test_a_range_is_written_like_the_cells_or_as_dates():
    table = with_times("year,week", ["2014,52", "2014,53", "2015,1", "2015,2"])
    for start, end in (("2014-W53", "2015-W01"), (201453, 201501), ("2014-12-28", "2015-01-10")):
        close(read(table, start=start, end=end).values[:, 1], ILL[1:3], 0)


def test_gaps_in_levels_are_missing_steps():
    records = read(with_times("date", ["2024-01-01", "2024-01-03", "2024-01-06", "2024-01-08"]))
    same(records.values[:, 1], [10, NAN, 30, NAN, NAN, 25, NAN, 20])
    assert records.step == "1d" and "4 have no count" in records.account


def test_a_column_that_seems_to_end_the_periods_is_pointed_out():
    assert "set data.until=b" in said("a,b,ill\n2024-01-01,2024-01-02,4\n2024-01-05,2024-01-11,9\n")[1]


def test_shocks_and_inputs_still_need_every_step():
    path = write("a.csv", "t,beta\n1,0.1\n2,0.1\n3,0.1\n5,0.1\n")
    with pytest.raises(popctrl.PopctrlError, match="row 5, column 't'.*uneven"):
        popctrl.with_inputs(SIR, {"beta": {"path": path}})


@pytest.mark.parametrize(
    ("years", "first"), [(range(65, 73), 1965), (range(36, 46), 1936), (range(97, 103), 1997), (range(25, 46), 2025)]
)
@pytest.mark.parametrize("form", ["31/12/{:02}", "31 Dec {:02}"])
def test_years_of_two_digits_stay_together(years, first, form):
    table = lines(["date", "ill"], *([form.format(year % 100), 5] for year in years))
    records = read(table)
    assert records.times == tuple(f"{first + k}-12-31" for k in range(len(years))) and "century" in records.account
    assert read(table, start=f"31 Dec {years[1]}").times == records.times[1:]


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("first", ["2024-03-29", "2024-10-25"], ids=["spring", "autumn"])
@pytest.mark.parametrize(("spacing", "step"), [("12h", "12h"), ("1h", "1h"), ("24h", "1d"), ("D", "1d")])
def test_a_change_of_the_clocks_leaves_even_rows_even(spacing, step, first, as_text):
    times = pd.date_range(first, periods=60, freq=spacing, tz="Europe/Berlin")
    records = read(pd.DataFrame({"time": times.astype(str) if as_text else times, "ill": range(60)}))
    assert (records.step, records.times[0]) == (step, first)
    close(records.values[:, 1], list(range(60)), 0)


def test_rows_that_follow_the_local_clock_stay_on_it():
    times = pd.date_range("2024-03-30", periods=6, freq="12h").tz_localize("Europe/Berlin")
    records = read(pd.DataFrame({"time": times, "ill": range(6)}))
    assert (records.step, records.times[-1]) == ("12h", "2024-04-01T12:00:00")


def test_tables_and_bounds_in_other_zones_meet_at_the_same_instant():
    times = pd.date_range("2024-01-01", periods=8, freq="6h", tz="UTC")
    other = pd.DataFrame({"time": times.tz_convert("America/Chicago"), "well": range(8)})
    main = pd.DataFrame({"time": times, "ill": range(8)})
    records = read(main, {"I": "ill", "R": "well"}, join={"path": other}, start="2024-01-01T00:00:00-06:00")
    close(records.values[:, 1:], [[k, k] for k in range(1, 8)], 0)


def test_weeks_go_before_seasons():
    records = read(FILES / "season.csv", new={"I": "Inzidenz"}, unit="per_100k")
    assert "'Kalenderwoche', as ISO weeks" in records.account
    assert (records.times[1], records.step) == ("2011-08-15", "1w")


@pytest.mark.parametrize(
    ("title", "cells", "first", "step"),
    [
        ("season", ["2009/10", "2010/11", "2011/12", "2012/13"], "2009", "1y"),
        ("season,year,week", [f"2010/11,2011,{week}" for week in range(1, 5)], "2011-01-03", "1w"),
        ("season,week", [f"2010-11,{week}" for week in range(1, 5)], "1", "1w"),
        ("month,date", [f"{day:%Y-%m},{day}" for day in DAYS], "2020-12-30", "1d"),
        ("published,date", [f"2021-02-01,{day}" for day in DAYS], "2020-12-30", "1d"),
    ],
)
def test_the_time_is_the_column_that_tells_the_rows_apart(title, cells, first, step):
    records = read(with_times(title, cells))
    assert (records.times[0], records.step, len(records.times)) == (first, step, 4)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Kolkata", "Australia/Sydney"])
def test_local_midnights_in_utc_need_their_zone(zone, as_text):
    days = pd.date_range("2024-03-29", periods=12)
    times = days.tz_localize(zone).tz_convert("UTC")
    table = pd.DataFrame({"time": times.astype(str) if as_text else times, "ill": [5, 4] * 6})
    words = said(table)[1]
    assert f"without their time of day, such as {times[0]:%H:%M} UTC" in words and "a day early" in words
    records, words = said(table, time_zone=zone)
    assert records.times == tuple(days.strftime("%Y-%m-%d")) and "Warning" not in words
    assert "Warning" not in said(table, time_zone="UTC")[1]


@pytest.mark.parametrize("hour", ["00:00Z", "05:00Z", "12:00Z", "18:00", "23:00+01:00"])
def test_other_hours_leave_the_date_beyond_doubt(hour):
    records, words = said(with_times("time", [f"2024-01-0{day}T{hour}" for day in range(1, 5)]))
    assert records.times[0] == "2024-01-01" and "Warning" not in words


@pytest.mark.parametrize(("zone", "message"), [("Berlin", "give a zone's name"), ("UTC", "this time has no zone")])
def test_a_zone_that_cannot_be_applied_is_refused(zone, message):
    with pytest.raises(popctrl.PopctrlError, match=message):
        read("date,ill\n2024-01-01,1\n2024-01-02,2\n", time_zone=zone)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-03-30 18:00", periods=4),
        pd.date_range("2024-03-30", periods=8, freq="12h", tz="Europe/Berlin"),
        pd.to_timedelta(range(4), "D"),
    ],
    ids=["hours", "summer time", "lengths"],
)
def test_only_the_name_of_the_time_column_makes_periods_start_at_it(times):
    for name, words in (("time", "ending at its time"), ("start", "starting at its time")):
        assert words in read(pd.DataFrame({name: times, "n": 5}), new={"I": "n"}, time=name).account
