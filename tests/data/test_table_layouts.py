"""Tables as they are published: their shapes, their times, and what is said of them."""

import gzip
import re
import shlex
from datetime import date, timedelta
from itertools import accumulate

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import close, write

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")

SIR, NAN = popctrl.SIR(), torch.nan
DAYS = [date(2020, 12, 30) + timedelta(k) for k in range(4)]
ILL, WELL = [10, 30, 25, 20], [0, 2, 9, 15]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def read(content, columns=None, **options):
    path = write("a.csv", content) if isinstance(content, str) else content
    counted = "new" in options or "cumulative" in options
    return popctrl.read_records(
        SIR, path, columns or ({} if counted else {"I": "ill"}), **{"population": 1e3} | options
    )


def same(actual, expected):
    torch.testing.assert_close(actual, torch.tensor(expected, dtype=actual.dtype), equal_nan=True)


def said(content, columns=None, **options):
    with pytest.warns(popctrl.PopctrlWarning) as caught:
        records = read(content, columns, **options)
    return records, " ".join([records.account, *(str(warning.message) for warning in caught)])


PLAIN = lines(["date", "ill", "well"], *zip(DAYS, ILL, WELL, strict=True))
LONG = lines(
    ["region", "date", "kind", "n"],
    *(
        [region, day, kind, count + extra]
        for region, extra in (("South", 100), ("North", 0))
        for kind, counts in (("well", WELL), ("ill", ILL))
        for day, count in zip(DAYS[::-1], counts[::-1], strict=True)
    ),
)
NORTH = {"where": {"region": "north"}}


def wide(pattern):
    header = ["code", "region", "kind", *(f"{day:{pattern}}" for day in DAYS)]
    return lines(header, [1, "North", "ill", *ILL], [2, "North", "well", *WELL], [3, "South", "ill", *WELL])


def with_times(title, cells):
    return lines([title, "ill", "well"], *zip(cells, ILL, WELL, strict=True))


SHAPES = {
    "long": (LONG, NORTH | {"pivot": {"names": "kind", "values": "n"}}),
    "long, in mixed case": (LONG.replace("ill,25", "Ill,25"), NORTH | {"pivot": {"names": "kind", "values": "n"}}),
    **{f"dates as columns, {form}": (wide(form), NORTH) for form in ("%d%b%Y", "%m/%d/%y", "%Y%m%d", "%Y-%m-%d")},
    "serial dates as columns": (lines(["kind", *range(44195, 44199)], ["ill", *ILL], ["well", *WELL]), {}),
    "a title over dates as columns": ("Cases\n" + wide("%d%b%Y"), NORTH),
    "serial dates": (with_times("date", range(44195, 44199)), {}),
    "serial dates under another name": (with_times("Report date", range(44195, 44199)), {}),
    "01Jan2021": (with_times("when", [f"{day:%d%b%Y}" for day in DAYS]), {}),
    "year, month and day": (with_times("year,month,day", [f"{day:%Y,%m,%d}" for day in DAYS]), {}),
}


def is_plain(records):
    close(records.values[:, 1:], list(zip(ILL, WELL, strict=True)), 0)
    return records.times == tuple(map(str, DAYS)) and records.step == "1d"


@pytest.mark.parametrize(("content", "options"), SHAPES.values(), ids=SHAPES)
def test_shapes_give_the_plain_table(content, options):
    assert is_plain(read(content, {"I": "ill", "R": "well"}, **options))


@pytest.mark.parametrize("kind", ["gzip", "parquet", "frame", "indexed frame", "arrow"])
def test_containers_give_the_plain_table(kind, tmp_path):
    import pyarrow

    frame = pd.read_csv(write("plain.csv", PLAIN), parse_dates=["date"]).astype({"well": float})
    (tmp_path / "a.gz").write_bytes(gzip.compress(PLAIN.encode("utf-16")))
    frame.set_index("date").to_parquet("a.parquet")
    sources = {"gzip": tmp_path / "a.gz", "parquet": tmp_path / "a.parquet", "frame": frame}
    sources |= {"indexed frame": frame.set_index("date"), "arrow": pyarrow.Table.from_pandas(frame)}
    assert is_plain(read(sources[kind], {"I": "ill", "R": "well"}))


def test_a_frames_gaps_and_decimals_stay_what_they_are():
    frame = pd.DataFrame({"ill": pd.array([1.234, None, 2.5], "Float64"), "tags": [[1], [2], [3]]})
    same(read(frame, unit="counts").values[:, 1], [1.234, NAN, 2.5])


