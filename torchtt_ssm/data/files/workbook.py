"""Workbooks."""

from __future__ import annotations

import io
import warnings
import zipfile
from contextlib import closing
from itertools import islice
from typing import Any

from ..options import DataOptions
from ..series import DataError
from .cells import Cell, is_number
from .limits import LIMITS, check_limits
from .table import Grid, Row

EMPTY_CELLS = 10  # A sheet may store so many empty cells for each cell of the limit. Passing them takes time.


def read_xlsx(raw: bytes, options: DataOptions, notes: list[str]) -> Grid:
    """Read one worksheet. A formula gives its stored result, or its own text if it has none."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_limits(bytes_when_unpacked=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Styles and extensions that it does not keep.
            rows = _read_cells(raw, options, notes)
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise DataError(f"the file is not a readable .xlsx workbook ({error}); save it again as .xlsx") from error
    width = max(map(len, rows), default=0)
    check_limits(True, cells=width * len(rows))
    return Grid([Row(i, row + [""] * (width - len(row))) for i, row in enumerate(rows, 1)])


def _read_cells(raw: bytes, options: DataOptions, notes: list[str]) -> list[list[Cell]]:
    with _open(raw, results=False) as book:
        sheet = _choose(book.worksheets, options.sheet)
        if len(book.worksheets) > 1 and options.sheet is None:
            notes.append(f"read sheet {sheet.title!r}; --sheet chooses another")
        rows: list[list[Cell]] = []
        stored = 0
        for i, values in enumerate(islice(sheet.values, options.last_row), 1):
            stored += len(values) + 1
            if stored > EMPTY_CELLS * LIMITS["cells"]:
                check_limits(cells=stored)
            if cells := _used(values):
                check_limits(True, rows=i, columns=len(cells), cells=i * len(cells))
                rows += [[] for _ in range(i - 1 - len(rows))] + [cells]
    if any(str(cell).startswith("=") for row in rows for cell in row):
        with _open(raw, results=True) as book:
            for row, results in zip(rows, book[sheet.title].rows, strict=False):
                for j, result in enumerate(results[: len(row)]):
                    if result.value is not None or result.data_type != "n":
                        row[j] = _cell(result.value)
    return rows


def _used(values: Any) -> list[Cell]:
    """A row's cells up to its last value. A sheet also stores the cells that only have a format."""
    left, cells = len(values) - values.count(None), []
    for value in values if left else ():
        cells.append(_cell(value))
        if not (left := left - (value is not None)):
            break
    return cells


def _open(raw: bytes, results: bool) -> closing[Any]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(raw), read_only=True, data_only=results, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs store a wrong size.
    return closing(book)


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    if wanted is None:
        found = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)] or sheets
    else:
        found = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        found = found or [sheet for i, sheet in enumerate(sheets, 1) if str(i) == str(wanted)]
    if len(found) != 1:
        raise DataError(f"pass --sheet with one of the workbook's sheets: {', '.join(repr(s.title) for s in sheets)}")
    return found[0]


def _has_numbers(sheet: Any) -> bool:
    cells = (_cell(value) for row in islice(sheet.values, 200) for value in row if value is not None)
    return any(is_number(cell) or str(cell).startswith("=") for cell in cells)


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(getattr(value, "text", value)).strip()  # Array formulas have `text`.
