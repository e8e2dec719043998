"""What a workbook, a Parquet file or a data frame knows of a cell is used, and not guessed again from its text."""

import zipfile
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sample_tables import DAYS, FILES, ILL, NAN, SIR, lines, read, said, same
from support import close

import popctrl
from popctrl.dynamics.schedules import described_inputs
from popctrl.tables.groups import load_group_sizes
from popctrl.tables.matrices import load_matrix

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]


def workbook(*rows, merged=(), formats=None):
    """Write a workbook. `formats` gives the number format of each column, by its letter."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    for letter, number_format in (formats or {}).items():
        for cell in book.active[letter]:
            cell.number_format = number_format
    book.save("a.xlsx")
    return Path("a.xlsx")


def rewritten(path, *replacements):
    """Return a copy of a workbook with changes to its XML, for what openpyxl does not write."""
    with zipfile.ZipFile(path) as old, zipfile.ZipFile("b.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for before, after in replacements:
                content = content.replace(before, after)
            new.writestr(name, content)
    return Path("b.xlsx")


def test_cells_that_show_percent_are_not_divided_again():
    close(read(FILES / "percent.xlsx", {"I": "ill %"}, population=None).values[:, 1], [0.1, 0.14, 0.2, 0.31], 0)


@pytest.mark.parametrize(
    ("value", "number_format"),
    [(0.125, "0%"), (0.125, "[Red]0.0%;-0.0%"), (12.5, '0.0"%"'), (12.5, r"0.0\%"), (12.5, "0.0_%"), (12.5, "General")],
)
@pytest.mark.parametrize("unit", [None, "percent"])
def test_every_format_of_a_percentage_gives_its_share(value, number_format, unit):
    path = workbook(["t", "pct"], [1, value], [2, value], formats={"B": number_format})
    close(read(path, {"I": "pct"}, unit=unit).values[:, 1], [125, 125], 1e-12)


def test_a_code_keeps_the_zeros_that_it_shows():
    path = workbook(["t", "state", "ill"], [1, 6, 10], [1, 16, 20], formats={"B": "00"})
    assert [read(path, where={"state": code}).values[0, 1] for code in ("06", 6)] == [10, 10]


def test_a_merged_label_belongs_to_all_its_rows():
    records, words = said(FILES / "merged.xlsx", new={"I": "cases"}, where={"region": "Alder"})
    assert records.arrivals.values.isfinite().sum() == 12 and records.arrivals.values.nansum() == 900
    assert "12 of 24 rows" in words and "left out" not in words


def test_merged_titles_headers_dates_and_controls():
    path = workbook(
        ["Cases by day"],
        ["date", "kind", "n", "measures", None],
        [None, None, "persons"],
        *([DAYS[0], "ill", 10, 0.5], [None, "well", 1], [DAYS[1], "ill", 30], [None, "well", 2]),
        ["Source: the town hall"],
        merged=["A1:E1", "A2:A3", "B2:B3", "D2:E2", "A4:A5", "A6:A7", "D4:D7", "A8:D9"],
    )
    pivot = {"names": "kind", "values": "n"}
    records = read(path, {"I": "ill", "R": "well"}, pivot=pivot, controls={"prevention": "measures"})
    close(records.values[:, 1:], [[10, 1], [30, 2]], 0)
    close(records.controls[:, 0], [0.5, 0.5], 0)


def test_a_merged_count_is_not_counted_in_each_row():
    path = workbook(["date", "n"], [DAYS[0], 70], [DAYS[1]], [DAYS[2], 30], merged=["B2:B3"])
    with pytest.raises(popctrl.PopctrlError, match="row 3, column 'n', '70': this count is merged"):
        read(path, new={"I": "n"})
    records, words = said(path, {"I": "n"})
    same(records.values[:, 1], [70, NAN, 30])
    assert "'n' has merged cells" in words


def test_a_name_over_two_columns_is_not_taken_for_the_first():
    path = workbook(["date", "ill"], [None, "men", "women"], [DAYS[0], 1, 2], merged=["A1:A2", "B1:C1"])
    with pytest.raises(popctrl.PopctrlError, match="Write 'ill men' or 'ill women'"):
        read(path)
    records = read(path, {"I": ["men", "women"]})
    assert records.values[0, 1] == 3 and records.times == (str(DAYS[0]),)


def test_a_decimal_is_not_taken_for_thousands():
    close(read(FILES / "decimal.parquet", population="pop").values[:, 1], [10, 14, 20, 31], 0)


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize("number", [1.125, Decimal("1.125"), np.float32(1.125)])
def test_a_stored_number_has_no_decimal_mark_in_any_shape_of_table(number, decimal):
    cells = pd.Series([number, 2000, 3000], dtype=object)
    plain = pd.DataFrame({"date": DAYS[:3], "ill": cells})
    long = plain.rename(columns={"ill": "n"}).assign(kind="ill")
    wide = pd.DataFrame([["ill", *cells]], columns=["kind", *DAYS[:3]], dtype=object)
    for frame, pivot in ((plain, None), (long, {"names": "kind", "values": "n"}), (wide, None)):
        close(read(frame, pivot=pivot, decimal=decimal, population=1e4).values[:, 1], [1.125, 2000, 3000], 0)


def test_stored_numbers_do_not_settle_the_mark_of_text():
    frame = pd.DataFrame({"ill": ["1,5", "2,5"], "well": [3.25, 4.25], "more": [0.5, 0.5]})
    close(read(frame, {"I": "ill", "R": "well + more"}, unit="counts").values[:, 1:], [[1.5, 3.75], [2.5, 4.75]], 0)


def test_truth_values_are_controls_and_labels():
    frame = pd.DataFrame({"date": DAYS, "ill": ILL, "closed": [False, True, True, False]})
    frame.to_parquet("a.parquet")
    for source in (frame, Path("a.parquet"), workbook(list(frame), *frame.to_numpy().tolist())):
        close(read(source, controls={"prevention": "closed"}).controls[:, 0], [0, 1, 1, 0], 0)
        close(read(source, where={"closed": True}).values[:, 1], ILL[1:3], 0)


def test_inputs_shocks_matrices_and_sizes_keep_their_types():
    numbers = [Decimal("1.125"), Decimal("2.000")]
    pd.DataFrame({"group": ["a", "b"], "beta": numbers}).to_parquet("a.parquet")
    close(described_inputs(popctrl.with_inputs(SIR, {"beta": {"path": "a.parquet"}}))["beta"], [1.125, 2], 0)
    close(load_group_sizes("a.parquet", 2, None)[1], [1.125, 2], 0)
    close(load_matrix("A", workbook([True, 0.25], [False, None], merged=["B1:B2"])), [[1, 0.25], [0, 0.25]], 0)
    path = workbook(["gamma", "S", "I", "R"], [0.1, 0, 1, 0], [None, 1, 0, 0], merged=["A2:A3"], formats={"A": "0%"})
    close(popctrl.FileDisturbance(SIR, path).gamma, [0.1, 0.1], 0)


def test_serial_dates_count_from_their_workbooks_first_day():
    assert read(FILES / "epoch_1904.xlsx").times[0] == "2024-03-27"
    assert read(FILES / "epoch_1904.xlsx", start=43917).times[0] == "2024-03-28"
    assert read(workbook(["date", "ill"], [43916, 5], [43917, 5])).times[0] == "2020-03-26"


def test_lengths_of_time_count_days():
    records = read(pd.DataFrame({"time": pd.to_timedelta([0, 12, 24, 36], "h"), "ill": ILL}))
    assert (records.times[-1], records.step) == ("1.5", "12h")


@pytest.mark.parametrize("row", [[DAYS[1], "a", "=C2+1"], ["=A2+1", "a", 7], [DAYS[1], "=B2", 7]])
@pytest.mark.parametrize("stored", ["", "0"], ids=["nothing", "a placeholder"])
def test_a_formula_that_was_never_calculated_is_refused(row, stored):
    path = workbook(["date", "region", "ill"], [DAYS[0], "a", 5], row)
    path = rewritten(path, ("<v></v>", f"<v>{stored}</v>"))
    with pytest.raises(popctrl.PopctrlError, match=r"'=\w2.*stores no value for this formula"):
        read(path, where={"region": "a"})


def test_a_matrix_of_formulas_loses_no_column():
    with pytest.raises(popctrl.PopctrlError, match="row 1, '=1-B1'.*stores no value"):
        load_matrix("A", workbook(["=1-B1", 0.25], ["=1-B2", 0.5]))


def test_stored_results_are_read_and_unused_formulas_do_not_matter():
    path = workbook(["date", "ill", "twice"], [datetime(2024, 1, 1), 5, "=2*B2"], [datetime(2024, 1, 2), "=B2-5"])
    close(read(rewritten(path, ("B2-5</f><v>", "B2-4</f><v>1"))).values[:, 1], [5, 1], 0)
    saved = rewritten(path, ("B2-5</f><v>", "B2-5</f><v>0"), ('fullCalcOnLoad="1"', ""))
    close(read(saved).values[:, 1], [5, 0], 0)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_header_of_two_rows_names_a_column_by_both(as_text):
    rows = [["Date", "Rate per 100k", None, "Count", None], [None, "North", "South", "North", "South"]]
    rows += [[day, 100 * ill, 1, ill, 2 * ill] for day, ill in zip(DAYS, ILL, strict=True)]
    if as_text:
        table = lines(*([cell or "" for cell in row] for row in rows))
    else:
        table = workbook(*rows, merged=["A1:A2", "B1:C1", "D1:E1"])
    records = read(table, {"I": "Rate per 100k North", "R": "count_south"})
    close(records.values[:, 1:], [[ill, 2 * ill] for ill in ILL], 1e-12)
    assert records.times[0] == str(DAYS[0])
    for part in ("Count", "North"):
        with pytest.raises(popctrl.PopctrlError, match="'Count North'"):
            read(table, {"I": part})
