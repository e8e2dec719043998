"""Versions of a table, reporting triangles and line lists are one structure, which pandas confirms."""

import copy
import pickle
import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import torch
from sample_tables import NAN, SIR, lines, read, said, same
from support import write

import popctrl
from popctrl.core.errors import PopctrlError

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]
NEW = {"new": {"I": "cases"}}
DAY = [date(2024, 1, 1) + timedelta(k) for k in range(40)]
HEADER = ["as_of", "date", "cases"]


def cases_of(records):
    return records.arrivals.values[1:, 0]


@pytest.fixture(scope="module")
def people():
    """A line list of 12 days, as it was known on the last of them."""
    random = np.random.default_rng(0)
    onset = np.concatenate([[0, 11], random.choice([0, 1, 2, 3, 5, 6, 7, 8, 9, 10, 11], 400)])
    report = onset + np.concatenate([[0, 0], random.integers(0, 4, 400)])
    frame = pd.DataFrame({"age": random.choice(["young", "old"], 402), "onset": onset, "report": report})
    return frame[frame.report < 12]


def known(people, day):
    return np.bincount(people.onset[people.report <= day], minlength=day + 1)


def layouts(people):
    """The same reports in each layout, with the keys that read it."""
    by_age = [(age, own) for age, own in people.groupby("age")]
    added = [
        (DAY[t], age, [((own.onset == t) & (own.report == t + k)).sum() if t + k < 12 else None for k in range(4)])
        for t in range(12)
        for age, own in by_age
    ]
    whole = [[DAY[v], DAY[t], age, n] for v in range(12) for age, own in by_age for t, n in enumerate(known(own, v))]
    steps = [
        (DAY[t.day - 1 + k], t, age, n, sum(ns[: k + 1]))
        for t, age, ns in added
        for k, n in enumerate(ns)
        if n is not None
    ]
    long, delays = ["as_of", "date", "age", "cases"], ["date", "age", *(f"cases_{k}d" for k in range(4))]
    summed, as_of = {"sum_over": "age"}, {"sum_over": "age", "as_of": "as_of"}
    wide = [[t, age, *("" if n is None else n for n in ns)] for t, age, ns in added]
    totals = [[t, age, *("" if n is None else sum(ns[: k + 1]) for k, n in enumerate(ns))] for t, age, ns in added]
    across = [[DAY[v], age, *known(own, v), *[""] * (11 - v)] for v in range(12) for age, own in by_age]
    listed = [[age, DAY[t], DAY[v]] for age, t, v in people.itertuples(index=False)]
    return {
        "whole tables": (lines(long, *whole[::-1]), as_of),
        "the last 5 days of each": (lines(long, *(row for row in whole if (row[0] - row[1]).days < 5)), as_of),
        "changes": (lines(long, *([v, t, age, total] for v, t, age, n, total in steps if n or v == t)), as_of),
        "additions": (lines(long, *(row[:4] for row in steps)), as_of | {"triangle": True}),
        "dates as columns": (lines(["as_of", "age", *DAY[:12]], *across), as_of),
        "triangle": (lines(delays, *wide), summed | {"triangle": True}),
        "bare delays": (lines(["date", "age", 0, 1, 2, "3+"], *wide), summed | {"triangle": True}),
        "cumulative triangle": (lines(delays, *totals), summed | {"triangle": "cumulative"}),
        "line list": (lines(["age", "onset", "report"], *listed), {"line_list": True, "as_of": "report"}),
    }


def test_every_layout_gives_what_was_known_on_each_date(people):
    expected = torch.full((12, 13), NAN, dtype=torch.float64)
    for day in range(12):
        expected[day, 1 : day + 2] = torch.tensor(known(people, day))
    for name, (content, keys) in layouts(people).items():
        records, notes = said(content, **NEW, **keys)
        versions = records.versions
        assert "Warning" not in notes, name
        assert versions.dates == tuple(map(str, DAY[:12])) and versions.rows == tuple(range(1, 13)), name
        torch.testing.assert_close(versions.values()[..., -1], expected, equal_nan=True, msg=name)
        for then in (versions.records(6), read(content, **NEW, **keys, known_on="2024-01-07")):
            same(cases_of(then)[:7], known(people, 6).tolist())
            assert then.versions.dates[-1] == "2024-01-07" and then.times[:8] == records.times[:8], name
        assert len(versions.records(6).times) == 8


