"""What the results say of a rule, in words that can be copied."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from popctrl.core.notes import note
from popctrl.core.report_section import SectionTable
from popctrl.core.shapes import Control
from popctrl.core.shell import pasteable
from popctrl.formulas.parser import Name, parsed

_ROUNDING = 1e-9
_TO_PLAY_AGAIN = "To play this very rule without tuning,"


def exactly(value: float) -> str:
    """Return the shortest text that reads back as this very number."""
    return repr(value).removesuffix(".0")


def with_numbers(text: str, values: Mapping[str, float]) -> str:
    """Return a formula with each of these names replaced by its value.

    >>> with_numbers("max(0, 1 - e / stock) + k^2", {"e": 0.41, "k": -2.0})
    'max(0, 1 - 0.41 / stock) + (-2)^2'
    """
    tokens = [entry.token for entry in parsed(text) if isinstance(entry, Name) and entry.token.text in values]
    for token in sorted(tokens, key=lambda token: -token.start):
        number = exactly(values[token.text])
        text = text[: token.start] + (f"({number})" if number[0] == "-" else number) + text[token.end :]
    return text


def written_out(sources: Mapping[str, str], values: Mapping[str, float]) -> list[str]:
    """Return a line for each formula, with numbers in the place of the rule's parameters."""
    return [f"{name} = {' '.join(with_numbers(text, values).split())}" for name, text in sources.items()]


def in_words(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {exactly(value)}" for name, value in values.items())


def how_to_play_again(values: Mapping[str, float]) -> str:
    """Return the sentence that says how to play a tuned rule again, wherever it stands in a config."""
    parameters = ", ".join(f"{name}: {exactly(value)}" for name, value in values.items())
    return f"{_TO_PLAY_AGAIN} drop tune from its entry, and give it parameters: {{{parameters}}}."


def for_main_policy(section: SectionTable) -> SectionTable:
    """Return a section in which `how_to_play_again` gives overrides. Those reach no baseline and no expert."""
    if section.member:
        return section
    values = [f"policy.parameters.{k}={exactly(v)}" for k, v in section.parameters.items() if v is not None]
    again = f"{_TO_PLAY_AGAIN} add {pasteable(['policy.tune=null', *values])} to the command."
    return replace(section, remarks=[again if text.startswith(_TO_PLAY_AGAIN) else text for text in section.remarks])


def note_changed_values(moved_by: Control, names: Sequence[str]) -> None:
    """Tell the user of each control whose formula gave a value that the limits did not allow."""
    for name, moves in zip(names, moved_by.reshape(-1, len(names)).T, strict=True):
        if count := int((moves > _ROUNDING).sum()):
            where = f" in {count:,} of {len(moves):,} replicates" * (len(moves) > 1)
            note(
                f"The rule's formula for {name} asked for what the bounds or the limits do not allow{where}. The "
                f"nearest allowed value was played, which differed by up to {float(moves.max()):.3g}."
            )
