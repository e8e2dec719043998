"""Reads a page of the manual, and compares the output that it shows with the real one."""

import re
from dataclasses import dataclass

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
_FENCED = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
# Output with this title differs between processors. Its numbers must be right to 5%, or to 1 in their last digit.
APPROXIMATE = "The last digits may differ on another processor"
_NUMBER = r"\d+(?:,\d{3})*(?:\.\d+)?"
_DECIMAL = r"\d+\.\d+(?:e[-+]?\d+)?"


@dataclass
class Block:
    language: str
    body: str
    saved_as: str | None
    is_approximate: bool


def name_of(page):
    """The page's path within the manual, such as `how-to/limits`."""
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def blocks(text):
    """A block is a file if its fence has a title, or its first line is a comment that holds a path."""
    for indent, language, attributes, body in _FENCED.findall(text):
        body = re.sub(rf"^{indent}", "", body, flags=re.MULTILINE)
        path = re.search(r'title="([^"]+)"', attributes) or re.match(r"(?:# @package .*\n)?# (\S+/\S+)\n", body)
        is_approximate = APPROXIMATE in attributes
        yield Block(language, body, None if is_approximate else path and path[1], is_approximate)


def prose(text):
    return _FENCED.sub("", text)


def links(text):
    """The target, the anchor and the title of each link or picture that stays within the repository."""
    return re.findall(r'\]\((?!http)([^)#\s]*)#?([^)\s]*)(?: "([^"]*)")?\)', prose(text))


def anchors(text):
    headings = re.findall(r"^#+ (.*)", prose(text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).strip().replace(" ", "-") for heading in headings}


def first_line_not_printed(shown, printed, is_approximate=False):
    """The first line of `shown` that `printed` does not hold after those before it, or None.

    Spaces and line breaks do not count, `...` stands for anything, and times are not compared.
    """
    rest = f" {' '.join(printed.split())} "
    numbers = re.findall(_NUMBER, printed) if is_approximate else None
    for line, masked in zip(shown.splitlines(), _without_seconds(shown), strict=True):
        if not (pattern := " ".join(_pattern(word, numbers) for word in masked.split())):
            continue
        if not (found := re.search(rf" {pattern}(?= )".replace(" .*? ", " (?:.*? )??"), rest)):
            return line
        rest = rest[found.end() :] if masked.strip() != "..." else rest
    return None


def _without_seconds(shown):
    """The lines, with `~` for each number that stands under the heading `seconds`."""
    ends = set()
    for line in shown.splitlines():
        yield re.sub(_DECIMAL, lambda number, ends=ends: "~" if number.end() in ends else number[0], line)
        ends |= {word.end() for word in re.finditer(r"(?<=  )seconds(?=  |$)", line)}


def _pattern(word, numbers):
    """If `numbers` are given, a number in the word also stands for those of them that are near it."""
    if word == "~":
        return r"[\d.]+"
    if set(word) == {"─"}:
        return "─+"
    if numbers is None:
        parts = (re.sub(r"\d{6}\\-\d{6}", r"\\d{6}-\\d{6}", re.escape(part)) for part in word.split("..."))
        return ".*?".join(parts)

    def pattern_of(piece):
        if re.fullmatch(_NUMBER, piece):
            return f"(?:{'|'.join(re.escape(each) for each in {piece, *numbers} if _is_near(piece, each))})"
        return ".*?".join(map(re.escape, piece.split("...")))

    return "".join(map(pattern_of, re.split(f"({_NUMBER})", word)))


def _is_near(shown, printed):
    last_digit, value = 10.0 ** -len(shown.partition(".")[2]), float(shown.replace(",", ""))
    return abs(float(printed.replace(",", "")) - value) <= max(0.05 * value, 1.001 * last_digit)


def decimals_without_a_source(text, printed):
    """The decimal numbers in a page's prose that are no rounding of one that its blocks hold or print."""
    sources = " ".join([printed, *(block.body for block in blocks(text))])
    known = [float(number) for number in re.findall(rf"{_DECIMAL}|\d+", sources.replace(",", ""))]
    words = re.sub(r"\$[^$]*\$|`[^`]*`|\]\([^)]*\)", " ", prose(text))

    def has_a_source(digits, percent):
        half = 0.5001 * 10 ** -len(digits.split(".")[1])
        return any(abs(float(digits) - scale * each) <= half for each in known for scale in {1, 100 if percent else 1})

    return [digits for digits, percent in re.findall(r"(\d+\.\d+)(%?)", words) if not has_a_source(digits, percent)]
