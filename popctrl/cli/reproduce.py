"""`popctrl reproduce`."""

import argparse
from pathlib import Path

from popctrl.cli.words import Words
from popctrl.core.errors import PopctrlError


def main(words: Words) -> int:
    parser = argparse.ArgumentParser("popctrl reproduce", add_help=False)
    parser.add_argument("folder", nargs="?", type=lambda word: Path(word.removeprefix("hydra.run.dir=")))
    parser.add_argument("--only", action="append", default=[])
    options = parser.parse_args(words.rest)
    if "=" in str(options.folder):
        raise PopctrlError(f"{options.folder}: `popctrl reproduce` takes no settings, as it runs the paper's own.")

    from popctrl.paper.reproduce import reproduce

    reproduce(options.folder, options.only)
    return 0
