"""`data.population` from a second table."""

from pathlib import Path

import pytest
from sample_tables import DAYS, lines, read, said
from support import write

from popctrl.core.errors import PopctrlError

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]
REGIONS = {"01": "North", "02": "St. Mary's", "03": "South"}
CASES = lines(
    ["date", "code", "region", "age", "ill"],
    *([day, code, name, age, 1] for day in DAYS for code, name in REGIONS.items() for age in ("young", "old")),
)
SIZES = {"path": "sizes.csv", "column": "people"}


@pytest.fixture(autouse=True)
def sizes(empty_folder):
    rows = [[1, "North", "young", 100], [1, "North", "old", 20], [2, "Mary", "young", 300], [2, "Mary", "old", 40]]
    write(
        "sizes.csv",
        lines(["code", "region", "age", "people"], *rows, [3, "South", "young", 500], [3, "South", "old", 60]),
    )


@pytest.mark.parametrize(
    ("where", "summed", "own", "expected"),
    [
        ({"region": "north"}, ["age"], {}, 120),
        ({"code": "02"}, ["age"], {}, 340),
        ({"region": "St. Mary's"}, ["age"], {"by": "code"}, 340),
        ({"region": "St. Mary's", "age": "old"}, [], {"by": {"code": "code"}}, 40),
        ({"region": ["North", "South"], "age": "young"}, ["region"], {}, 600),
        ({"region": ["North", "St. Mary's"]}, ["region", "age"], {"by": "code"}, 460),
        (None, ["code", "age"], {}, 1020),
    ],
)
def test_the_population_is_that_of_the_rows_that_are_kept(where, summed, own, expected):
    records, notes = said(CASES, where=where, sum_over=summed, population=SIZES | own)
    assert records.totals.tolist() == [expected] * 4 and records.population == expected
    assert f"The population is {expected:,}, from 'people' of sizes.csv" in notes


def test_the_second_table_has_its_own_filter_sums_and_units():
    rows = [[year, "North", sex, size + year - 2020] for year in (2020, 2021) for sex, size in (("f", 2), ("m", 3))]
    write("years.csv", lines(["year", "name", "sex", "size (thousands)"], *rows))
    given = {"path": "years.csv", "column": "size (thousands)", "by": {"region": "name"}, "sum_over": "sex"}
    keys = {"where": {"region": "North", "age": "old"}}
    assert said(CASES, **keys, population=given | {"where": {"year": 2021}})[0].population == 7000
    with pytest.raises(PopctrlError, match="differ in 'year'"):
        read(CASES, **keys, population=given)


def test_reshaped_and_counted_tables_find_their_population_too():
    keys = {"where": {"region": "St. Mary's"}, "population": SIZES | {"by": "code", "sum_over": "age"}}
    assert said(CASES, {"I": "old"}, pivot={"names": "age", "values": "ill"}, **keys)[0].population == 340
    assert said(CASES, new={"I": "cases"}, line_list=True, **keys)[0].population == 340


@pytest.mark.parametrize(
    ("more", "own", "message"),
    [
        ("", {"sum_over": None}, r"data\.population\.sum_over=\[age\]"),
        ("", {"column": None}, r"data\.population\.column: is missing"),
        ("", {"column": "size"}, "no column 'size'"),
        ("", {"colum": "people"}, r"data\.population\.colum"),
        ("", {"where": {"age": "middle"}}, r"data\.population\.where\.age"),
        ("1,North,Total,120\n", {}, "a total would be added to its own parts"),
        ("1,North,middle,\n", {}, "row 8, column 'people'"),
        ("1,North,middle,-5\n", {}, "above 0"),
    ],
)
def test_mistakes_are_named(more, own, message):
    write("more.csv", Path("sizes.csv").read_text() + more)
    cases = lines(["date", "region", "ill"], *([day, "North", 1] for day in DAYS))
    with pytest.raises(PopctrlError, match=message):
        read(cases, where={"region": "North"}, population=SIZES | {"path": "more.csv", "sum_over": "age"} | own)


def test_a_name_that_differs_is_refused_with_the_column_that_matches():
    with pytest.raises(PopctrlError, match=r"set data\.population\.by=code"):
        read(CASES, where={"region": "St. Mary's"}, sum_over="age", population=SIZES)
    with pytest.raises(PopctrlError, match=r"data\.population=\{path"):
        read(CASES, where={"code": 1}, sum_over="age", population="people", join={"path": "sizes.csv"})
