"""Tables whose time runs across the columns."""

from __future__ import annotations

import re
from itertools import islice

import numpy as np

from ..names import time_word
from ..series import DataError
from .cells import Cell, is_missing, is_number
from .dates import names_calendar, readings
from .stamps import YEAR, all_match, digits, is_even
from .table import Grid, Row, Table, name_of

_FEWEST = 3  # Times in a header. Two numbers in a row are always evenly spaced.
_FLAGGED = re.compile(r"(.*?) +([bcdefnprsuz]{1,4}|[(\[][a-z]{1,4}[)\]])")  # provisional, estimated and so on
_TOP = 50  # Rows in which a header is looked for.


def _stamp(cell: Cell) -> str | None:
    """A column's name as a year or a date. R and others put a letter before a year, or a code after it."""
    year = re.fullmatch(r"(?:[XYF]|YR)?((?:1[5-9]|2[01])\d\d)(?: \[.*\])?", digits(cell))
    return year[1] if year else str(cell) if readings(cell) else None


def _first_stamp(row: Row) -> int | None:
    """Where the times begin with which a row ends, if it does end with several."""
    stamps: list[str] = []
    while len(stamps) < row.used and (stamp := _stamp(row.cells[row.used - 1 - len(stamps)])):
        stamps.append(stamp)
    if len(set(stamps)) < max(_FEWEST, len(stamps)):
        return None
    if any(map(str.isdecimal, stamps)):
        steps = np.diff([int(stamp) for stamp in stamps if stamp.isdecimal()])
        if len(steps) < len(stamps) - 1 or not is_even(steps) or abs(np.sign(steps).sum()) < len(steps):
            return None
    return row.used - len(stamps)


def turn(grid: Grid, notes: list[str]) -> Table | None:
    """The table with its rows as columns, if its header is a run of years or dates."""
    rows = [row for row in grid.rows if row.used]
    top = next((row for row in islice(rows, _TOP) if sum(bool(_stamp(c)) or is_number(c) for c in row.cells) > 2), None)
    start = None if top is None else _first_stamp(top)
    if top is None or start is None or any(is_number(cell) or readings(cell) for cell in top.cells[:start]):
        return None
    below = [row for row in rows if row.number > top.number]
    body = [row for row in below if len(row.cells) >= top.used and row.used > start]
    flagged: list[str] = []
    body = [Row(row.number, [*row.cells[:start], *(_unflag(c, flagged) for c in row.cells[start:])]) for row in body]
    if not body or all(_stamp(cell) or is_missing(cell) for cell in body[0].cells[start : top.used]):
        return None
    if start and any(readings(row.cells[0]) for row in body):
        return None  # The rows are times, and the years only name the columns.
    if start and (
        time_word(name := str(top.cells[0])) or name == "t" or all(names_calendar(row.cells[0]) for row in body)
    ):
        if is_number(body[0].cells[0]):
            return None
        raise DataError(f"{top} has years or dates as columns, and the rows are times too; pass --header {top.number}")
    for row in below:
        if row.used > top.used or (start < row.used and len(row.cells) < top.used and is_number(row.cells[start])):
            raise DataError(f"{row} has {len(row.cells)} cell(s), but the table has {top.used} column(s); correct it")

    labels = [[name_of(row.cells[j]) for row in body] for j in range(start)]
    own = next((names for names in labels if len(set(names)) == len(body) and all(names)), None)
    varying = [names for names in labels if len(set(names)) > 1]
    names = own or [" ".join(names[i] for names in varying).strip() for i in range(len(body))]
    steps = [Row(j + 1, [_stamp(top.cells[j]) or "", *(r.cells[j] for r in body)]) for j in range(start, top.used)]
    word = "year" if str(steps[0].cells[0]).isdecimal() else "date"
    notes.append(
        f"the {word}s run across the columns of row {top.number}: read each of the {len(body)} row(s) below as a "
        f"column; --header {top.number} reads the table as it stands"
    )
    if flagged:
        notes.append(f"dropped the status letters after {len(flagged)} value(s), as in {flagged[0]!r}")
    return Table.of_rows([word, *names], steps, grid.delimiter)


def _unflag(cell: Cell, flagged: list[str]) -> Cell:
    """Such a table has no room for a column of status letters, so they follow the values."""
    match = _FLAGGED.fullmatch(str(cell)[:60])
    if match is None or not (is_number(match[1]) or is_missing(match[1])):
        return cell
    flagged.append(match[0])
    return match[1]


def unroll_months(table: Table, notes: list[str]) -> Table:
    """A table with a row for each year and a column for each month as one series. Any other comes back as it is."""
    months = [j for j, name in enumerate(table.names) if name.isalpha() and readings(f"{name} 2000")]
    years = [j for j in range(min(months)) if all_match(YEAR, table.columns[j])] if len(months) == 12 else []
    if not years:
        return table
    notes.append("the months run across the columns: read them as one series; --columns takes the table as it stands")
    labels = list(range(years[0]))  # They may tell series apart.
    columns = [table.columns[j].cells for j in range(max(months) + 1)]
    rows = [
        Row(number, [*(columns[k][i] for k in labels), columns[years[0]][i], table.names[j], columns[j][i]])
        for i, number in enumerate(table.rows.tolist())
        for j in months
        if number not in table.blank
    ]
    return Table.of_rows([*table.names[: years[0]], "year", "month", "value"], rows, table.delimiter)
