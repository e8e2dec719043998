"""A formula as the terms that it adds up."""

from functools import lru_cache

from popctrl.formulas.formula import Formula
from popctrl.formulas.operations import COMPARISONS
from popctrl.formulas.tokens import Token, tokens


@lru_cache(maxsize=8192)
def terms(formula: Formula) -> tuple[Formula, ...]:
    """Each with its sign. Brackets around a whole term are opened, and products are not multiplied out.

    >>> [term.text for term in terms(Formula("a * (1 - u) - (b - c^-1)"))]
    ['a * (1 - u)', '-b', 'c^-1']
    """
    return tuple(Formula(text) for text in _split(formula.text, list(tokens(formula.text))[:-1], False))


def _is(token: Token, *signs: str) -> bool:
    return token.kind == "sign" and token.text in signs


def _outside_brackets(words: list[Token]) -> list[int]:
    """The places of the words that no bracket encloses. The outermost brackets are among them."""
    depth, places = 0, []
    for place, word in enumerate(words):
        depth -= _is(word, ")")
        if depth == 0:
            places.append(place)
        depth += _is(word, "(")
    return places


def _split(text: str, words: list[Token], negated: bool) -> list[str]:
    outer, whole = _outside_brackets(words), text[words[0].start : words[-1].end]
    if any(_is(words[place], *COMPARISONS) for place in outer):
        return [f"-({whole})" if negated else whole]
    # A sign between two terms follows a value. After another sign, it belongs to a factor.
    cuts = [k for k in outer[1:] if _is(words[k], "+", "-") and (words[k - 1].kind != "sign" or _is(words[k - 1], ")"))]
    if cuts:
        pieces = zip([0, *cuts], [*cuts, len(words)], strict=True)
        return [term for first, last in pieces for term in _split(text, words[first:last], negated)]
    if _is(words[0], "+", "-"):
        return _split(text, words[1:], negated != _is(words[0], "-"))
    if _is(words[0], "(") and len(outer) == 2:
        return _split(text, words[1:-1], negated)
    return ["-" * negated + whole]
