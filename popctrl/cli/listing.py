"""`popctrl list` prints the options of each config group, with their settings."""

import json
import textwrap
from collections.abc import Iterator

from popctrl.cli.command_line import CommandLine
from popctrl.config.catalog import GROUPS, Catalog, describe
from popctrl.core import validate
from popctrl.core.errors import PopctrlError


def main(command: CommandLine) -> int:
    catalog = Catalog.discover(command.config_dirs)
    groups = [validate.choice("list", word, GROUPS) for word in command.rest] or GROUPS
    print("\n\n".join("\n".join(_lines(catalog, group)) for group in groups))
    return 0


def _lines(catalog: Catalog, group: str) -> Iterator[str]:
    yield "comparators=[...]" if group == "comparator" else f"{group}="
    for name, path in catalog.options(group).items():
        yield f"  {name:<20} {describe(path)}"
        try:
            settings = catalog.load(group, name)
        except PopctrlError as error:
            yield f"{'':<23}Broken: {error}"
            continue
        shown = [_brief(key, value) for key, value in settings.items() if key != group and not key.startswith("_")]
        yield from textwrap.wrap("  ".join(shown), 110, initial_indent=" " * 25, subsequent_indent=" " * 25)


def _brief(key: str, value: object) -> str:
    text = json.dumps(value, separators=(",", ":"), ensure_ascii=False).replace('"', "")
    return f"{key}={text if len(text) <= 60 else '...'}"
