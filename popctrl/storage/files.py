"""Writes files atomically, and keeps a user's text from acting as a formula or a path."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import msgspec


@contextmanager
def atomic(path: Path, mode: str = "w") -> Iterator[IO[Any]]:
    """Yield a file that replaces `path` only once it is complete and on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.partial")
    try:
        with draft.open(mode) if "b" in mode else draft.open(mode, encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


def write(path: Path, content: str | bytes) -> None:
    with atomic(path, "w" if isinstance(content, str) else "wb") as file:
        file.write(content)


def escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", str(cell)) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table, with every digit of its floats."""
    with atomic(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(escape_formula, header))
        writer.writerows(map(escape_formula, row) for row in rows)


def write_numbers(path: Path, header: Sequence[str], blocks: Iterable[list[list[float]]]) -> None:
    """Write what `write_csv` would for these blocks of rows, which hold only numbers, but several times faster."""
    with atomic(path) as file:
        csv.writer(file, lineterminator="\n").writerow(map(escape_formula, header))
        for rows in filter(None, blocks):
            # JSON spells a number as Python does, unless Python gives it an exponent or it is not finite.
            cells = [[x if 1e-4 <= abs(x) < 1e16 or x == 0 else msgspec.Raw(repr(x)) for x in row] for row in rows]
            file.write(msgspec.json.encode(cells)[2:-2].decode().replace("],[", "\n") + "\n")


def slug(text: str, length: int = 60) -> str:
    """Return a short form of `text` that is safe as the name of a file or folder on any system."""
    return re.sub(r"[^\w.=+-]+", "_", text)[:length].strip("._-=+") or "unnamed"
