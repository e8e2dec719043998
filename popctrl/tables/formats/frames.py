"""Data frames and Parquet files. They are read row by row, like any other table."""

import io
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from popctrl.core.errors import PopctrlError
from popctrl.tables.cells import cell_of

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_CELLS = 100_000_000  # the limit for a Parquet file, whose compressed size says little about its memory
_CHUNK_CELLS = 500_000


def is_frame(source: object) -> bool:
    """Return whether `source` is a pandas DataFrame, or converts to one as those of Polars and Arrow do."""
    return hasattr(source, "to_pandas") or (hasattr(source, "iloc") and hasattr(source, "reset_index"))


def to_pandas_frame(source: Any) -> "DataFrame":
    """Convert `source` to a pandas DataFrame. Its index becomes columns, unless it only numbers the rows."""
    import pandas as pd

    frame = pd.DataFrame(source.to_pandas() if hasattr(source, "to_pandas") else source)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    return frame


def from_parquet(path: object, raw: bytes) -> "DataFrame":
    """Parse the bytes of a Parquet file. `path` is only for messages."""
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows * file.metadata.num_columns > _MOST_CELLS:
            raise PopctrlError(f"{path} holds more than {_MOST_CELLS:,} cells. Keep only the rows and columns in use.")
        return to_pandas_frame(file.read(use_threads=False))
    except (pyarrow.ArrowException, OSError) as error:
        raise PopctrlError(f"{path} is not a readable Parquet file ({error}).") from None


def rows_of(frame: "DataFrame") -> Iterator[tuple[int, Sequence[Any]]]:
    """Yield the header and each row, numbered as in a CSV file, where the header is row 1."""
    yield 1, [" ".join(map(cell_of, name)).strip() if isinstance(name, tuple) else name for name in frame.columns]
    size = max(1, _CHUNK_CELLS // max(1, frame.shape[1]))
    for first in range(0, len(frame), size):
        columns = [_hashable_cells(column) for _, column in frame.iloc[first : first + size].items()]
        yield from enumerate(zip(*columns, strict=True), first + 2)


def _hashable_cells(column: Any) -> list[Any]:
    """Return the cells of a pandas column as hashable values, with None for a missing one."""
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.end_time.dt.normalize()
    cells = column.astype(object).where(column.notna(), None).tolist()
    return [cell if cell.__hash__ else str(cell) for cell in cells] if column.dtype == object else list(cells)