@pytest.mark.parametrize("content", [gzip.compress(PLAIN.encode())[:-12], b"PAR1\0\0broken"], ids=["gzip", "parquet"])
def test_a_damaged_container_is_named(content, tmp_path):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(popctrl.PopctrlError, match="damaged gzip|not a readable Parquet"):
        read(tmp_path / "a")


def test_formulas_of_columns():
    table = "t,total,deaths,total_deaths,stop (%)\n1,50,5,999,10\n2,70,,999,20\n3,90,9,999,30\n"
    records = read(
        table, {"I": "total - deaths", "R": ["deaths", "2 * Deaths"]}, controls={"prevention": "`stop (%)`/100"}
    )
    same(read(table, {"I": "total-deaths"}).values[:, 1], [45, NAN, 81])
    same(records.values[:, 1:], [[45, 15], [NAN, NAN], [81, 27]])
    close(records.controls[:, 0], [0.1, 0.2, 0.3], 1e-15)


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


def test_a_column_that_seems_to_end_the_periods_is_pointed_out():
    assert "set data.until=b" in said("a,b,ill\n2024-01-01,2024-01-02,4\n2024-01-05,2024-01-11,9\n")[1]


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


def test_percentages_of_a_larger_whole_are_a_sample():
    path, columns = write("a.csv", "pct_a,pct_b\n60.5,9.5\n50.2,19.8\n"), {"a": "pct_a", "b": "pct_b"}
    close(popctrl.read_records(popctrl.Selection(["a", "b"]), path, columns).shares(0), [60.5 / 70, 9.5 / 70], 1e-15)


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


POLICY = lines(
    ["code", *(f"{DAYS[0] + timedelta(k):%d%b%Y}" for k in range(-1, 5))], ["NO", *range(6)], ["IT", *[9] * 6]
)


@pytest.mark.parametrize(
    "options",
    [
        {"controls": {"prevention": "index / 10"}, "join": [{"path": "b.csv", "where": {"code": False}}]},
        {"controls": {"prevention": "NO / 10"}, "join": {"path": "b.csv"}},
        {"join": [{"path": "b.csv", "where": {"code": "NO"}, "controls": {"prevention": "x / 10"}}]},
    ],
)
def test_a_second_table_is_joined_by_time(options):
    write("b.csv", POLICY)
    close(read(PLAIN, **options).controls[:, 0], [0.1, 0.2, 0.3, 0.4], 1e-15)


def test_a_formula_may_span_tables_and_a_list_of_changes_holds():
    write("deaths.csv", lines(["day", "dead"], [DAYS[3], 4], [DAYS[1], 2], [DAYS[0], 1]))
    write("changes.csv", "from,u\n2020-11-01,0.5\n2021-01-01,0.2\n")
    joins = [{"path": "deaths.csv"}, {"path": "changes.csv"}]
    records = read(PLAIN, {"I": "ill - dead"}, controls={"prevention": "u"}, join=joins)
    same(records.values[:, 1], [9, 28, NAN, 16])
    close(records.controls[:, 0], [0.5, 0.5, 0.2, 0.2], 0)


def test_an_absent_row_is_a_zero_in_a_sample_and_else_missing():
    table, pivot = "t,v,n\n1,a,5\n1,b,1\n2,a,6\n2,c,1\n3,b,2\n", {"names": "v", "values": "n"}
    variants = popctrl.Selection(["a", "b"])
    close(popctrl.read_records(variants, write("v.csv", table), pivot=pivot).values, [[5, 1], [6, 0], [0, 2]], 0)
    same(read(table, {"I": "b"}, pivot=pivot).values[:, 1], [1, NAN, 2])
    close(read(table, {"I": "b"}, pivot=pivot | {"absent": "zero"}).values[:, 1], [1, 0, 2], 0)


