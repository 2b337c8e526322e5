"""Numbers and missing values as people spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

Cell = str | float  # Typed numbers are floats; all else is stripped text.

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "missing"}
_MISSING |= {"-", "--", "---", "----", "–", "—", ".", "..", "...", ":", "?", "***", "****", "*****"}
TRUTHS = {"true": 1.0, "false": 0.0}
_DAMAGED = re.compile(r"([^\W\d]+\.?\s+)?\W*\d[\d.,]*\W*\w{0,5}\W?\d*|#[A-Z/0]+[!?]|[+-]?inf(inity)?|=.+", re.I)
_UNIT = re.compile(r"^([-+(]?)([$€£¥]) ?| ?([$€£¥%])(\)?)$")
FOOTNOTES = "*#†‡"
_SIGNS = str.maketrans("−–’", "--'")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])(\d\d(?P=group))*\d{{3}}((?P=group)\d{{3}})*)"
        rf"([{own}]\d+)?|[{own}]\d+|\d+\.(?=$|e))(e[+-]?\d+)?",
        re.I,
    )
    for mark, own, other in [("point", ".", ","), ("comma", ",", ".")]
}
_TO_PLAIN = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}


class Gap(str):
    """A cell that `--missing` marks as a gap. It keeps its text, for messages."""


def excerpt(cells: Iterable[Cell]) -> str:
    """Quote cells briefly, for a message."""
    text = " ".join(str(cell) for cell in cells if cell != "")
    return repr(text if len(text) <= 60 else text[:57] + "...")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, Gap) or (isinstance(cell, str) and cell.lower() in _MISSING)


def is_truth(cell: Cell) -> bool:
    return str(cell).lower() in TRUTHS


def is_number(cell: Cell) -> bool:
    return any(to_number(cell, mark) is not None for mark in _NUMBER)


def resembles_number(cell: Cell) -> bool:
    """True also for a damaged number, such as ``ca. 12``, ``3 kg`` or ``#DIV/0!``, which must not pass for a note."""
    return is_number(cell) or (len(str(cell)) < 40 and _DAMAGED.fullmatch(str(cell)) is not None)


@lru_cache(maxsize=16)
def split_unit(text: str) -> tuple[str, str]:
    """Return a number with a leading ASCII sign, and its currency or percent sign."""
    if not text.isascii():  # NFKC would turn the superscript of 10² into a digit.
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
        text = text.translate(_SIGNS)
    text, unit = text.rstrip(FOOTNOTES), ""
    if match := _UNIT.search(text):
        unit, text = match[2] or match[3], _UNIT.sub(r"\1\4", text, count=1)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text, unit


def to_number(cell: Cell, mark: str) -> float | None:
    """Read a cell whose decimal mark is ``point`` or ``comma``; None if it is no such number."""
    if not isinstance(cell, str):
        return cell
    text, unit = split_unit(cell)
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(text.translate(_TO_PLAIN[mark])) / (100 if unit == "%" else 1)


def loose_number(cell: Cell, mark: str = "auto") -> float | None:
    """Read a cell with `mark` if it can be, and else with either decimal mark."""
    marks = (mark, *_NUMBER) if mark in _NUMBER else _NUMBER
    return next((value for each in marks if (value := to_number(cell, each)) is not None), None)


def shown_mark(cells: Iterable[Cell]) -> str | None:
    """The decimal mark, if some cells can be read with it alone and none with the other alone."""
    readable = ([mark for mark in _NUMBER if to_number(cell, mark) is not None] for cell in cells)
    marks = {found[0] for found in readable if len(found) == 1}
    return marks.pop() if len(marks) == 1 else None
