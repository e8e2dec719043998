"""Splitting a formula into the terms that it adds up."""

from functools import lru_cache

from popctrl.formulas.formula import Formula
from popctrl.formulas.operations import COMPARISONS
from popctrl.formulas.tokens import Token, tokens


@lru_cache(maxsize=8192)
def terms(formula: Formula) -> tuple[Formula, ...]:
    """Return the terms of a sum, each with its sign. Brackets around a term are removed; products are not expanded.

    >>> [term.text for term in terms(Formula("a * (1 - u) - (b - c^-1)"))]
    ['a * (1 - u)', '-b', 'c^-1']
    """
    return tuple(Formula(text) for text in _split(formula.text, list(tokens(formula.text))[:-1], False))


@lru_cache(maxsize=1024)
def bracketed(formula: Formula) -> tuple[Formula, ...]:
    """Return each part of the formula that stands in brackets, but not a list of a function's arguments.

    >>> [part.text for part in bracketed(Formula("a * (1 - (u + v)) * max(b, 0)"))]
    ['u + v', '1 - (u + v)']
    """
    run, opened, found = list(tokens(formula.text)), [], []
    for index, token in enumerate(run):
        if token.is_symbol("("):
            opened.append(index + 1)
        elif token.is_symbol(")"):
            inner = run[opened.pop() : index]
            if not any(inner[k].is_symbol(",") for k in _outside_brackets(inner)):
                found.append(Formula(formula.text[inner[0].start : inner[-1].end]))
    return tuple(found)


def _outside_brackets(run: list[Token]) -> list[int]:
    """Return the indices of the tokens that no bracket encloses, the outermost brackets included."""
    depth, indices = 0, []
    for index, token in enumerate(run):
        depth -= token.is_symbol(")")
        if depth == 0:
            indices.append(index)
        depth += token.is_symbol("(")
    return indices


def _split(text: str, run: list[Token], negated: bool) -> list[str]:
    """Return the text of each term in a run of tokens. If `negated` is set, the run has a minus before it."""
    outer, whole = _outside_brackets(run), text[run[0].start : run[-1].end]
    if any(run[index].is_symbol(*COMPARISONS) for index in outer):
        return [f"-({whole})" if negated else whole]
    # A plus or minus separates two terms if it follows a value. After another operator, it is the sign of a factor.
    ends_a_value = [token.kind != "symbol" or token.is_symbol(")") for token in run]
    cuts = [index for index in outer[1:] if run[index].is_symbol("+", "-") and ends_a_value[index - 1]]
    if cuts:
        pieces = zip([0, *cuts], [*cuts, len(run)], strict=True)
        return [term for first, last in pieces for term in _split(text, run[first:last], negated)]
    if run[0].is_symbol("+", "-"):
        return _split(text, run[1:], negated != run[0].is_symbol("-"))
    if run[0].is_symbol("(") and len(outer) == 2:
        return _split(text, run[1:-1], negated)
    return ["-" * negated + whole]
