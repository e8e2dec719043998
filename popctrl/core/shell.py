"""Commands that are printed for a user to paste."""

import os
import re
import shlex
import subprocess
from collections.abc import Iterable


def pasteable(words: Iterable[object]) -> str:
    """One line. Double quotes are used wherever they will do, as cmd.exe keeps single ones."""
    return " ".join(_quoted(str(word)) for word in words)


def _quoted(word: str) -> str:
    if re.fullmatch(r"[\w@+=:,./-]+", word):
        return word
    if os.name == "nt":
        escaped = subprocess.list2cmdline([f" {word}"])  # the space makes it quote
        return escaped.replace(" ", "", 1)
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'


def dir_flags(config_dirs: Iterable[object]) -> list[str]:
    return [word for folder in config_dirs for word in ("--config-dir", str(folder))]
