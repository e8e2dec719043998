"""Writing files whole or not at all, and keeping users' text inert in them."""

import csv
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


@contextmanager
def atomic(path: Path, mode: str = "w") -> Iterator[IO[Any]]:
    """A file that takes the place of `path` only once it is complete and on the disk."""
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


def inert(cell: object) -> object:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", str(cell)) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]], *, numeric: bool = False) -> None:
    """Floats are written with every digit. `numeric` promises that the rows hold no text."""
    with atomic(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(inert, header))
        writer.writerows(rows if numeric else (map(inert, row) for row in rows))


def slug(text: str, length: int = 60) -> str:
    """A short name that is safe for a file or folder on any system."""
    return re.sub(r"[^\w.=+-]+", "_", text)[:length].strip("._-=+") or "unnamed"
