"""The errors that name a user's mistake."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

# Top-level config keys whose values are handed to other components.
_HANDED = ("horizon", "limits", "data", "inputs", "optimizer", "observation", "population", "estimator", "backtest")
# Words that people use for a key, and that are too unlike it to be found as misspellings.
SYNONYMS = {"T": "horizon", "steps": "horizon"} | dict.fromkeys(("lr", "learning_rate", "step_size"), "optimizer.lr")
NO_SUCH_SETTING = "has no such setting."


class PopctrlError(ValueError):
    """Input that popctrl cannot work with. The message names the cause and the fix."""


class SettingError(PopctrlError):
    """A bad value for the argument `key`. The command line reports it under its config key, such as `policy.key`."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


@contextmanager
def under(parent: str) -> Iterator[None]:
    """Report errors inside the block against `parent`, so that `beta` reads `dynamics.beta`."""
    try:
        yield
    except SettingError as error:
        # A component that objects to what it was handed names that key, which is not its own.
        handed = error.key.split(".")[0] in (*_HANDED, parent) or error.key.startswith("dynamics.")
        handed &= (parent, error.key) != ("data", "population")  # a table has one of its own
        raise SettingError(error.key if handed else f"{parent}.{error.key}", error.problem) from None
    except PopctrlError as error:
        raise SettingError(parent, str(error)) from None


def so_many(count: int, noun: str) -> str:
    """Return the count with its noun, as in "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(words: Sequence[str], most: int | None = None) -> str:
    """Return the words as in "a, b and c". If there are more than `most`, the last place says how many are left out.

    >>> listed(["a", "b", "c"]), listed(["a", "b", "c", "d"], most=3)
    ('a, b and c', 'a, b and 2 more')
    """
    if most is not None and len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def suggest(word: object, choices: Iterable[str], remedy: str = "") -> str:
    """Return words for a message: the nearest of `choices` to a misspelt word, any `remedy`, and the choices."""
    known = list(choices)
    folded = {choice.casefold(): choice for choice in known}
    nearest = [folded[match] for match in difflib.get_close_matches(str(word).casefold(), folded, n=1)]
    if (synonym := SYNONYMS.get(str(word))) and synonym.partition(".")[0] in known:
        nearest = [synonym]
    hint = (f"Did you mean {nearest[0]!r}? " if nearest else "") + (remedy and f"{remedy} ")
    more = f", and {len(known) - 30} more" if len(known) > 30 else ""
    return f"{hint}Choose from: {', '.join(known[:30]) or '(none)'}{more}."
