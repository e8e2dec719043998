"""From a file or a data frame to rows of text. Rows are split only when asked for: there may be millions."""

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
from popctrl.tables import frames

Row = tuple[int, list[str]]  # its number as an editor shows it, and its cells
Judge = Callable[[int, Sequence[Any], Callable[[Any], str]], bool]
RawRows = Iterator[tuple[int, Sequence[Any]]]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp850", "mac_roman")
_GZIP, _PARQUET, _ZIP, _OLD_EXCEL = b"\x1f\x8b", b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_HEAD_ROWS = 100  # among which the header must stand
_SHARED_CELLS = 2**16  # equal cells of a long table share one string


@dataclass(frozen=True)
class Grid:
    """One way to split a file. `read` starts again at each call, and `as_text` spells a cell that it gives."""

    read: Callable[[], RawRows]
    as_text: Callable[[Any], str]
    delimiter: str | None = None  # None where the cells come apart by themselves
    sheet: str | None = None

    @cached_property
    def head(self) -> list[Row]:
        return list(islice(self._spelt(None), _HEAD_ROWS))

    def rows(self, keep: Judge | None = None) -> list[Row]:
        """Those that are not empty. `keep` judges a row's number and raw cells, and is given `as_text`."""
        return list(self._spelt(keep))

    def _spelt(self, keep: Judge | None) -> Iterator[Row]:
        text = lru_cache(_SHARED_CELLS, typed=True)(self.as_text)
        for line, raw in self.read():
            if (keep is None or keep(line, raw, text)) and any(cells := list(map(text, raw))):
                yield line, cells


def name_of(source: object) -> str:
    """As messages call it."""
    return "the DataFrame" if frames.is_frame(source) else str(source)


def read_grids(source: object, wanted: Sequence[str] = ()) -> list[Grid]:
    """Every plausible reading of the file: one for each delimiter in it, or for each sheet."""
    if frames.is_frame(source):
        grids = [Grid(partial(frames.rows_of, frames.flat(source)), frames.cell_text)]
    elif isinstance(source, str | Path):
        grids = _of_file(source, _contents(source), wanted)
    else:
        raise PopctrlError(f"got {source!r}; give the path of a CSV, TSV, xlsx or Parquet file, or a DataFrame.")
    grids = [grid for grid in grids if grid.head]
    if not grids:
        raise PopctrlError(f"{name_of(source)} is empty.")
    return grids


def _contents(path: str | Path) -> bytes:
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


def _of_file(path: object, raw: bytes, wanted: Sequence[str]) -> list[Grid]:
    if raw.startswith(_OLD_EXCEL):
        raise PopctrlError(f"{path} is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if raw.startswith(_ZIP):
        return _sheets(path, raw)
    if raw.startswith(_PARQUET) and b"\0" in raw:
        return [Grid(partial(frames.rows_of, frames.from_parquet(path, raw)), frames.cell_text)]
    return _split(path, _decode(path, raw, wanted))


def _require_small(path: object, size: int, limit: int = MAX_FILE_BYTES) -> None:
    if size > limit:
        raise PopctrlError(f"{path} holds more than {limit // 2**20} MiB. Keep only the rows and columns in use.")


def _decode(path: object, raw: bytes, wanted: Sequence[str]) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8-sig")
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
    content, grids, failures = text.encode(), [], []
    for delimiter in delimiters:
        grid = Grid(partial(_records, path, content, delimiter), str.strip, delimiter)
        try:
            grids += [grid] if grid.head else []
        except PopctrlError as failure:
            failures.append(failure)
    if failures and not grids:
        raise failures[0]
    return grids


def _records(path: object, content: bytes, delimiter: str) -> RawRows:
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(content), "utf-8"), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise PopctrlError(f"{path}, row {reader.line_num}: {error}. Is a quote left open?") from None


def _sheets(path: object, raw: bytes) -> list[Grid]:
    import openpyxl

    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        _require_small(path, unpacked, 2 * MAX_FILE_BYTES)
        grids = []
        for sheet in openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            grids.append(Grid(list(enumerate(sheet.values, 1)).__iter__, frames.cell_text, None, sheet.title))
    except PopctrlError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise PopctrlError(f"{path} is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
    return grids
