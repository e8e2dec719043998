"""`popctrl report`."""

from popctrl.cli.showing import show_job, show_sweep
from popctrl.cli.words import Words
from popctrl.reporting.page import rebuild_report
from popctrl.storage.folder import holds_job


def main(words: Words) -> int:
    folder = words.one_folder()
    if holds_job(folder):
        rebuild_report(folder)
        show_job(folder)
    else:
        show_sweep(folder)
    return 0
