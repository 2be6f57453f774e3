"""The manual's pages and their blocks, and when a line that a page shows agrees with one that was printed."""

import math
import re
from dataclasses import dataclass

from support import ROOT

PAGES = {str(page.relative_to(ROOT)): page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]}
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
VALUE = re.compile(rf"({NUMBER})(?: ± ({NUMBER}))?")


@dataclass
class Block:
    language: str
    text: str
    file: str  # that the page says to save it as, or nothing
    printed: str  # what the page shows as the output of a block of Python


def read(name):
    return PAGES[name].read_text("utf-8")


def blocks(page):
    found = []
    parts = re.split(r"^```(\w+)\n(.*?)^```\n", page, flags=re.DOTALL | re.MULTILINE)
    for before, language, text in zip(parts[:-1:3], parts[1::3], parts[2::3], strict=True):
        if language == "text" and found and found[-1].language == "python" and not before.strip():
            found[-1].printed = text
            continue
        file = re.search(r"\sas\s`([\w./]+)`:\s*$", before)
        found.append(Block(language, text, file[1] if file else "", ""))
    return found


def prose(page):
    """A page without its blocks."""
    return re.sub(r"^```.*?^```$", "", page, flags=re.DOTALL | re.MULTILINE)


def rows(page, header):
    """The cells of the rows of each table whose header starts so."""
    tables = re.findall(rf"^\| {re.escape(header)} \|.*\n\|-.*\n((?:\|.*\n)+)", page, re.MULTILINE)
    return [[cell.strip() for cell in line.split("|")[1:-1]] for table in tables for line in table.splitlines()]


def quoted(text):
    """What a text has in backquotes."""
    return re.findall(r"`([^`]+)`", text)


def agrees(shown, printed):
    """Whether two lines have the same words, and the same numbers within a tolerance.

    Whole numbers are exact, and others agree to 0.1%. A chaotic run may take another course on another processor, so
    a value that is shown with its uncertainty agrees within twice that, and the uncertainty within 30%. The ends
    of its interval may move as far.
    """
    if VALUE.sub("#", shown) != VALUE.sub("#", printed):
        return False
    values = VALUE.findall(shown)
    others = VALUE.findall(printed)
    if "90% interval" in shown:  # The numbers are the estimate, the 90, and the two ends.
        for found in (values, others):
            found[2:4] = [(end, found[0][1]) for end, _ in found[2:4]]
    return all(map(values_agree, values, others))


def values_agree(shown, printed):
    value, uncertainty = shown
    other_value, other_uncertainty = printed
    if uncertainty and other_uncertainty:
        near = abs(float(value) - float(other_value)) <= 2 * float(uncertainty)
        return near and math.isclose(float(uncertainty), float(other_uncertainty), rel_tol=0.3)
    if uncertainty or other_uncertainty:
        return False
    tolerance = 0.0 if value.lstrip("-").isdigit() else 1e-3
    return math.isclose(float(value), float(other_value), rel_tol=tolerance)


def check_answer(shown, printed):
    for line in shown:
        assert any(agrees(line, other) for other in printed.splitlines()), f"{line!r} is not in:\n{printed}"
