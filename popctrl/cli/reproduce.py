"""`popctrl reproduce` runs the paper's experiments, and says which of its claims hold."""

from pathlib import Path

from popctrl.cli.command_line import CommandLine
from popctrl.cli.report import without_figure_format
from popctrl.core.errors import PopctrlError


def main(command: CommandLine) -> int:
    parser = command.parser("`popctrl reproduce` takes one folder, figure_format and the flag --only.")
    parser.allow_abbrev = True  # scripts may abbreviate --only
    parser.add_argument("folder", nargs="?", type=lambda word: Path(word.removeprefix("hydra.run.dir=")))
    parser.add_argument("--only", action="append", default=[])
    command, figure_format = without_figure_format(command)
    options = parser.parse_args(command.rest)
    if "=" in str(options.folder):
        problem = "`popctrl reproduce` takes no settings but figure_format, as it runs the paper's own."
        raise PopctrlError(f"{options.folder}: {problem}")

    from popctrl.paper.reproduce import reproduce

    reproduce(options.folder, options.only, figure_format or "png")
    return 0
