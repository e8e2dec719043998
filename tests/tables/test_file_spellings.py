"""One table in many encodings, delimiters and spellings of numbers and dates."""

import re
from datetime import datetime

import openpyxl
import pytest
from support import close, write

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")

SIR = popctrl.SIR()
HEAD, *BODY = ["date,ill,guéris,effort", "2024-01-30,1200,5,0.25", "2024-01-31,1500,90,0.5", "2024-02-01,980,2300,0"]
CLEAN = "\n".join([HEAD, *BODY]) + "\n"


def dated(pattern):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda m: f"{datetime.fromisoformat(m[0]):{pattern}}", CLEAN)


def thousands(text, mark):
    return re.sub(r"\b(1200|1500|2300)\b", lambda m: mark.format(m[0][0], m[0][1:]), text)


GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    **{code: CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "points in thousands": thousands(GERMAN, "{}.{}"),
    "commas in thousands": thousands(CLEAN, '"{},{}"'),
    "spaces in thousands": thousands(GERMAN, "{}\u00a0{}"),
    "declared separator": f"sep=;\n{GERMAN}",
    "title": f"Cases, by day\n\n{CLEAN}",
    "footer": f"{CLEAN}\nSource: the town hall\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "case and spaces": CLEAN.replace(HEAD, " Date , ILL ,Guéris,Effort "),
    "percent": CLEAN.replace("0.25", "25%"),
    "newest first": "\n".join([HEAD, *BODY[::-1]]),
    **{form: dated(form) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%Y%m%d", "%Y-%m-%dT18:00:00")},
    **{
        form: dated(form) for form in ("%a %m/%d/%Y", "%A %Y-%m-%d", "%d.%m.%Y (%a)", "%a %d %b %Y", "%Y-%m-%d 5pm UTC")
    },
}


def read(path, **options):
    columns = {"I": "ill", "R": "guéris"}
    return popctrl.read_records(SIR, path, columns, population=10_000, controls={"prevention": "effort"}, **options)


def is_the_clean_table(records):
    close(records.values[:, 1:], [[1200, 5], [1500, 90], [980, 2300]], 0)
    close(records.controls, [[0.25, 0.75], [0.5, 0.5], [0, 1]], 0)
    return records.times == ("2024-01-30", "2024-01-31", "2024-02-01")


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_give_the_clean_result(content, tmp_path):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert is_the_clean_table(read(tmp_path / "a.csv"))


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("cases")
    sheet.append(HEAD.split(","))
    for day, *numbers in (row.split(",") for row in BODY):
        sheet.append([datetime.fromisoformat(day), *map(float, numbers)])
    book.save(tmp_path / "a.xlsx")
    assert is_the_clean_table(read(tmp_path / "a.xlsx"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("01-31", "01-30"), "row 3, column 'date'.*duplicate"),
        (CLEAN.replace("1500", "-4"), "row 3, column 'ill'.*negative"),
        (CLEAN.replace("2300", "9900"), "row 4, column 'guéris'.*above the population"),
        (CLEAN.replace("1500", "many"), "row 3, column 'ill'.*not a number"),
        (CLEAN.replace("0.5", "1.5"), "row 3, column 'effort'.*a control of this model"),
        (CLEAN.replace("1500", "1,500"), "row 3: has 5 cells"),
        (CLEAN + "Total,3680,2395,\n", "row 5, column 'date'.*totals"),
        (CLEAN.replace("ill", "ilk"), "no column 'ill'. Did you mean 'ilk'"),
        (f"{HEAD}\n01/02/2024,1,0,0\n02/02/2024,2,0,0\n", "row 2, column 'date'.*day or month first"),
        (HEAD, "no rows"),
        ("", "is empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message, tmp_path):
    with pytest.raises(popctrl.PopctrlError, match=rf"a\.csv.*{message}"):
        read(write(tmp_path / "a.csv", content))


def test_options_settle_and_select(tmp_path):
    path = write(tmp_path / "a.csv", f"{HEAD}\n01/02/2024,1,0,0\n02/02/2024,2,0,0\n")
    assert read(path, day_first=True).times == ("2024-02-01", "2024-02-02")
    assert read(path, day_first=False).times == ("2024-01-02", "2024-02-02")
    assert read(write(path, CLEAN), start="2024-01-31", end="2024-01-31").times == ("2024-01-31",)


@pytest.mark.parametrize(
    ("cells", "day_first", "first"),
    [
        (("Tue 01/02/2024", "Wed 01/03/2024"), False, "2024-01-02"),
        (("Tue 01/02/2024", "Wed 01/03/2024"), None, "2024-01-02"),
        (("Thu 01/02/2024", "Fri 02/02/2024"), None, "2024-02-01"),
        (("01/02/2024 5pm UTC", "01/03/2024 5pm UTC"), False, "2024-01-02"),
        *((("Tue 2024-01-02", "Wed 2024-01-03"), order, "2024-01-02") for order in (None, True, False)),
    ],
)
def test_words_beside_a_date_do_not_swap_its_day_and_month(cells, day_first, first, tmp_path):
    path = write(tmp_path / "a.csv", f"{HEAD}\n{cells[0]},1,0,0\n{cells[1]},2,0,0\n")
    assert read(path, day_first=day_first).times[0] == first


def test_a_weekday_that_contradicts_its_date_is_noted(tmp_path):
    path = write(tmp_path / "a.csv", f"{HEAD}\nTue 01/02/2024,1,0,0\nWed 01/03/2024,2,0,0\n")
    with pytest.warns(popctrl.PopctrlWarning, match="row 2: 'Tue 01/02/2024' is read as 2024-02-01, which is another"):
        read(path, day_first=True)


def test_assumptions_are_said(tmp_path):
    path = write(tmp_path / "a.csv", "t,S,I,R\n2,0.8,,0.1\n1,0.9,0.1,0\n")
    with pytest.warns(popctrl.PopctrlWarning) as caught:
        records = popctrl.read_records(SIR, path)
    said = " ".join(str(warning.message) for warning in caught)
    assert "oldest first" in said and "1 missing cell(s), in row 2" in said and "no intervention" in said
    close(records.shares(1), [0.8, 0.1, 0.1], 1e-15)
