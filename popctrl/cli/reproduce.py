"""`popctrl reproduce` runs the paper's experiments, and says which of its claims hold."""

import argparse
from pathlib import Path

from popctrl.cli.command_line import CommandLine
from popctrl.core.errors import PopctrlError


def main(command: CommandLine) -> int:
    parser = argparse.ArgumentParser("popctrl reproduce", add_help=False)
    parser.add_argument("folder", nargs="?", type=lambda word: Path(word.removeprefix("hydra.run.dir=")))
    parser.add_argument("--only", action="append", default=[])
    options = parser.parse_args(command.rest)
    if "=" in str(options.folder):
        raise PopctrlError(f"{options.folder}: `popctrl reproduce` takes no settings, as it runs the paper's own.")

    from popctrl.paper.reproduce import reproduce

    reproduce(options.folder, options.only)
    return 0
