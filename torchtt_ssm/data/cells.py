"""Numbers and missing values as people spell them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .series import DataError

Cell = str | float  # A workbook's numbers arrive as floats; all else is stripped text.

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "missing"}
_MISSING |= {"-", "--", "---", "----", "–", "—", ".", "..", "...", ":", "?", "***", "****", "*****"}
_TRUTHS = {"true": 1.0, "false": 0.0}
_DAMAGED = re.compile(r"([^\W\d]+\.?\s+)?\W*\d[\d.,]*\W*\w{0,5}\W?\d*|#[A-Z/0]+[!?]|[+-]?inf(inity)?|=.+", re.I)
_UNIT = re.compile(r"^([-+(]?)([$€£¥]) ?| ?([$€£¥%])(\)?)$")
_FOOTNOTES = "*#†‡"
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


@dataclass(frozen=True)
class Column:
    """A column's cells, with the file's row number for each."""

    name: str
    cells: list[Cell]
    rows: list[int]

    def error(self, i: int, problem: str) -> DataError:
        return DataError(f"row {self.rows[i]}, column {self.name!r}: {excerpt([self.cells[i]])} {problem}")

    def take(self, positions: Iterable[int]) -> Column:
        positions = list(positions)
        return Column(self.name, [self.cells[i] for i in positions], [self.rows[i] for i in positions])


def excerpt(cells: Iterable[Cell]) -> str:
    """Quote cells briefly, for a message."""
    text = " ".join(str(cell) for cell in cells if cell != "")
    return repr(text if len(text) <= 60 else text[:57] + "...")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, Gap) or (isinstance(cell, str) and cell.lower() in _MISSING)


def is_truth(cell: Cell) -> bool:
    return str(cell).lower() in _TRUTHS


def is_number(cell: Cell) -> bool:
    return any(to_number(cell, mark) is not None for mark in _NUMBER)


def resembles_number(cell: Cell) -> bool:
    """True also for a damaged number, such as ``ca. 12``, ``3 kg`` or ``#DIV/0!``, which must not pass for a note."""
    return is_number(cell) or (len(str(cell)) < 40 and _DAMAGED.fullmatch(str(cell)) is not None)


@lru_cache(maxsize=16)
def _split_unit(text: str) -> tuple[str, str]:
    """Return a number with a leading ASCII sign, and its currency or percent sign."""
    if not text.isascii():  # NFKC would turn the superscript of 10² into a digit.
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
        text = text.translate(_SIGNS)
    text, unit = text.rstrip(_FOOTNOTES), ""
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
    text, unit = _split_unit(cell)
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


def read_numbers(column: Column, decimal: str, file_mark: str | None, delimiter: str, notes: list[str]) -> np.ndarray:
    """Read a column as floats, NaN where missing.

    The decimal mark is ``decimal`` if that is not ``auto``; else what the column shows; else ``file_mark``, what the
    rest of the file shows.
    """
    mark = _column_mark(column, file_mark, delimiter, notes) if decimal == "auto" else decimal
    values = np.full(len(column.cells), np.nan)
    unit = None
    for i, cell in enumerate(column.cells):
        if is_missing(cell):
            continue
        value = to_number(cell, mark)
        if value is None:
            value = _TRUTHS.get(str(cell).lower())
        if value is None or not math.isfinite(value):
            raise column.error(i, _why_unreadable(cell, mark))
        own_unit = _split_unit(cell)[1] if isinstance(cell, str) else ""
        if unit is not None and own_unit != unit:
            raise column.error(i, "differs from the column's other cells in its currency or percent sign")
        values[i], unit = value, own_unit
    if unit == "%":
        notes.append(f"column {column.name!r}: divided percentages by 100")
    if marked := [c for c in column.cells if isinstance(c, str) and c[-1:] in _FOOTNOTES and not is_missing(c)]:
        notes.append(
            f"column {column.name!r}: dropped the footnote mark of {len(marked)} number(s), as in {marked[0]!r}"
        )
    return values


def _column_mark(column: Column, file_mark: str | None, delimiter: str, notes: list[str]) -> str:
    doubtful = []
    for i, cell in enumerate(column.cells):
        if isinstance(cell, Gap):
            continue
        point, comma = to_number(cell, "point"), to_number(cell, "comma")
        if (point is None) != (comma is None):
            return "point" if comma is None else "comma"
        if point != comma:
            doubtful.append(i)
    if file_mark or not doubtful:
        return file_mark or "point"
    if not any("," in str(column.cells[i]) for i in doubtful):
        if delimiter == ",":
            return "point"
        # Three decimals in every cell is a fixed format; 987 beside 1.234 suggests thousands.
        if delimiter != ";" and len(doubtful) == sum(not is_missing(cell) for cell in column.cells):
            notes.append(f"column {column.name!r}: read points as decimal; if they mark thousands, use --decimal comma")
            return "point"
    raise column.error(doubtful[0], "may hold decimals or thousands; pass --decimal point or --decimal comma")


def _why_unreadable(cell: Cell, mark: str) -> str:
    if str(cell).startswith("="):
        return "is a formula with no stored result; open the file in a spreadsheet program and save it"
    if is_number(cell) and to_number(cell, mark) is None:
        return f"is not a number with a decimal {mark}; use one mark throughout the column, and check --decimal"
    return "is not a finite number; correct it, name it with --missing, or leave the column out"
