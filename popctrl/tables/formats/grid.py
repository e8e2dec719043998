"""Splitting a file or a data frame into rows of cells. Rows are split lazily, since there may be millions."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from popctrl.core.errors import PopctrlError
from popctrl.core.notes import note
from popctrl.core.validate import MAX_FILE_BYTES
from popctrl.tables.cells import cell_of
from popctrl.tables.formats import frames, workbooks

Row = tuple[int, list[str]]  # the row's number as an editor shows it, and its cells
RowPredicate = Callable[[int, Sequence[Any], Callable[[Any], str]], bool]  # see `Grid.rows`
RawRows = Iterator[tuple[int, Sequence[Any]]]  # numbered rows whose cells are not yet text

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp850", "mac_roman")
_GZIP, _PARQUET, _ZIP, _OLD_EXCEL = b"\x1f\x8b", b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_HEAD_ROWS = 100  # the header is looked for among this many rows
_CACHED_CELLS = 2**16  # the size of the cache through which equal cells share one string


@dataclass(frozen=True)
class Grid:
    """One way to split a file into cells: by one delimiter, or as one sheet of a workbook.

    Attributes:
        read: returns the raw rows, from the start at each call.
        as_text: converts a raw cell to a string, which is a `cells.Cell` if the file knows its type.
        delimiter: the separator of a text file. It is None for a workbook or a data frame.
    """

    read: Callable[[], RawRows]
    as_text: Callable[[Any], str]
    delimiter: str | None = None
    sheet: str | None = None

    @cached_property
    def head(self) -> list[Row]:
        """The first rows that are not empty."""
        return list(islice(self.rows(), _HEAD_ROWS))

    def rows(self, keep: RowPredicate | None = None) -> Iterator[Row]:
        """Yield the rows that are not empty, as text. `keep(number, raw_cells, as_text)` may reject a row first."""
        text = self.as_text
        for line, raw in self.read():
            if (keep is None or keep(line, raw, text)) and any(cells := list(map(text, raw))):
                yield line, cells


def source_name(source: object) -> str:
    """Return the name by which messages refer to a file or a data frame."""
    return "the DataFrame" if frames.is_frame(source) else str(source)


def read_grids(source: object, wanted: Sequence[str] = ()) -> list[Grid]:
    """Return every plausible way to split `source`: a grid for each delimiter in it, or for each sheet.

    `wanted` lists words that the file should contain, which tell its code page if it is not Unicode.
    """
    if frames.is_frame(source):
        grids = [Grid(partial(frames.rows_of, frames.to_pandas_frame(source)), _cached(cell_of))]
    elif isinstance(source, str | Path):
        grids = _file_grids(source, _read_bytes(source), wanted)
    else:
        raise PopctrlError(f"got {source!r}; give the path of a CSV, TSV, xlsx or Parquet file, or a DataFrame.")
    grids = [grid for grid in grids if grid.head]
    if not grids:
        raise PopctrlError(f"{source_name(source)} is empty.")
    return grids


def _cached(convert: Callable[[Any], str]) -> Callable[[Any], str]:
    return lru_cache(_CACHED_CELLS, typed=True)(convert)


def _read_bytes(path: str | Path) -> bytes:
    """Return the bytes of a file, decompressed if it is gzipped."""
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise PopctrlError(f"cannot read {path}: {error.strerror}.") from None
    _require_small(path, len(raw))
    if raw.startswith(_GZIP):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise PopctrlError(f"{path} is a damaged gzip file ({error}). Fetch it again.") from None
        _require_small(path, len(raw))
    return raw


def _file_grids(path: object, raw: bytes, wanted: Sequence[str]) -> list[Grid]:
    """Return the grids of a file, whose format is told from its first bytes."""
    if raw.startswith(_OLD_EXCEL):
        raise PopctrlError(f"{path} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if raw.startswith(_ZIP):
        return _sheet_grids(path, raw)
    if raw.startswith(_PARQUET) and b"\0" in raw:
        return [Grid(partial(frames.rows_of, frames.from_parquet(path, raw)), _cached(cell_of))]
    return _text_grids(path, _decode(path, raw, wanted))


def _require_small(path: object, size: int, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise PopctrlError(f"{path} holds more than {limit // 2**20} MiB. Keep only the rows and columns in use.")


def _decode(path: object, raw: bytes, wanted: Sequence[str]) -> str:
    """Decode a text file as UTF-8, UTF-16 or UTF-32, or else in a legacy code page."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise PopctrlError(f"{path} is damaged: it is not valid {encoding} text.") from None
    # Digits are the same in every code page, so the right one is the one in which the wanted words occur.
    words = [name.casefold() for name in wanted if not name.isascii()]
    pages = (page for page in _CODE_PAGES if all(word in raw.decode(page, "replace").casefold() for word in words))
    page = next(pages, "cp1252")
    note(f"{path} is not UTF-8, and is read in the code page {page}.")
    return raw.decode(page, "replace")


def _text_grids(path: object, text: str) -> list[Grid]:
    """Return a grid for each delimiter that occurs in the text, or for the one that a first line `sep=;` declares."""
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise PopctrlError(f"{path} is not a text table. Save it as CSV, TSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    delimiters = [declared[1]] if declared else [mark for mark in "\t;,|" if mark in text] + [" "]
    content, grids, failures = text.encode(), [], []
    for delimiter in delimiters:
        grid = Grid(partial(_csv_rows, path, content, delimiter), _cached(str.strip), delimiter)
        try:
            grids += [grid] if grid.head else []
        except PopctrlError as failure:
            failures.append(failure)
    if failures and not grids:
        raise failures[0]
    return grids


def _csv_rows(path: object, content: bytes, delimiter: str) -> RawRows:
    """Yield the rows of delimited text, each with the number of the line on which it ends."""
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(content), "utf-8"), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise PopctrlError(f"{path}, row {reader.line_num}: {error}. Is a quote left open?") from None


def _sheet_grids(path: object, raw: bytes) -> list[Grid]:
    """Return a grid for each sheet of an xlsx workbook."""
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        _require_small(path, unpacked, 2 * MAX_FILE_BYTES)
        sheets = workbooks.read_sheets(raw)
    except PopctrlError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise PopctrlError(f"{path} is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    return [Grid(list(enumerate(rows, 1)).__iter__, lambda cell: cell, None, title) for title, rows in sheets.items()]
