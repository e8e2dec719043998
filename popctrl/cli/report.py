"""`popctrl report`."""

from popctrl.cli.words import Words
from popctrl.reporting import terminal
from popctrl.reporting.page import rebuild_report
from popctrl.reporting.sweep import report_sweep
from popctrl.storage.folder import holds_job


def main(words: Words) -> int:
    folder = words.one_folder()
    if holds_job(folder):
        rebuild_report(folder)
        terminal.show_job(folder)
    else:
        report_sweep(folder)
    return 0
