"""The base class of results that show themselves in a notebook.

Tables and figures are made by packages that `core` must not import. So `popctrl/__init__.py`, which runs before any
other module of the package, registers the module that makes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame

_views = ""


def register_views(module: str) -> None:
    """Name the module whose `as_frame`, `as_html` and `as_text` show a result. It is imported at the first use."""
    global _views
    _views = module


class Displayed:
    """A result that a notebook shows as tables and a figure, and that converts to DataFrames."""

    def to_frame(self, table: str | None = None) -> "DataFrame":
        """Return one of the result's tables, by default the first, as a pandas DataFrame."""
        return import_module(_views).as_frame(self, table)

    def _repr_html_(self) -> str:
        return import_module(_views).as_html(self)

    def _repr_mimebundle_(self, **wanted: Any) -> dict[str, str]:
        """Give the tables as plain text too. Otherwise a notebook would store every tensor beside the HTML."""
        return {"text/plain": import_module(_views).as_text(self)}