def test_rows_that_a_version_no_longer_holds_are_carried_over(people):
    content, keys = layouts(people)["the last 5 days of each"]
    records, notes = said(content, **NEW, **keys)
    assert "the version of 2024-01-12, the last of 12 by 'as_of', with 14 rows that it no longer holds" in notes
    same(cases_of(records), known(people, 11).tolist())


def test_versions_survive_a_cut_a_copy_and_a_pickle(people):
    content, keys = layouts(people)["triangle"]
    records = read(content, **NEW, **keys)
    assert records.head(5).versions.dates[-1] == "2024-01-04" and records.head(5).rows_after_end == 8
    assert records.head(5).versions.values().shape == (4, 5, 4)
    for other in (copy.deepcopy(records), pickle.loads(pickle.dumps(records))):
        torch.testing.assert_close(other.versions.values(), records.versions.values(), equal_nan=True)


def test_a_range_keeps_later_revisions_and_says_so(people):
    content, keys = layouts(people)["whole tables"]
    records, notes = said(content, **NEW, **keys, start="2024-01-03", end="2024-01-07")
    same(cases_of(records), known(people, 11)[2:7].tolist())
    assert "set data.known_on" in notes and records.rows_after_end == 5
    assert records.versions.dates[0] == "2024-01-03" and records.versions.rows[-1] == 10


REVISED = lines(
    HEADER, *([DAY[v], DAY[t], 10 * (t + 1) + v * (t > 0)] for v in (1, 2, 3) for t in range(v + 1))
)  # fmt: skip


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"time": "date"},
        {"sum_over": "as_of", "time": "date"},
        {"sum_over": "as_of"},
        {"sum_over": "date"},
        {"end": "2024-01-03"},
    ],
)
def test_versions_are_never_read_without_the_key(keys):
    with pytest.raises(PopctrlError, match=r"data\.as_of=as_of"):
        read(REVISED, **NEW, **keys)


def test_versions_under_any_name_are_told_by_their_later_dates(people):
    content = layouts(people)["whole tables"][0].replace("as_of", "stand")
    for keys in ({"sum_over": "age"}, {"where": {"age": "old"}}, {"where": {"age": "old"}, "time": "date"}):
        with pytest.raises(PopctrlError, match=r"data\.as_of=stand"):
            read(content, **NEW, **keys)
    with pytest.raises(PopctrlError, match=r"data\.as_of=stand"):
        read(content, new={"I": "old"}, pivot={"names": "age", "values": "cases"})
    with pytest.raises(PopctrlError, match=r"data\.as_of=stand"):
        read(content, **NEW, time="date", sum_over=["age", "stand"])


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (REVISED, {"as_of": "date"}, "swapped"),
        (REVISED, {"as_of": "as_of", "time": "as_of"}, "read already"),
        (REVISED, {"as_of": "as_of", "known_on": "2023-12-01"}, "first version .* is of 2024-01-02"),
        (REVISED, {"as_of": "as_of", "known_on": "soon"}, "write it like"),
        (REVISED, {"known_on": "2024-01-03"}, "Set data.as_of"),
        (REVISED + "2024-01-02,2024-01-01,7\n", {"as_of": "as_of"}, "in the same version"),
        (REVISED + ",2024-01-01,7\n", {"as_of": "as_of"}, "row 11, column 'as_of'"),
        (REVISED, {"triangle": True}, "no columns by delay"),
        ("date,cases_0w,cases_1w\n2024-01-01,1,2\n", {}, "data.triangle=true"),
    ],
)
def test_mistakes_are_named(content, keys, message):
    with pytest.raises(PopctrlError, match=message):
        read(content, **NEW, **keys)


