"""`popctrl` and its verbs `fit`, `advise` and `backtest`: the jobs that Hydra composes, alone or in a sweep."""

import os
from collections.abc import Sequence
from contextlib import suppress

from popctrl.cli.showing import show_job, show_sweep
from popctrl.cli.words import VERBS, Words
from popctrl.config.hydra import flags
from popctrl.config.hydra.invocation import ROOTS
from popctrl.config.hydra.launch import launch
from popctrl.core.errors import PopctrlError, suggest


def main(words: Words) -> int:
    options = flags.parse(words.rest)
    if options.shell_completion and "COMP_LINE" in os.environ:
        return _complete(words.rest, os.environ["COMP_LINE"])
    for word in options.overrides:
        if "=" not in word and not word.startswith("~"):
            raise PopctrlError(f"{word!r} is neither a verb nor a key=value. {suggest(word, VERBS)}")
    launched = launch(words.verb, options, words.config_dirs)
    if launched is None:
        return 0
    if not launched.is_sweep:
        show_job(launched.folders[0])
        return 0
    return int(sum(map(show_sweep, launched.folders)) + launched.failures > 0)


def _complete(query: Sequence[str], line: str) -> int:
    """Hydra completes the line that the shell has put into the environment. It knows nothing of our verbs."""
    with suppress(PopctrlError):  # a line that is being typed need not make sense
        program, *typed = line.split() or ["popctrl"]
        so_far = Words.parse(typed)
        os.environ["COMP_LINE"] = " ".join([program, *so_far.rest]) + " " * line.endswith(" ")
        launch(so_far.verb if so_far.verb in ROOTS else "run", flags.parse(query), so_far.config_dirs)
    return 0
