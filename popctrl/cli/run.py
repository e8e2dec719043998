"""Runs `popctrl` with no verb, and `fit`, `advise` and `backtest`: the jobs that Hydra composes and can sweep."""

import os
from collections.abc import Sequence
from contextlib import suppress

from popctrl.cli.command_line import VERBS, CommandLine
from popctrl.cli.report import show_job, show_sweep
from popctrl.config.hydra import flags
from popctrl.config.hydra.invocation import ROOTS
from popctrl.config.hydra.launch import launch
from popctrl.core.errors import PopctrlError, suggest


def main(command: CommandLine) -> int:
    options = flags.parse(command.rest)
    if options.shell_completion and "COMP_LINE" in os.environ:
        return _complete(command.rest, os.environ["COMP_LINE"])
    for word in options.overrides:
        if "=" not in word and not word.startswith("~"):
            raise PopctrlError(f"{word!r} is neither a verb nor a key=value. {suggest(word, VERBS)}")
    launched = launch(command.verb, options, command.config_dirs)
    if launched is None:
        return 0
    if not launched.is_sweep:
        show_job(launched.folders[0])
        return 0
    unfinished = sum(show_sweep(folder, launched.figure_format) for folder in launched.folders)
    return int(unfinished + launched.failures > 0)


def _complete(query: Sequence[str], line: str) -> int:
    """Answer a shell's request to complete `line`. Hydra does the work, once the verb is taken out of the line."""
    with suppress(PopctrlError):  # a line that is being typed need not make sense
        program, *typed = line.split() or ["popctrl"]
        so_far = CommandLine.parse(typed)
        os.environ["COMP_LINE"] = " ".join([program, *so_far.rest]) + " " * line.endswith(" ")
        launch(so_far.verb if so_far.verb in ROOTS else "run", flags.parse(query), so_far.config_dirs)
    return 0
