"""`popctrl report` rebuilds and prints the report of a stored job or sweep."""

from popctrl.cli.command_line import CommandLine
from popctrl.cli.showing import show_job, show_sweep
from popctrl.reporting.page import rebuild_report
from popctrl.storage.folder import holds_job


def main(command: CommandLine) -> int:
    folder = command.one_folder()
    if holds_job(folder):
        rebuild_report(folder)
        show_job(folder)
    else:
        show_sweep(folder)
    return 0