def test_a_renamed_group_is_not_counted_twice():
    rows = [[DAY[v], DAY[t], "a", 1] for v in range(5, 9) for t in range(6)]
    rows += [[DAY[v], DAY[t], f"c{k}", 0] for v in range(5, 9) for t in range(6) for k in range(4)]
    rows += [[DAY[v], DAY[t], "b" if v < 8 else "B2", 10] for v in range(5, 9) for t in range(6)]
    records, notes = said(lines(["as_of", "date", "age", "cases"], *rows), **NEW, as_of="as_of", sum_over="age")
    same(records.versions.values()[:, 1:, -1], [[11] * 6] * 4)
    assert "6 rows that a later version leaves out" in notes


def test_formulas_totals_levels_and_a_joined_table_follow_the_versions():
    rows = [[DAY[v], DAY[t], 100 * t + v, t + v] for v in (2, 3, 4) for t in range(v + 1)]
    write("b.csv", lines(["date", "well"], *([DAY[t], 5 * t] for t in range(5))))
    keys = {"cumulative": {"I": "total"}, "as_of": "as_of", "start": "2024-01-02"}
    keys["join"] = {"path": "b.csv", "columns": {"R": "well"}}
    content = lines(["as_of", "date", "total", "ill"], *rows)
    then = read(content, {"I": "2 * ill"}, **keys).versions.records(1)
    same(then.values[:, 1:], [[8, 5], [10, 10], [12, 15]])
    same(then.arrivals.values[:, 0], [NAN, 100, 100])


def test_a_long_table_has_versions_of_each_label():
    rows = [[DAY[v], DAY[t], kind, 10 * t + v] for v in (1, 2) for t in range(v + 1) for kind in ("ill", "well")[:v]]
    keys = {"as_of": "as_of", "pivot": {"names": "kind", "values": "n"}}
    versions = read(lines(["as_of", "date", "kind", "n"], *rows), {"I": "ill", "R": "well"}, **keys).versions
    same(versions.values()[..., 1:], [[[1, NAN], [11, NAN], [NAN, NAN]], [[2, 2], [12, 12], [22, 22]]])


def test_a_weekly_triangle_counts_from_the_end_of_each_week():
    header = ["week", "cases_0w", "cases_1w", "cases_>1w"]
    content = lines(
        header, ["2024-W01", 9, -2, 1], ["2024-W02", 8, "", 3], ["2024-W03", 7, 1, 0], ["2024-W04", 6, "", ""]
    )
    records, notes = said(content, **NEW, triangle=True)
    assert records.versions.dates == ("2024-01-07", "2024-01-14", "2024-01-21", "2024-01-28")
    assert records.versions.rows == (1, 2, 3, 4) and "1 empty cell before a filled one" in notes
    same(records.versions.values()[:, 1:, -1], [[9, NAN, NAN, NAN], [7, 8, NAN, NAN], [8, 8, 7, NAN], [8, 11, 8, 6]])


def test_a_triangle_of_the_other_kind_or_with_zeros_for_blanks_is_warned_of(people):
    made = layouts(people)
    assert "data.triangle=cumulative" in said(made["cumulative triangle"][0], **NEW, **made["triangle"][1])[1]
    padded = lines(*([cell or 0 for cell in line.split(",")] for line in made["triangle"][0].splitlines()))
    assert "set data.known_on=2024-01-12" in said(padded, **NEW, **made["triangle"][1])[1]


LIST = lines(
    ["id", "region", "onset", "died_on", "admitted", "variant"],
    [1, "North", "2024-01-02 09:30", "", "yes", "a"],
    [2, "North", "2024-01-02 17:00", "2024-01-05", "no", "b"],
    [3, "North", "", "2024-01-05", "yes", "a"],
    [4, "South", "2024-01-01 08:00", "", "no", "a"],
    [5, "North", "2024-01-04 23:59", "", "yes", "a"],
    [6, "South", "2024-01-06 12:00", "", "", "b"],
)
NORTH = {"line_list": True, "where": {"region": "North"}, "time": "onset"}


