"""From the bytes of a file to rows of text."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from popctrl.core.errors import PopctrlError, note
from popctrl.core.validate import MAX_FILE_BYTES

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp850", "mac_roman")


@dataclass(frozen=True)
class Grid:
    """One way to split a file: its non-empty rows, each with its number as an editor shows it."""

    rows: list[tuple[int, list[str]]]
    delimiter: str | None  # None for a workbook
    sheet: str | None = None


def read_grids(path: object, wanted: Sequence[str] = ()) -> list[Grid]:
    """Every plausible reading of the file: one for each delimiter in it, or for each sheet."""
    if not isinstance(path, str | Path):
        raise PopctrlError(f"got {path!r}; give the path of a CSV, TSV or xlsx file.")
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise PopctrlError(f"cannot read {path}: {error.strerror}.") from None
    _require_small(path, len(raw))
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise PopctrlError(f"{path} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    grids = _sheets(path, raw) if raw.startswith(b"PK\x03\x04") else _split(path, _decode(path, raw, wanted))
    grids = [grid for grid in grids if grid.rows]
    if not grids:
        raise PopctrlError(f"{path} is empty.")
    return grids


def _require_small(path: object, size: int, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise PopctrlError(f"{path} holds more than {limit // 2**20} MiB. Keep only the rows and columns in use.")


def _decode(path: object, raw: bytes, wanted: Sequence[str]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise PopctrlError(f"{path} is damaged: it is not whole {encoding} text.") from None
    # Digits are the same in every code page, so the right one is the one that spells the columns.
    spelt = [name.casefold() for name in wanted if not name.isascii()]
    page = next(
        (page for page in _CODE_PAGES if all(n in raw.decode(page, "replace").casefold() for n in spelt)), "cp1252"
    )
    note(f"{path}: is not UTF-8; read in the code page {page}.")
    return raw.decode(page, "replace")


def _split(path: object, text: str) -> list[Grid]:
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise PopctrlError(f"{path} is not a text table. Save it as CSV, TSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    delimiters = [declared[1]] if declared else [mark for mark in "\t;,|" if mark in text] + [" "]
    grids, failure = [], ""
    for delimiter in delimiters:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            failure = failure or f"{path}, row {reader.line_num}: {error}. Is a quote left open?"
            continue
        grids.append(Grid([row for row in rows if any(row[1])], delimiter))
    if not grids:
        raise PopctrlError(failure)
    return grids


def _sheets(path: object, raw: bytes) -> list[Grid]:
    import openpyxl

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        _require_small(path, unpacked, 4 * MAX_FILE_BYTES)
        grids = []
        for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            rows = [(n, [_cell_text(cell) for cell in row]) for n, row in enumerate(sheet.values, 1)]
            grids.append(Grid([row for row in rows if any(row[1])], None, sheet.title))
    except PopctrlError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise PopctrlError(f"{path} is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    return grids


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        # A trailing exponent marks the point as a decimal one, whatever the text cells use.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    return value.isoformat() if isinstance(value, datetime) else "" if value is None else str(value).strip()