U = {"controls": {"prevention": "u"}}
PIVOT = {"pivot": {"names": "kind", "values": "n"}}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (
            "date,region,ill\n2024-01-01,N,1\n2024-01-01,S,2\n",
            {},
            "differ in 'region' (N, S). Choose among them, as in",
        ),
        (LONG, PIVOT, "differ in 'region' (South, North). Choose among them, as in \"data.where={region:South}\""),
        (LONG, NORTH, "has it as a label in 'kind'. Pivot the table with \"data.pivot={names:kind,values:COLUMN}\""),
        (LONG, PIVOT | {"where": {"region": "Nort"}}, "where.region: no row of a.csv has 'Nort' there. Did you mean"),
        (LONG, PIVOT | {"where": {"region": ["North", "West"]}}, "has 'West' there"),
        (LONG.replace("ill,25", "ill,few"), PIVOT | NORTH, "row 15, column 'n', 'few': not a number"),
        (LONG.replace("North,2021-01-01,ill", "Nor,th,2021-01-01,ill"), PIVOT | NORTH, "row 15: has 5 cells"),
        (wide("%d%b%Y").replace("30,25", "30,few"), NORTH, "row 2, column '01Jan2021', 'few'"),
        (wide("%d%b%Y"), {}, "2 rows are labelled 'ill'. The rows differ in 'region'"),
        (with_times("week", ["2021-W51", "2021-W52", "2021-W53", "2022-W01"]), {}, "row 4, column 'week', '2021-W53'"),
        (PLAIN, {"weeks": "iso"}, "not a year and a week"),
        (PLAIN, {"new": {"I": "ill"}, "population": 28}, "row 3, column 'ill', '30': more arrive in one step"),
        (with_times("week", [51, 52, 1, 2]), {}, "row 4, column 'week', '1': the numbers begin again"),
        (PLAIN, {"columns": {"I": "very-ill"}}, "has no column 'very-ill'"),
        (PLAIN, {"step": 7}, "needs a unit, as in 7d"),
        (PLAIN, {"step": "1 fortnight"}, "give a length of time such as 1d"),
        (PLAIN.replace("2021-01-02", "2201-01-02"), {}, "Is a time mistyped"),
        (PLAIN.replace(",25,", ",<5,"), {}, "list it in data.missing"),
        (PLAIN, {"columns": {"I": "ill - wel"}}, "'wel' is unknown. Did you mean 'well'"),
        (PLAIN, {"columns": {"I": "ill / well"}}, "row 2, column 'ill', '10': ill / well is inf"),
        (PLAIN, {"controls": {"prevention": "ill"}}, "divide: ill / 100"),
        (PLAIN, {"new": {"I": "ill"}, "cumulative": {"I": "well"}}, "cumulative.I: counts what data.new.I counts"),
        (PLAIN, U | {"join": [{"path": "late.csv"}]}, "Set data.start=2021-01-01"),
        (PLAIN, U | {"join": [{"path": "early.csv"}]}, "Set data.end=2020-12-30"),
        (PLAIN, U | {"join": [{"path": "b.csv"}]}, 'as in "data.join.0.where={code:NO}"'),
        (PLAIN, U | {"join": [{"path": "steps.csv"}]}, "join.0.time: cannot match its times"),
        (PLAIN, U | {"join": [{"path": "b.csv", "were": {}}]}, "join.0.were: 'were' is unknown. Did you mean 'where'"),
        (PLAIN, {"join": [{"path": "b.csv"}]}, "nothing is read from this table"),
    ],
)
def test_a_refusal_gives_the_way_out(content, options, message):
    write("b.csv", POLICY)
    write("late.csv", "date,u\n2021-01-01,0\n2021-01-02,0\n")
    write("early.csv", "date,u\n2020-12-28,0\n2020-12-29,0\n2020-12-30,0\n")
    write("steps.csv", "t,u\n1,0\n2,0\n")
    with pytest.raises(popctrl.PopctrlError, match=re.escape(message)):
        read(content, **options)


def test_the_offered_filter_can_be_pasted(cli):
    rows = ([day, name, n] for day, n in zip(DAYS, ILL, strict=True) for name in ('"Korea, South"', "b"))
    write("a.csv", lines(["date", "Country (name)", "ill"], *rows))
    command = "fit data.path=a.csv data.population=1000 data.columns={I:ill} fit.parameters=[beta] figures=false"
    offered = re.search(r"as in (.*), or give", cli(command, fails=True).err)[1]
    assert "4 of 8 rows, where Country (name) is Korea, South" in cli(command, *shlex.split(offered)).out


def test_shocks_and_inputs_still_need_every_step():
    path = write("a.csv", "t,beta\n1,0.1\n2,0.1\n3,0.1\n5,0.1\n")
    with pytest.raises(popctrl.PopctrlError, match="row 5, column 't'.*uneven"):
        popctrl.with_inputs(SIR, {"beta": {"path": path}})
