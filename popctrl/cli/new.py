"""`popctrl new` writes a config folder with a working model to change, from the templates in `starter`."""

import re
from pathlib import Path

from jinja2 import Environment, PackageLoader

from popctrl.cli.command_line import CommandLine
from popctrl.cli.next_step import NextStep, suggest_first
from popctrl.core.errors import PopctrlError
from popctrl.core.shell import dir_flags
from popctrl.storage.files import write

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,59}")
# YAML or Hydra would read these names as values.
_VALUES = ("null", "none", "true", "false", "yes", "no", "on", "off", "inf", "nan")
# Each template, where it goes, and what it is for. The module's name is one that no installed package has.
_FILES = {
    "model.py": ("dynamics/{module}.py", "the model"),
    "dynamics.yaml": ("dynamics/{name}.yaml", "its parameters"),
    "experiment.yaml": ("experiment/{name}.yaml", "a cost, shocks and a policy for it"),
    "test.py": ("test_{module}.py", "its tests, for pytest"),
}


def _write_plugin(folder: Path) -> dict[Path, str]:
    """Write a plugin that is named after `folder`, and return the path and the purpose of each file."""
    name = folder.name
    if not _NAME.fullmatch(name):
        raise PopctrlError(
            f"{name!r} cannot name a model. Begin with a letter, and use at most 60 of a-z, A-Z, 0-9, _ and -."
        )
    if name.lower() in _VALUES:
        raise PopctrlError(f"{name!r} would be read as a value, and not as a name. Choose another.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise PopctrlError(f"{folder} exists already, and is never overwritten. Choose another name.")
    parts = re.findall("[A-Za-z0-9]+", name)
    names = {
        "name": name,
        "module": "_".join([*parts, "model"]).lower(),
        "cls": "".join(part[0].upper() + part[1:] for part in parts),
    }
    templates = Environment(loader=PackageLoader("popctrl.cli", "starter"), keep_trailing_newline=True)
    written = {}
    for template, (place, purpose) in _FILES.items():
        path = folder / place.format(**names)
        write(path, templates.get_template(f"{template}.jinja").render(names))
        written[path] = purpose
    return written


def main(command: CommandLine) -> int:
    if len(command.rest) != 1:
        raise PopctrlError("`popctrl new` takes one name, as in `popctrl new rumour`.")
    folder = Path(command.rest[0]).expanduser()
    written = _write_plugin(folder)
    width = max(len(str(path)) for path in written)
    for path, purpose in written.items():
        print(f"Wrote {path!s:<{width}}  {purpose}")
    suggest_first([NextStep("run it as it is", ["popctrl", *dir_flags([folder]), f"experiment={folder.name}"])])
    return 0
