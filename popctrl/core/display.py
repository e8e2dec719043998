"""Results that show themselves in a notebook.

The views need packages that lie above the results' own. This is the one place where an import points up, and it
does so only when a view is asked for.
"""

from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame


def _views() -> ModuleType:
    from popctrl.experiments import notebook

    return notebook


class Displayed:
    def to_frame(self, table: str | None = None) -> "DataFrame":
        """One of its tables, by default the first, as a pandas DataFrame."""
        return _views().as_frame(self, table)

    def _repr_html_(self) -> str:
        return _views().as_html(self)

    def _repr_mimebundle_(self, **wanted: Any) -> dict[str, str]:
        """The plain text that a notebook stores beside the HTML would else hold every tensor."""
        return {"text/plain": _views().as_text(self)}
