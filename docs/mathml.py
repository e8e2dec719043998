"""A Markdown extension that turns equations into MathML, which browsers typeset without a script."""

import html
import re

from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor
from math_core import LatexError, LatexToMathML

# pymdownx.arithmatex finds the equations, and leaves them as \(...\) in a span or \[...\] in a div.
EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)
ARTICLE = re.compile(r"<article.*</article>", re.DOTALL)  # a page without the theme around it
CODE = re.compile(r"<(code|math)\b.*?</\1>", re.DOTALL)


def _typeset(match: re.Match[str]) -> str:
    opening, tag, latex, closing = match.groups()
    latex = html.unescape(latex)
    try:
        mathml = LatexToMathML(fancy_error=False).convert_with_local_state(latex, displaystyle=tag == "div")
    except LatexError as error:
        return f"{opening}<merror>{html.escape(f'{latex.strip()} does not parse: {error}')}</merror>{closing}"
    return f"{opening}{mathml}{closing}"


class _Typesetter(Postprocessor):
    def run(self, text: str) -> str:
        return EQUATION.sub(_typeset, text)


class Equations(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Typesetter(md), "mathml", 0)


def faults(page: str) -> list[str]:
    """Return the equations of a built page that do not parse, and the dollar signs that began no equation."""
    errors = re.findall(r"<merror>(.*?)</merror>", page, re.DOTALL)
    strays = re.findall(r"\$.{0,60}", CODE.sub("", "".join(ARTICLE.findall(page))))
    return [html.unescape(text) for text in (*errors, *(f"{stray} is not read as an equation" for stray in strays))]
