"""Reading a column of numbers, in the one decimal mark that fits it."""

from __future__ import annotations

import math

import numpy as np

from .cells import FOOTNOTES, TRUTHS, Cell, Gap, is_missing, is_number, split_unit, to_number
from .table import Column


def read_numbers(column: Column, decimal: str, file_mark: str | None, delimiter: str, notes: list[str]) -> np.ndarray:
    """Read a column as floats, NaN where missing.

    The decimal mark is ``decimal`` if that is not ``auto``; else what the column shows; else ``file_mark``, what the
    rest of the file shows.
    """
    if column.is_numeric:
        column.refuse(np.isinf(column.numbers), _why_unreadable(math.inf, "point"))
        return column.numbers
    mark = _column_mark(column, file_mark, delimiter, notes) if decimal == "auto" else decimal
    values = np.full(len(column.cells), np.nan)
    unit = None
    for i, cell in enumerate(column.cells):
        if is_missing(cell):
            continue
        value = to_number(cell, mark)
        if value is None:
            value = TRUTHS.get(str(cell).lower())
        if value is None or not math.isfinite(value):
            raise column.error(i, _why_unreadable(cell, mark))
        own_unit = split_unit(cell)[1] if isinstance(cell, str) else ""
        if unit is not None and own_unit != unit:
            raise column.error(i, "differs from the column's other cells in its currency or percent sign")
        values[i], unit = value, own_unit
    if unit == "%":
        notes.append(f"column {column.name!r}: divided percentages by 100")
    if marked := [c for c in column.cells if isinstance(c, str) and c[-1:] in FOOTNOTES and not is_missing(c)]:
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
