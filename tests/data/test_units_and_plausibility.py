"""Whether a column holds counts or shares, and whether it is the quantity that the user says."""

import re

import numpy as np
import pandas as pd
import pytest
from sample_epidemics import GUESS, dated
from sample_tables import FILES, notes_of
from support import close, write

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def levels_in(values, column="ill", **options):
    records, said = notes_of(popctrl.read_records, GUESS, dated(**{column: values}), {"I": column}, **options)
    return float(records.values[0, 1]), f"{records.account} {said}"


def test_units():
    town = {"population": 50_000}
    for cells in ([0.14, 0.29, 0.43], [0.067, 0.08, 0.1]):
        with pytest.raises(popctrl.PopctrlError, match="could be a mean count.*Set data.unit=counts"):
            levels_in(cells, **town)
    for unit, people in {"counts": 0.14, "shares": 7000, "percent": 70, "per_100k": 0.07}.items():
        assert levels_in([0.14, 0.29, 0.43], unit=unit, **town)[0] == pytest.approx(people)
    assert levels_in([0.067, 0.08], unit="percent")[0] == pytest.approx(0.00067)
    assert levels_in(["0.067%", "0.08%"], unit="percent")[0] == pytest.approx(0.00067)
    share, said = levels_in([0.067, 0.08], "pct_ill")
    assert share == pytest.approx(0.00067) and "in percent (a guess from the name" in said
    share, said = levels_in([0.067, 0.08])
    assert share == 0.067 and re.search("Warning.*0.067 is 6.7% of the population.*data.unit", said)


def test_percentages_of_a_larger_whole_are_a_sample(empty_folder):
    path, columns = write("a.csv", "pct_a,pct_b\n60.5,9.5\n50.2,19.8\n"), {"a": "pct_a", "b": "pct_b"}
    close(popctrl.read_records(popctrl.Selection(["a", "b"]), path, columns).shares(0), [60.5 / 70, 9.5 / 70], 1e-15)


@pytest.mark.parametrize(
    ("column", "values", "role", "words"),
    [
        ("n", np.arange(10) ** 2, {"columns": "I"}, "'n' never falls, yet is read as the number in I"),
        ("total_cases", [1, 2, 4], {"columns": "I"}, "is named like a total"),
        ("new_cases", [1, 5, 2], {"columns": "I"}, 'use "data.new={I:new_cases}"'),
        ("cum_cases", [1, 2, 4], {"new": "I"}, 'use "data.cumulative={I:cum_cases}"'),
        ("Confirmed", [80, 200, 450, 440, 500, 600, 700], {"new": "I"}, "If not, set data.unit=counts"),
        ("Confirmed", [80, 200, 450, 390, 500, 600, 700], {"new": "I"}, None),
        ("Confirmed", [80, 200, 450, 390, 500, 600, 700], {"columns": "I"}, "is named like a total"),
        ("Recovered", [30, 80, 0, 0], {"columns": "R"}, "falls from 80 to 0 after 2024-01-02"),
        ("total_active", [1, 5, 9, 7, 3], {"columns": "I"}, None),
        ("recovered", np.arange(10) ** 2, {"columns": "R"}, None),
    ],
)
def test_a_column_that_seems_another_quantity_is_warned_of(column, values, role, words):
    reading = {key: {state: column} for key, state in role.items()}
    said = notes_of(popctrl.read_records, GUESS, dated(**{column: values}), population=1000, **reading)[1]
    assert words in said if words else "Warning" not in said


def test_the_warning_of_a_total_can_be_dismissed():
    table = dated(Confirmed=[10, 20, 40])
    assert "Warning" in new_cases(table, "Confirmed")[1]
    assert "Warning" not in new_cases(table, "Confirmed", unit="counts")[1]


@pytest.mark.parametrize("column", ["NPI level (%)", "npi-level", "NPI level"])
def test_a_formula_of_an_odd_name_is_shown_its_backticks(column):
    table = dated(cases=[10, 20, 15], **{column: [0, 35, 35]})
    with pytest.raises(popctrl.PopctrlError, match=re.escape(f'write "`{column}` / 100"')):
        new_cases(table, "cases", controls={"prevention": f"{column} / 100"})
    reading = {"new": {"I": "cases"}, "population": 2e6, "controls": {"prevention": f"`{column}` / 100"}}
    assert popctrl.read_records(GUESS, table, **reading).controls[:, 0].max() == pytest.approx(0.35)


def test_an_end_whose_day_and_month_could_be_swapped_is_asked_for_with_the_year_first():
    with pytest.raises(popctrl.PopctrlError, match="write it like 2024-01-01, with the year first"):
        new_cases(dated(cases=[10, 20, 15]), "cases", end="02/01/2024")


def new_cases(table, column, **options):
    records, said = notes_of(popctrl.read_records, GUESS, table, new={"I": column}, population=2e6, **options)
    return float(records.arrivals.values[1, 0]), said


@pytest.mark.parametrize(
    ("name", "column", "words", "unit", "cases"),
    [
        ("rate.csv", "incidence", "named like a rate.*data.unit=per_100k", "per_100k", 410 * 20),
        ("avg_and_sewage.csv", "case_7d_avg", "named like a daily mean.*data.unit=daily_mean", "daily_mean", 41 * 7),
    ],
)
def test_a_name_that_is_no_count_raises_a_warning_and_has_a_unit(name, column, words, unit, cases):
    assert re.search(f"Warning.*{words}", new_cases(FILES / name, column)[1])
    first, said = new_cases(FILES / name, column, unit=unit)
    assert first == pytest.approx(cases) and "Warning" not in said
    assert "Warning" not in new_cases(FILES / name, column, unit="counts")[1]


@pytest.mark.parametrize(
    ("column", "spacing", "cases", "words"),
    [
        ("CaseRate", "D", 10, "named like a rate"),
        ("cases_per_10k", "D", 10, "named like a rate"),
        ("daily_cases", "W", 10, "named like a daily mean"),
        ("cases_smoothed_per_million", "W", 20, "multiply it by those days"),
        ("cases_14_days_per_100k", "W", 200, "named like a sum over 14 days"),
        ("cases_per_million", "W", 20, None),
        ("cases per 1,000,000", "W", 20, None),
        ("cases per 1,000", "W", 20_000, None),
        ("cases_7d_avg", "D", 10, None),
        ("cases_7d", "W", 10, None),
        ("cases_per_week", "W", 10, None),
        ("incident_cases", "W", 10, None),
        ("Emirates", "W", 10, None),
        ("MA", "W", 10, None),
    ],
)
def test_what_a_name_says_of_new_cases(column, spacing, cases, words):
    table = pd.DataFrame({"date": pd.date_range("2024-01-07", periods=3, freq=spacing), column: [10, 30, 20]})
    first, said = new_cases(table, column)
    assert first == pytest.approx(cases) and (words in said if words else "Warning" not in said)


def test_a_daily_mean_goes_by_the_days_of_its_own_period():
    table = pd.DataFrame({"month": ["2024-02", "2024-03"], "n": [0.5, 2]})
    records = popctrl.read_records(GUESS, table, new={"I": "n"}, population=1000, unit="daily_mean")
    close(records.arrivals.values[1:, 0], [14.5, 62], 0)
    with pytest.raises(popctrl.PopctrlError, match="count no days"):
        new_cases(table[["n"]], "n", unit="daily_mean")


def test_a_cell_without_the_percent_sign_of_its_column_raises_a_warning():
    assert "'0.6' has none, and is read as a share" in levels_in(["0.5%", "0.6"])[1]
