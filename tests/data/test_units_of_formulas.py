"""The unit of a column survives a formula, a sum over groups and a row of units, or else the user is told."""

import pandas as pd
import pytest
from sample_tables import NAN, read, said, same
from support import close, write

import popctrl

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]

RATES = "t,a_per_100k,b_per_100k,c_per_million,size,dead\n1,30,10,50,500000,5\n2,20,4,10,500000,10\n"
PERCENT = "t,a,b,u,index,n\n1,3%,1%,30%,10,200\n2,2%,0.5%,60%,20,100\n"
AGES = "t,age,ill_per_100k,size,ill\n1,a,10,100000,10\n1,b,20,400000,80\n2,a,30,100000,30\n2,b,5,400000,20\n"


def level(table, formula, **options):
    records, words = said(table, {"I": formula}, **{"population": 5e5} | options)
    return records.values[:, 1], words


@pytest.mark.parametrize(
    ("table", "formula", "people"),
    [
        (RATES, "a_per_100k + b_per_100k", [200, 120]),
        (RATES, "a_per_100k - b_per_100k", [100, 80]),
        (RATES, "max(a_per_100k - b_per_100k - 18, 0)", [10, 0]),
        (RATES, "a_per_100k / 100000 + c_per_million / 1e6", [175, 105]),
        (RATES, "a_per_100k * size / 100000 - dead", [145, 90]),
        (RATES, "(a_per_100k + b_per_100k) * 5", [200, 120]),
        ('t,a,b\n,"per 100,000","per 100,000"\n1,30,10\n2,20,4\n', "a + b", [200, 120]),
        (PERCENT, "a - b", [10000, 7500]),
        (PERCENT, "n * u", [60, 60]),
    ],
)
def test_a_formula_keeps_or_converts_the_unit_of_its_columns(table, formula, people):
    values, words = level(table, formula)
    close(values, people, 1e-9)
    assert "Warning" not in words


def test_the_unit_of_a_joined_column_counts_too():
    join = {"path": write("b.csv", "t,b\n,per 100k\n1,10\n2,4\n")}
    close(level(RATES, "a_per_100k - b", join=join)[0], [100, 80], 1e-9)


def test_percent_cells_in_a_formula_are_divided_once():
    close(level(PERCENT, "a + b", unit="percent")[0], [20000, 12500], 1e-9)
    assert "divides by 100 again" in level(PERCENT, "2 * a", unit="percent")[1]


@pytest.mark.parametrize(
    "formula", ["a_per_100k / 0.5", "a_per_100k - dead", "a_per_100k + c_per_million", ["dead", "a_per_100k"]]
)
def test_a_unit_that_cannot_be_told_is_asked_for(formula):
    assert "is read as counts, although 'a_per_100k' is in per_100k" in level(RATES, formula)[1]
    assert "Warning" not in level(RATES, formula, unit="per_100k")[1]


def test_a_sum_of_columns_named_like_rates_raises_a_warning():
    assert "named like a rate" in level("t,rate_a,rate_b\n1,3,4\n2,2,1\n", "rate_a + rate_b")[1]


@pytest.mark.parametrize("formula", ["u / 100", "0.01 * u", "0.7 * (u + a) / 100", "index / 100 * u / 100", "u > 50"])
def test_percent_cells_that_are_taken_for_percentages_raise_a_warning(formula):
    assert "30% is read as 0.3 already" in level(PERCENT, "n", controls={"prevention": formula})[1]


@pytest.mark.parametrize(
    ("formula", "control"), [("u", 0.3), ("1 - u", 0.7), ("(u + index / 100) / 2", 0.2), ("100 * u / 100", 0.3)]
)
def test_percent_cells_are_shares_in_a_formula(formula, control):
    records, words = said(PERCENT, {"I": "n"}, controls={"prevention": formula})
    assert records.controls[0, 0] == pytest.approx(control) and "Warning" not in words


def test_a_formula_is_computed_for_each_group_before_the_sum():
    formula = "ill_per_100k * size / 100000"
    values, words = level(AGES, formula, population="size", sum_over="age")
    close(values, [90, 50], 1e-9)
    assert "Warning" not in words
    totals = AGES.replace("2,b,5", "2,b,25")
    records = read(totals, cumulative={"I": formula}, population=5e5, sum_over="age", start=2)
    same(records.arrivals.values[:, 0], [NAN, 130 - 90])


def test_a_group_without_a_row_adds_nothing_to_a_formula():
    values, _ = level(AGES + "3,a,10,100000,7\n", "ill / size * size", sum_over="age", absent="zero")
    close(values, [90, 50, 7], 1e-9)


@pytest.mark.parametrize("formula", ["ill / size", "ill + 1", "ill_per_100k * size / 100000 - dead"])
def test_a_formula_that_cannot_be_added_up_is_refused(formula):
    join = {"path": write("b.csv", RATES)} if "dead" in formula else None
    with pytest.raises(popctrl.PopctrlError, match=r"data\.sum_over"):
        level(AGES, formula, sum_over="age", join=join)


def test_a_joined_column_enters_a_sum_once():
    close(level(AGES, "ill - dead", sum_over="age", join={"path": write("b.csv", RATES)})[0], [85, 40], 0)


@pytest.mark.parametrize(
    ("header", "population", "size"),
    [
        ("size\n,number,thousands", "size", 5e5),
        ("size\n,,(in millions)", "size", 5e8),
        ("size ('000)", "size ('000)", 5e5),
        ("size\n,number,thousands", "1000 * size", 5e5),
    ],
)
def test_a_population_in_thousands_is_multiplied_once(header, population, size):
    records, words = said(f"t,ill,{header}\n1,3,500\n2,2,500\n", population=population)
    assert records.totals.tolist() == [size, size]
    assert f"The population is {size:,.0f}, from" in words and "Warning" not in words


@pytest.mark.parametrize("units", [",,10 thousand persons", ",thousands,thousands"])
def test_a_population_in_doubtful_multiples_raises_a_warning(units):
    records, words = said(f"t,ill,size\n{units}\n1,3,500\n2,2,500\n", population="size")
    assert records.totals[0] == 500 and "'size' seems to count thousands" in words


@pytest.mark.parametrize(("column", "is_doubted"), [("new_cases", False), ("cases", True)])
def test_rising_cases_are_doubted_unless_they_are_named_new(column, is_doubted):
    table = pd.DataFrame({"t": range(10), column: range(10, 30, 2)})
    assert ("never falls" in said(table, new={"I": column})[1]) == is_doubted
