"""Small tables and ways to read them, for the tests of `tables` and `data`."""

from datetime import date, timedelta
from pathlib import Path

import torch
from support import write

import popctrl
from popctrl.core.notes import taking_notes

FILES = Path(__file__).parent / "tables" / "files"
SIR, NAN = popctrl.SIR(), torch.nan
DAYS = [date(2020, 12, 30) + timedelta(k) for k in range(4)]
ILL, WELL = [10, 30, 25, 20], [0, 2, 9, 15]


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


def notes_of(function, *arguments, **options):
    """The result, and its notes as the command line prints them: a serious one begins with "Warning"."""
    notes = []
    with taking_notes(notes):
        result = function(*arguments, **options)
    return result, "\n".join(map(str, notes))


def said(content, columns=None, **options):
    records, notes = notes_of(read, content, columns, **options)
    return records, f"{records.account} {notes}"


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


POLICY = lines(
    ["code", *(f"{DAYS[0] + timedelta(k):%d%b%Y}" for k in range(-1, 5))], ["NO", *range(6)], ["IT", *[9] * 6]
)
