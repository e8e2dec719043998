"""Reads Hydra's command-line flags, such as `--multirun` and `--cfg`, with Hydra's own parser."""

import argparse
from collections.abc import Sequence
from importlib.resources import files
from typing import NoReturn

from hydra._internal.utils import get_args_parser

from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError

# A stored job is finished by `popctrl resume`, which loads no pickle.
_LEFT_OUT = ("--experimental-rerun",)


def _refuse(message: str) -> NoReturn:
    raise PopctrlError(f"{message}. See popctrl --hydra-help.")


def parser() -> argparse.ArgumentParser:
    hydras = get_args_parser()
    hydras.allow_abbrev = False
    hydras.error = _refuse  # type: ignore[method-assign]
    return hydras


def parse(words: Sequence[str]) -> argparse.Namespace:
    hydras = parser()
    actions = hydras._actions  # noqa: SLF001 (argparse lists them nowhere else)
    known = [flag for action in actions for flag in action.option_strings if flag not in _LEFT_OUT]
    for word in words:
        if word.startswith("-"):
            validate.choice("option", word.partition("=")[0], known)
    flags = hydras.parse_intermixed_args(words)
    if sum(map(bool, (flags.run, flags.shell_completion, flags.cfg or flags.multirun, flags.info))) > 1:
        _refuse("Give only one of --run, --multirun, --cfg, --info and --shell-completion")
    if flags.resolve and not flags.cfg:
        _refuse("--resolve goes with --cfg")
    return flags


def primary_folder(config_path: str | None) -> list[str]:
    """Return the folder of `--config-path` in a list, which is empty if the flag was not given."""
    if config_path is None or not config_path.startswith("pkg://"):
        return [] if config_path is None else [config_path.removeprefix("file://")]
    package, _, rest = config_path.removeprefix("pkg://").partition("/")
    try:
        return [str(files(package) / rest)]
    except (ImportError, TypeError, ValueError) as error:
        raise SettingError("--config-path", f"cannot import {package}: {error}") from None
