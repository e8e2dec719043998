"""A joined table follows the main table's choice of a region, and rows of another region get a warning."""

import pytest
from support import close, write

import popctrl
from popctrl.core.notes import Severity, taking_notes

pytestmark = pytest.mark.usefixtures("empty_folder")
CASES = "district,t,cases,beds\n" + "".join(f"{name},{t},{9 + t},{t}\n" for name in "AB" for t in (1, 2, 3))
SHARED_TIMES = "District,t,u\nA,1,0.1\nA,2,0.2\nB,1,0.5\nB,3,0.7\n"


def read(table, district="B", **join):
    write("cases.csv", CASES)
    write("other.csv", table)
    join = {"path": "other.csv", "time": "t"} | (
        join if {"new", "columns"} & {*join} else {"controls": {"prevention": "u"}} | join
    )
    with taking_notes(notes := []):
        reading = {"time": "t", "where": {"district": district}, "population": 1000, "join": [join]}
        records = popctrl.read_records(popctrl.SIR(), "cases.csv", {"I": "cases"}, **reading)
    return records, [note.text for note in notes if note.severity is not Severity.INFO and "main table" in note.text]


@pytest.mark.parametrize(("district", "controls"), [("A", [0.1, 0.2, 0.2]), ("B", [0.5, 0.5, 0.7])])
def test_an_ambiguous_table_follows_the_main_one(district, controls):
    records, warnings = read(SHARED_TIMES, district)
    close(records.controls[:, 0], controls, 1e-15)
    assert f"where district is {district}; the choice of district is the main table's" in records.account
    assert not warnings


def test_a_sum_follows_unless_it_is_over_that_column():
    rows = [(name, age, t, n) for name, n in (("A", 1), ("B", 10)) for age in ("old", "young") for t in (1, 2, 3)]
    table = "district,age,t,n\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)
    for over, total in ((["age"], 20), (["age", "district"], 22)):
        records, warnings = read(table, columns={"R": "n"}, sum_over=over)
        assert records.values[:, 2].tolist() == [total] * 3 and not warnings


def test_a_region_that_the_joined_table_lacks_is_refused():
    with pytest.raises(popctrl.PopctrlError, match=r"no row of other\.csv has 'B'"):
        read(SHARED_TIMES.replace("B", "C"))


@pytest.mark.parametrize(
    ("table", "join", "controls"),
    [
        (SHARED_TIMES, {"where": {"district": "A"}}, [0.1, 0.2, 0.2]),
        ("district,t,u\nA,1,0.1\nA,2,0.2\n", {}, [0.1, 0.2, 0.2]),
        ("district,t,u\nB,1,0.1\nA,2,0.2\n", {}, [0.1, 0.2, 0.2]),
    ],
)
def test_rows_of_another_region_keep_their_meaning_and_get_a_warning(table, join, controls):
    records, (warning,) = read(table, **join)
    close(records.controls[:, 0], controls, 1e-15)
    assert "other.csv is read where district is A, but the main table where it is B" in warning
    assert "set data.join.0.where.district to '${data.where.district}'" in warning


def test_no_warning_for_the_same_region_or_for_two_series_of_one_column():
    assert not read(SHARED_TIMES, where={"district": "b"})[1]
    assert not read("", path="cases.csv", columns={"R": "cases"}, where={"district": "A"})[1]
    with pytest.raises(popctrl.PopctrlError, match="has this time too"):
        read("", path="cases.csv", columns={"R": "cases"})
