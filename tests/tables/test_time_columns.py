"""Times given as weeks, months or numbers, their ranges, and their gaps."""

import pytest
from sample_tables import ILL, NAN, SIR, WELL, read, said, same, with_times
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
