"""`dynamics/fitted.yaml`, which makes a fit's folder a config folder."""

from pathlib import Path

from popctrl.storage.configs import Document, as_yaml
from popctrl.storage.files import write
from popctrl.storage.formats import FORMAT_VERSION


def write_fitted_model(folder: Path, spec: Document, cost: str | None, rows: int) -> None:
    """`cost` is the option that the model suggests."""
    header = f"# A model fitted by popctrl to {rows} rows.\n# format_version: {FORMAT_VERSION}\n"
    defaults = {} if cost is None else {"defaults": ["_self_", {"optional /suggested_cost@_here_": cost}]}
    write(folder / "dynamics" / "fitted.yaml", header + as_yaml(defaults | spec).replace("${", "\\${"))
