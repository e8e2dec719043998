"""`dynamics/fitted.yaml`, which makes a fit's folder a config folder."""

from pathlib import Path
from typing import Any

from popctrl.storage.configs import Document, as_yaml
from popctrl.storage.files import write
from popctrl.storage.formats import FORMAT_VERSION

# The step stands in the defaults list, as the option of a group that does not exist. It thus stays with the file
# wherever that is copied or extended, and is no key that the model's constructor would be handed.
STEP_GROUP = "fitted_step"


def write_fitted_model(
    folder: Path, spec: Document, context: Document, cost: str | None, step: str | None, rows: int
) -> None:
    """`cost` is the option that the model suggests. The `context`, such as its inputs, comes along with it."""
    version = f"# format_version: {FORMAT_VERSION}\n"
    choices = {"suggested_cost": cost, STEP_GROUP: step}
    defaults: list[Any] = [{f"optional /{group}@_here_": name} for group, name in choices.items() if name is not None]
    if context:
        defaults.append({"presets@_global_": "fitted_context"})
        _write(folder / "dynamics" / "presets" / "fitted_context.yaml", version, context)
    content = ({"defaults": ["_self_", *defaults]} if defaults else {}) | spec
    _write(folder / "dynamics" / "fitted.yaml", f"# A model fitted by popctrl to {rows} rows.\n{version}", content)


def _write(path: Path, header: str, content: Document) -> None:
    write(path, header + as_yaml(content).replace("${", "\\${"))
