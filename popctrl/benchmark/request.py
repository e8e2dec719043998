"""Sorts the overrides of `popctrl benchmark`, and refuses those that would change the suite or be lost."""

from collections.abc import Sequence
from dataclasses import dataclass

from popctrl.config.hydra.overrides import combinations, is_sweep, readable
from popctrl.config.settings import KEYS
from popctrl.core import validate
from popctrl.core.errors import PopctrlError, SettingError, suggest
from popctrl.reporting.figures import formats

OF_A_CANDIDATE = ("policy", "optimizer", "estimator")
_OF_EVERY_JOB = ("seed", "replicates", "figures", formats.KEY, "tensorboard", "checkpoint_seconds", "threads")
_OF_THE_SUITE = (*KEYS, "experiment", "observation")
_NOT_OF_HYDRA = ("hydra.sweeper", "hydra.sweep.subdir", "hydra.mode", "hydra.searchpath")


@dataclass(frozen=True)
class Request:
    """What the user asked for.

    Attributes:
        candidates: the overrides of each policy that is to be ranked, by its label.
        shared: the overrides that every job gets.
        of_hydra: the overrides of the launcher and the folder.
        draws: the number of replicates, unless it is left to the suite.
    """

    candidates: dict[str, list[str]]
    shared: list[str]
    of_hydra: list[str]
    draws: int | None

    @classmethod
    def parse(cls, words: Sequence[str]) -> "Request":
        own, shared, of_hydra, draws = [], [], [], None
        for word in words:
            key, equals, value = word.lstrip("+~").partition("=")
            if not (equals or word.startswith("~")):
                raise PopctrlError(f"{word!r} is no key=value. Name the policy as in `popctrl benchmark policy=NAME`.")
            root = key.partition(".")[0]
            if root in OF_A_CANDIDATE:
                own.append(readable(word))
            elif is_sweep(readable(word)):
                raise SettingError(key, "takes one value. Only the policy, the optimizer and the estimator may vary.")
            elif key.startswith(("hydra.", "hydra/")) and not key.replace("/", ".").startswith(_NOT_OF_HYDRA):
                of_hydra.append(word)
            elif key == "replicates":
                draws = validate.integer(key, int(value) if value.isdecimal() else value, 2, validate.MAX_REPLICATES)
            elif key in _OF_EVERY_JOB:
                shared.append(word)
            else:
                raise _refusal(key)
        candidates = {_label(each): each for each in combinations(own)} if own else {}
        return cls(candidates, shared, of_hydra, draws)


def _label(words: Sequence[str]) -> str:
    """Return a label such as "gpc_simplex policy.memory=2"."""
    return " ".join(word.removeprefix("policy=") for word in sorted(words, key=lambda word: word[:7] != "policy="))


def _refusal(key: str) -> SettingError:
    root = key.partition(".")[0]
    if key.startswith("hydra"):
        return SettingError(key, "the benchmark composes and names its own jobs, so it takes no such key.")
    if root in _OF_THE_SUITE:
        return SettingError(
            key,
            "the suite sets this, so that ranks can be compared. Pick some of its problems with --only. "
            "To compare policies on a problem of your own, use `popctrl baselines=[...]`.",
        )
    return SettingError(key, f"the benchmark has no such key. {suggest(root, [*OF_A_CANDIDATE, *_OF_EVERY_JOB])}")
