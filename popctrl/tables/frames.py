"""Tables whose cells have types: data frames and Parquet. They are spelt out, so that one reader serves all."""

import io
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

from popctrl.core.errors import PopctrlError

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_CELLS = 100_000_000  # of a Parquet file, whose size on disk says little
_CHUNK_CELLS = 500_000


def is_frame(source: object) -> bool:
    """One of pandas, or of a library such as Polars or Arrow that converts to it."""
    return hasattr(source, "to_pandas") or (hasattr(source, "iloc") and hasattr(source, "reset_index"))


def flat(source: Any) -> "DataFrame":
    """With its index as columns, unless that only numbers the rows."""
    import pandas as pd

    frame = pd.DataFrame(source.to_pandas() if hasattr(source, "to_pandas") else source)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    return frame


def from_parquet(path: object, raw: bytes) -> "DataFrame":
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows * file.metadata.num_columns > _MOST_CELLS:
            raise PopctrlError(f"{path} holds more than {_MOST_CELLS:,} cells. Keep only the rows and columns in use.")
        return flat(file.read(use_threads=False))
    except (pyarrow.ArrowException, OSError) as error:
        raise PopctrlError(f"{path} is not a readable Parquet file ({error}).") from None


def rows_of(frame: "DataFrame") -> Iterator[tuple[int, Sequence[Any]]]:
    """Numbered as they would be in a CSV file, where the header is row 1."""
    yield 1, [" ".join(map(cell_text, name)).strip() if isinstance(name, tuple) else name for name in frame.columns]
    size = max(1, _CHUNK_CELLS // max(1, frame.shape[1]))
    for first in range(0, len(frame), size):
        columns = [_plain(column) for _, column in frame.iloc[first : first + size].items()]
        yield from enumerate(zip(*columns, strict=True), first + 2)


def _plain(column: Any) -> list[Any]:
    """The cells as values that can be hashed, with None where one is missing."""
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.end_time.dt.normalize()
    cells = column.astype(object).where(column.notna(), None).tolist()
    if column.dtype != object:
        return list(cells)
    return [cell if cell.__hash__ else str(cell) for cell in cells]


def cell_text(value: object) -> str:
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        # A trailing exponent marks the point as a decimal one, whatever the text cells use.
        digits = repr(float(value))
        return digits if "e" in digits or "." not in digits else f"{digits}e0"
    return value.isoformat() if isinstance(value, datetime) else "" if value is None else str(value).strip()
