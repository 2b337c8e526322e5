"""Finding the table among titles, headers and notes."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from .cells import Cell, Column, excerpt, is_missing, is_number, is_truth, resembles_number
from .dates import readings
from .names import INDEX_NAMES
from .series import DataError
from .writing import FORMULA_STARTS

_T = TypeVar("_T")
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average|avg|median|min|max|count|std|sd)\W*", re.I)
_UNITS = re.compile(r"[(\[].*[)\]]|units?|", re.I)


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    @property
    def used(self) -> int:
        """The number of cells up to the last that is not empty; 0 for a blank row."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1] != ""), 0)

    def __str__(self) -> str:
        return f"row {self.number} ({excerpt(self.cells)})"


@dataclass(frozen=True)
class Grid:
    """All of a file's rows."""

    rows: list[Row]
    delimiter: str = ""


@dataclass(frozen=True)
class Table:
    """The column names (empty where there is none) and the data rows, with the blank rows among them."""

    names: list[str]
    rows: list[Row]
    delimiter: str = ""

    def column(self, j: int) -> Column:
        cells = [row.cells[j] if j < len(row.cells) else "" for row in self.rows]
        return Column(self.names[j] or str(j + 1), cells, [row.number for row in self.rows])


def sample(items: list[_T]) -> list[_T]:
    """The first hundred items and about a hundred spread over the rest."""
    return items[:100] + items[100 :: max(1, len(items) // 100)]


def _kind(cell: Cell) -> str | None:
    return "number" if is_number(cell) or is_truth(cell) else "date" if readings(cell) else None


class _Profile:
    """What a typical data row looks like: its width, and the kind of each column that holds numbers or dates."""

    def __init__(self, rows: list[Row]) -> None:
        some = sample(rows)
        rows = [row for row in some if any(_kind(cell) or str(cell).lower() == "nan" for cell in row.cells)]
        rows = rows or [row for row in some if all(map(is_missing, row.cells))]
        if not rows:
            raise DataError("found no rows of numbers; check --delimiter, and that cells hold no words or units")
        self.width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
        self.kinds = {}
        for j, cells in enumerate(zip(*(row.cells for row in rows if len(row.cells) == self.width), strict=True)):
            counts = Counter(_kind(cell) for cell in cells if not is_missing(cell))
            if any(cells) and counts[None] <= counts.total() / 2:
                self.kinds[j] = "date" if counts["date"] > counts["number"] else "number"
        self.kinds = self.kinds or {0: "number"}
        # A word that most rows carry, such as the ticker SUM, marks no total.
        labels = Counter(cell for row in rows for cell in set(row.cells) if _SUMMARY.fullmatch(str(cell)))
        self.labels = {cell for cell, count in labels.items() if 2 * count > len(rows)}

    def names_summary(self, cells: list[Cell]) -> bool:
        return any(_SUMMARY.fullmatch(str(cell)) and cell not in self.labels for cell in cells)

    def pick(self, row: Row) -> list[Cell]:
        return [row.cells[j] if j < len(row.cells) else "" for j in self.kinds]

    def has_values(self, row: Row) -> bool:
        return any(_kind(cell) == kind for cell, kind in zip(self.pick(row), self.kinds.values(), strict=True))

    def is_data(self, row: Row) -> bool:
        cells = self.pick(row)
        if self.names_summary(row.cells[: min(self.kinds) + 1]) and self.width > 1:
            return False
        if all(map(is_missing, cells)):
            return any(cells)
        return bool(_kind(cells[0])) or (is_missing(cells[0]) and self.has_values(row))

    def may_be_data(self, row: Row) -> bool:
        """Whether a row that is not plainly data could be data with a typing error."""
        cells = self.pick(row)
        if not row.used <= self.width <= len(row.cells):
            return False
        return self.has_values(row) or (any(cells) and all(is_missing(c) or resembles_number(c) for c in cells))

    def may_be_header(self, row: Row) -> bool:
        cells = self.pick(row)
        return len(row.cells) >= self.width and all(cell != "" for cell in cells[1:] or cells)


def find_table(grid: Grid, header_row: int | None, notes: list[str]) -> Table:
    """Set the header and the data apart. Rows above and below them are skipped, unless they could be data."""
    rows = [row for row in grid.rows if row.used and row.number > (header_row or 0)]
    profile = _Profile(rows)
    first = _first_data(rows, profile)
    last = next(row for row in reversed(rows) if profile.is_data(row))
    above = [_uncomment(row, profile.width) for row in grid.rows if row.used and row.number < first.number]
    if header_row is None:
        header = _find_header(above, profile)
        if header is None:
            _check_headless(above, rows, first)
    else:
        header = next((row for row in above if row.number == header_row), None)
        if header_row and header is None:
            raise DataError(f"--header {header_row} names a blank row")

    for row in above:
        if row is not header:
            if (header is None or row.number > header.number) and profile.may_be_data(row):
                raise DataError(f"{row} is neither a header nor valid data; correct it, or check --header")
            notes.append(f"skipped {row} above the data")
    for row in rows:
        if row.number > last.number:
            if profile.may_be_data(row) and not profile.names_summary(row.cells):
                raise DataError(f"{row} may be a note or damaged data; correct it, or pass --last_row {last.number}")
            notes.append(f"skipped {row} below the data")

    start = above[-1].number if above else 0  # Blank rows from here on may be missing observations.
    body = [row for row in grid.rows if start < row.number <= last.number]
    if bare := [row.number for row in grid.rows if row.number > last.number and row.cells and not row.used]:
        notes.append(f"skipped {len(bare)} empty row(s) below the data, from row {bare[0]}")
    if header and set(body[0].cells) <= {"-", ""}:  # A rule, "no units" or a gap: as unclear as a blank.
        body[0] = Row(body[0].number, [""] * len(body[0].cells))
    _check_widths(body, header, profile.width)
    return Table([_name(cell) for cell in header.cells] if header else [""] * profile.width, body, grid.delimiter)


def _first_data(rows: list[Row], profile: _Profile) -> Row:
    """The first row with a value, or the first of the missing observations that lead up to it."""
    first = None
    for row in rows:
        first = (first or row) if profile.is_data(row) else None
        if first and profile.has_values(row):
            return first
    first = next((row for row in rows if profile.is_data(row)), None)
    if first is None:
        raise DataError("found no rows of numbers; check --delimiter and --header")
    return first


def _uncomment(row: Row, width: int) -> Row:
    """Remove the mark that `numpy.savetxt` puts before a header."""
    first = str(row.cells[0])
    if first == "#" and row.used > width:
        return Row(row.number, row.cells[1:])
    return Row(row.number, [first[2:], *row.cells[1:]]) if first.startswith("# ") else row


def _find_header(above: list[Row], profile: _Profile) -> Row | None:
    """The last full row above the data; one that names the index wins, and a row of units loses."""
    full = [row for row in above if profile.may_be_header(row)]
    named = [row for row in full if any(str(cell).lower() in INDEX_NAMES for cell in row.cells)]
    worded = [row for row in full if not all(_UNITS.fullmatch(str(cell)) for cell in row.cells)]
    if not full:
        return None
    header = (named or worded or full)[-1]
    # Names such as 'Series 1' only resemble numbers.
    numbered = len(above) == 1 and all(re.fullmatch(r"[^\W\d]{4,} \d\d?", str(cell)) for cell in header.cells)
    if profile.may_be_data(header) and not numbered and (not named or header is not full[-1]):
        raise DataError(f"{header} holds a damaged value; if it is the header, pass --header {header.number}")
    return header


def _check_headless(above: list[Row], rows: list[Row], first: Row) -> None:
    if above and sum(cell != "" for cell in above[-1].cells) > 1:
        raise DataError(
            f"{above[-1]} does not name each of the {len(first.cells)} columns of row {first.number}; "
            "check --delimiter and the quotes around numbers with commas, or pass --header 0 if it is a title"
        )
    # pandas writes 0, 1, 2, ... as the names of unnamed columns.
    names = [_name(cell) for cell in first.cells[first.cells[0] == "" :]]
    fractions = any(re.search(r"[.,]\d*[1-9]", str(cell)) for row in sample(rows) for cell in row.cells)
    if fractions and names == [str(j) for j in range(len(names))]:
        raise DataError(f"{first} may be the header or data; pass --header {first.number} or --header 0")


def _check_widths(body: list[Row], header: Row | None, typical: int) -> None:
    width, named = (len(header.cells), header.used) if header else (typical, typical)
    for row in body:
        if row.used and (len(row.cells) < named or (len(row.cells) > width and row.used > named)):
            raise DataError(
                f"{row} has {len(row.cells)} cell(s), but the table has {named} column(s); "
                "correct it, or check --delimiter, --header and --last_row"
            )


def _name(cell: Cell) -> str:
    name = " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name
