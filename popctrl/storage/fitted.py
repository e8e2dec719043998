"""`dynamics/fitted.yaml`, which makes a fit's folder a config folder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from popctrl.storage.configs import Document, as_yaml
from popctrl.storage.files import write
from popctrl.storage.formats import FORMAT_VERSION


def write_fitted_model(
    folder: Path, spec: Document, inputs: Mapping[str, Any] | None, cost: str | None, rows: int
) -> None:
    """`cost` is the option that the model suggests. The inputs that it was fitted under come along with it."""
    version = f"# format_version: {FORMAT_VERSION}\n"
    defaults: list[Any] = [] if cost is None else [{"optional /suggested_cost@_here_": cost}]
    if inputs:
        defaults.append({"presets@_global_": "fitted_inputs"})
        _write(folder / "dynamics" / "presets" / "fitted_inputs.yaml", version, {"inputs": dict(inputs)})
    content = ({"defaults": ["_self_", *defaults]} if defaults else {}) | spec
    _write(folder / "dynamics" / "fitted.yaml", f"# A model fitted by popctrl to {rows} rows.\n{version}", content)


def _write(path: Path, header: str, content: Document) -> None:
    write(path, header + as_yaml(content).replace("${", "\\${"))
