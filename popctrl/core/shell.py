"""Commands that are printed for a user to paste."""

import os
import re
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Iterable, Mapping
from pathlib import Path


def pasteable(words: Iterable[object]) -> str:
    """Return the words as a command line. Double quotes are preferred, as cmd.exe keeps single ones."""
    return " ".join(_quoted(str(word)) for word in words)


def _quoted(word: str) -> str:
    if re.fullmatch(r"[\w@+=:,./-]+", word):
        return word
    if os.name == "nt":
        escaped = subprocess.list2cmdline([f" {word}"])  # the space makes it quote
        return escaped.replace(" ", "", 1)
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'


def as_called(program: str) -> str:
    """Return a program of this environment by its name, or by its path if the environment is not active."""
    beside = shutil.which(program, path=sysconfig.get_path("scripts"))
    if shutil.which(program) or beside is None:
        return program
    is_near = Path(beside).is_relative_to(Path.cwd())
    return os.path.relpath(beside) if is_near else beside


def dir_flags(config_dirs: Iterable[object]) -> list[str]:
    return [word for folder in config_dirs for word in ("--config-dir", str(folder))]


def as_override(key: str, entries: Mapping[str, str]) -> str:
    """Return the override `key={name:value,...}`, quoted for pasting into a shell."""

    def name(text: str) -> str:
        return re.sub(r"([\\()\[\]{}:=,])", r"\\\1", text)

    def value(text: str) -> str:
        is_plain = re.fullmatch(r"(?!0\d|null$|true$|false$)[\w./+*%-]+( [\w./+*%-]+)*", text, re.ASCII | re.IGNORECASE)
        return text if is_plain else '"{}"'.format(text.replace('"', '\\"'))

    return pasteable([f"{key}={{{','.join(f'{name(k)}:{value(v)}' for k, v in entries.items())}}}"])
