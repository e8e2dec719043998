"""Labels that nearly match a filter, and rows of units under the header."""

import pandas as pd
import pytest
from sample_tables import DAYS, ILL, LONG, NORTH, PLAIN, SIR, lines, read, said
from support import close, write

import popctrl

pytestmark = [pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning"), pytest.mark.usefixtures("empty_folder")]


def with_labels(*labels, wanted="Alder"):
    return said(pd.DataFrame({"date": DAYS, "region": labels, "ill": ILL}), where={"region": wanted})


@pytest.mark.parametrize(
    "label",
    [
        *("Al\tder", "Al\nder", "Al\r\nder", "Alder\u200b", "Al\u00adder", "Alder\x07", "Alder_x000D_", "Alder\\n"),
        *("<b>Alder</b>", "Alder<br/>", "Alder&nbsp;", "\x1b[1mAlder\x1b[0m", "**Alder**", "Alder [1]", "Alder\u00b9"),
        *("\u00c1lder", "Alder\tmore", "Alder\n(revised)"),
    ],
)
def test_a_label_that_nearly_matches_is_left_out_with_a_warning(label):
    records, words = with_labels("Alder", label, "Alder", "Alder")
    assert records.values[1, 1].isnan() and f"Warning: the DataFrame: rows where region is {label!r} are left" in words


@pytest.mark.parametrize(("wanted", "other"), [("Alder", "Alderney"), ("BA.1.1", "BA.11"), (1, -1), ("1-4", "14")])
def test_another_label_raises_no_warning(wanted, other):
    assert "Warning" not in with_labels(wanted, wanted, other, other, wanted=wanted)[1]


def test_a_label_that_is_written_only_in_its_first_row_raises_a_warning():
    assert "2 row(s) where region is empty are left out" in with_labels("Alder", "", "Birch", "")[1]
    assert "Warning" not in with_labels("", "", "Alder", "Alder")[1]


def under_header(table, row):
    return table.replace("\n", f"\n{row}\n", 1)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (under_header(PLAIN, "yyyy-mm-dd,persons,persons"), {}),
        (under_header(PLAIN, ",(n),-"), {}),
        (under_header(PLAIN, "#date,#affected,#recovered\nday,people,per 1000"), {"time": "date"}),
        (under_header(LONG, ",day,,persons"), NORTH | {"pivot": {"names": "kind", "values": "n"}}),
        (lines(["ill"], ["[persons]"], *zip(ILL)), {}),
    ],
)
def test_a_row_of_units_is_no_data(table, options):
    records, words = said(table, **options)
    close(records.values[:, 1], ILL, 0)
    assert "under the header hold words" in words and "Warning" not in words


@pytest.mark.parametrize(("unit", "people"), [("%", 100), ("per 1000", 10), ('"per 100,000"', 0.1)])
def test_a_row_of_units_gives_the_unit(unit, people):
    assert read(under_header(PLAIN, f",{unit},")).values[0, 1] == pytest.approx(people)


def test_counts_in_thousands_raise_a_warning():
    assert "Warning: a.csv: 'ill' seems to count thousands" in said(under_header(PLAIN, ",thousands,"))[1]


def test_shocks_may_have_a_row_of_units():
    path = write("a.csv", "gamma,S,I,R\nshare,share,share,share\n0.5,0,1,0\n")
    close(popctrl.FileDisturbance(SIR, path).gamma, [0.5], 0)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (under_header(PLAIN, "2020-13-45,NA,NA"), "row 2, column 'date'.*not a date"),
        ("ill\nmany\n5\n", "row 2, column 'ill'.*not a number"),
        ("date,ill,\n,men,women\n2024-01-01,1,2\n", "row 2, column 'ill'.*a second row, which divides this column"),
    ],
)
def test_other_words_under_the_header_are_refused(table, message):
    with pytest.raises(popctrl.PopctrlError, match=message):
        read(table)
