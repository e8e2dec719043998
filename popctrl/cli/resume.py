"""`popctrl resume` finishes a job that was stopped."""

from pathlib import Path

from popctrl.cli.command_line import CommandLine
from popctrl.cli.report import show_job
from popctrl.config.catalog import Catalog
from popctrl.config.hydra.task import prepare
from popctrl.experiments.failures import resumable
from popctrl.experiments.job import Job


def main(command: CommandLine) -> int:
    folder = command.one_folder()
    # A run folder may come from anyone, so it never decides where code is imported from.
    inside = Path.cwd().is_relative_to(folder.resolve())
    Catalog.discover(command.config_dirs).make_importable(None if inside else Path.cwd())
    with resumable(folder, command.config_dirs):
        if not Job.resume(folder, prepare):
            print("This run has finished already.")
    show_job(folder)
    return 0
