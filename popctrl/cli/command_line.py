"""Splits a command line into its verb, its config folders and the remaining words."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from popctrl.core.errors import PopctrlError, SettingError

# Each verb's module in this package. With no verb, it is a run.
VERBS = {
    "list": "listing",
    "new": "new",
    "check": "check",
    "fit": "run",
    "advise": "run",
    "backtest": "run",
    "benchmark": "benchmark",
    "resume": "resume",
    "report": "report",
    "reproduce": "reproduce",
}


@dataclass(frozen=True)
class CommandLine:
    verb: str
    config_dirs: tuple[str, ...]
    rest: tuple[str, ...]

    @classmethod
    def parse(cls, arguments: Sequence[str]) -> "CommandLine":
        """Split `arguments`. `--config-dir` is read here, because Hydra would take only one."""
        config_dirs, rest, words = [], [], iter(arguments)
        for word in words:
            flag, equals, value = word.partition("=")
            if flag not in ("--config-dir", "-cd"):
                rest.append(word)
            elif folder := value if equals else next(words, ""):
                config_dirs.append(folder)
            else:
                raise SettingError("--config-dir", "needs a folder after it.")
        verb = next((word for word in rest[:2] if word in VERBS), "run")
        if verb != "run":
            rest.remove(verb)
        return cls(verb, tuple(config_dirs), tuple(rest))

    def parser(self, hint: str) -> argparse.ArgumentParser:
        """Return a parser for the verb's own flags. A mistake raises a `PopctrlError`, which ends with `hint`."""
        parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)

        def refuse(message: str) -> NoReturn:
            raise PopctrlError(f"{message}. {hint}")

        parser.error = refuse  # type: ignore[method-assign]
        return parser

    def one_folder(self) -> Path:
        """Return the folder that the command names, for a verb that takes nothing else."""
        if len(self.rest) != 1:
            raise PopctrlError(f"`popctrl {self.verb}` takes one folder, as in `popctrl {self.verb} outputs/NAME`.")
        return Path(self.rest[0])
