"""`popctrl new` writes a starter plugin into a folder."""

from pathlib import Path

from popctrl.cli.command_line import CommandLine
from popctrl.cli.new_plugin import write_plugin
from popctrl.cli.next_step import NextStep
from popctrl.cli.showing import suggest_first
from popctrl.core.errors import PopctrlError
from popctrl.core.shell import dir_flags


def main(command: CommandLine) -> int:
    if len(command.rest) != 1:
        raise PopctrlError("`popctrl new` takes one name, as in `popctrl new rumour`.")
    folder = Path(command.rest[0]).expanduser()
    written = write_plugin(folder)
    width = max(len(str(path)) for path in written)
    for path, purpose in written.items():
        print(f"Wrote {path!s:<{width}}  {purpose}")
    suggest_first([NextStep("run it as it is", ["popctrl", *dir_flags([folder]), f"experiment={folder.name}"])])
    return 0
