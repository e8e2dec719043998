"""The file formats of figures. This module imports neither torch nor matplotlib."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from popctrl.core import validate

KEY = "figure_format"
FORMATS = ("png", "pdf", "svg")
VECTOR_FORMATS: ContextVar[tuple[str, ...]] = ContextVar("vector_formats", default=())


class Picture(bytes):
    """A figure as a PNG, which pages and TensorBoard show. `vectors` holds the same figure in other formats."""

    vectors: Mapping[str, bytes]


def checked_format(name: object) -> str:
    return validate.choice(KEY, name, FORMATS)


@contextmanager
def drawing_as(formats: Iterable[str]) -> Iterator[None]:
    """Have each figure that is drawn within the block carry these formats beside its PNG."""
    token = VECTOR_FORMATS.set(tuple(name for name in dict.fromkeys(formats) if name != "png"))
    try:
        yield
    finally:
        VECTOR_FORMATS.reset(token)


def formats_in(folder: Path) -> list[str]:
    """Return the formats in which the folder has figures."""
    return [name for name in FORMATS if any((folder / "figures").glob(f"*.{name}"))]