def test_a_line_list_has_zeros_up_to_its_last_day_and_tells_of_rows_without_a_date():
    for name in ("cases", "onset", "anything"):
        records, notes = said(LIST, new={"I": name}, **NORTH)
        same(cases_of(records), [2, 0, 1, 0, 0])
        assert "Warning: a.csv: row 4 is without a date in 'onset', and is not counted. That is 25.0%" in notes
    same(cases_of(said(LIST, **NEW, **NORTH, start="2023-12-31", end="2024-01-04")[0]), [0, 0, 2, 0, 1])
    same(cases_of(said(LIST, **NEW, **NORTH, step="2d", end="2024-01-05")[0]), [2, 1])
    assert (
        "Warning: a.csv: the rows are counted by 'onset', and not by 'died_on'" in said(LIST, **NEW, line_list=True)[1]
    )


def test_a_line_list_gives_several_series():
    records = said(LIST, new={"I": "admitted", "R": "died_on"}, **NORTH)[0]
    same(records.arrivals.values[1:].T, [[1, 0, 1, 0, 0], [0, 0, 0, 2, 0]])
    records = said(LIST, new={"I": "a", "R": "cases - a"}, **NORTH, pivot={"names": "variant"})[0]
    same(records.arrivals.values[1:].T, [[1, 0, 1, 0, 0], [1, 0, 0, 0, 0]])


def test_a_line_list_of_weeks_counts_by_week_and_may_be_a_data_frame():
    frame = pd.DataFrame(
        {"week_ending": pd.to_datetime([DAY[7 * k] for k in (0, 0, 1, 3, 4, 5, 5)] + [None]), "n": "x"}
    )
    with pytest.warns(popctrl.PopctrlWarning, match="without a date"):
        records = popctrl.read_records(SIR, frame, **NEW, line_list=True, population=100)
    assert records.step == "1w"
    same(cases_of(records), [2, 1, 0, 1, 1, 2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"new": {"I": "id"}}, "rows are counted"),
        ({"new": {"I": "cases", "R": "deaths"}}, "no column 'deaths'"),
        ({"cumulative": {"I": "cases"}}, "cannot come from a line list"),
        (NEW | {"absent": "missing"}, "does not suit a line list"),
        (NEW | {"population": 1}, "the count of 2024-01-02"),
    ],
)
def test_mistakes_with_a_line_list_are_named(keys, message):
    with pytest.raises(PopctrlError, match=message):
        said(LIST, **keys, **NORTH)


def test_odd_dates_of_a_line_list_are_warned_of():
    rows = [[DAY[k], DAY[k + 1]] for k in range(9)] + [["2004-01-03", DAY[3]], [DAY[5], DAY[2]], [DAY[6], ""]]
    notes = said(lines(["onset", "report"], *rows), **NEW, line_list=True, as_of="report")[1]
    assert "no row between 2004-01-03 and 2024-01-01" in notes
    assert "row 12 is reported before its own date" in notes and "row 13 is without a date in 'report'" in notes


def test_serial_dates_and_exponents_give_the_same_versions():
    def serial(content):
        return re.sub(r"2024-01-(\d\d)( \d\d:\d\d)?", lambda match: str(45291 + int(match[1])), content)

    plain, other = (read(content, **NEW, as_of="as_of").versions for content in (REVISED, serial(REVISED)))
    assert other.dates == plain.dates
    torch.testing.assert_close(other.values(), plain.values(), equal_nan=True)
    records = said(serial(LIST), new={"I": "cases", "R": "died_on"}, **NORTH)[0]
    assert records.times[-1] == "2024-01-06"
    same(records.arrivals.values[1:].T, [[2, 0, 1, 0, 0], [0, 0, 0, 2, 0]])
    for content in ("date,c_0d,c_1d\n2024-01-01,2.100E+02,3\n", "date;c_0d;c_1d\n2024-01-01;2,100E+02;3\n"):
        same(cases_of(said(content, new={"I": "c"}, triangle=True)[0]), [213])


def test_a_column_of_dates_does_not_hide_the_labels_that_tell_rows_apart():
    rows = [[DAY[t], region, DAY[9 + k], t] for t in range(3) for k, region in enumerate(("North", "South"))]
    with pytest.raises(PopctrlError, match=r"data\.where=\{region:North"):
        read(lines(["date", "region", "checked", "cases"], *rows), **NEW)
