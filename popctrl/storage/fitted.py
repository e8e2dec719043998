"""Reads and writes `dynamics/fitted.yaml`, which lets a fit's folder serve as a config folder."""

from pathlib import Path
from typing import Any

import yaml

from popctrl.storage.configs import Document, as_yaml
from popctrl.storage.files import write
from popctrl.storage.formats import FORMAT_VERSION

# The step stands in the defaults list, as the option of a group that does not exist. It thus stays with the file
# wherever that is copied or extended, and is no key that the model's constructor would be handed.
STEP_GROUP = "fitted_step"
FITTED_MODEL, _CONTEXT = Path("dynamics", "fitted.yaml"), Path("presets", "fitted_context.yaml")
_HEADER = "# A model fitted by popctrl"


def write_fitted_model(
    folder: Path, spec: Document, context: Document, cost: str | None, step: str | None, rows: int, method: str
) -> None:
    """Write the model `spec`, which was fitted by `method` and suggests the option `cost`.

    `context` holds the keys outside `dynamics`, such as `inputs`, that a config gets when it selects the model.
    """
    version = f"# format_version: {FORMAT_VERSION}\n"
    choices = {"suggested_cost": cost, STEP_GROUP: step}
    defaults: list[Any] = [{f"optional /{group}@_here_": name} for group, name in choices.items() if name is not None]
    if context:
        defaults.append({"presets@_global_": "fitted_context"})
        _write(folder / FITTED_MODEL.parent / _CONTEXT, version, context)
    content = ({"defaults": ["_self_", *defaults]} if defaults else {}) | spec
    _write(folder / FITTED_MODEL, f"{_HEADER} to {rows} rows.\n{version}# method: {method}\n", content)


def read_fitted_values(path: Path) -> Document:
    """Return a fitted model's `dynamics` and `observation` sections, or nothing if no fit wrote the file."""
    text = path.read_text(encoding="utf-8", errors="replace")
    if not text.startswith(_HEADER):
        return {}
    spec, context = yaml.safe_load(text), path.parent / _CONTEXT
    has_context = _CONTEXT.stem in str(spec.pop("defaults", "")) and context.exists()
    observation = yaml.safe_load(context.read_bytes()).get("observation") if has_context else None
    return {"dynamics": spec} | ({"observation": observation} if observation else {})


def _write(path: Path, header: str, content: Document) -> None:
    write(path, header + as_yaml(content).replace("${", "\\${"))
