"""`popctrl resume`."""

from pathlib import Path

from popctrl.cli.showing import show_job
from popctrl.cli.words import Words
from popctrl.config.catalog import Catalog
from popctrl.config.hydra.task import prepare
from popctrl.experiments.failures import resumable
from popctrl.experiments.job import Job


def main(words: Words) -> int:
    folder = words.one_folder()
    # A run folder may come from anyone, so it never decides where code is imported from.
    inside = Path.cwd().is_relative_to(folder.resolve())
    Catalog.discover(words.config_dirs).make_importable(None if inside else Path.cwd())
    with resumable(folder, words.config_dirs):
        if not Job.resume(folder, prepare):
            print("This run has finished already.")
    show_job(folder)
    return 0
