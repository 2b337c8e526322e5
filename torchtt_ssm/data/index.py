"""Which columns give the time, and what to say when one only might."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from .cells import Cell, Column, is_missing, is_number, loose_number
from .dates import CLOCK, ORDERS, readings
from .layout import Table, sample
from .names import INDEX_NAMES, time_word
from .options import DataOptions

_YEAR = r"(1\d|2[01])\d\d"
_YEAR_MONTH = r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])"
_YEAR_MONTH_DAY = _YEAR_MONTH + r"(0[1-9]|[12]\d|3[01])"
_DATE_PARTS = {"month": range(1, 13), "day": range(1, 32), "hour": range(24), "minute": range(60)}


def holds_dates(column: Column) -> bool:
    cells = [cell for cell in sample(column.cells) if cell != ""]
    return 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)


def _text(cell: Cell) -> str:
    """A cell's text, in which a whole number such as 2024.0 has only its digits."""
    return re.sub(r"[.,]00?$", "", str(cell))


def _all_match(pattern: str, column: Column) -> bool:
    present = [cell for cell in column.cells if not is_missing(cell)]
    return bool(present) and all(re.fullmatch(pattern, _text(cell)) for cell in present)


def _has_row_labels(table: Table, filled: list[int]) -> bool:
    """Whether the first column is the unnamed one that pandas and R write."""
    return table.names[filled[0]] in ("", "Unnamed: 0") and bool(table.names[filled[1]])


def find_index(table: Table, filled: list[int], chosen: list[int]) -> int | None:
    """The first column if it is named as an index; else the first with dates; else one that is plainly the time.

    The `chosen` columns, which the user has named as values, are not taken on a weaker sign than an index's own name.
    """
    if len(filled) < 2:
        return None
    first = filled[0]
    if table.names[first].lower() in INDEX_NAMES and not (table.names[first] == "T" and first in chosen):
        return first
    head = replace(table, rows=sample(table.rows))
    labelled = _has_row_labels(table, filled)
    found = [j for j in filled if holds_dates(head.column(j))]
    found += [j for j in filled if table.names[j] == "t" or table.names[j].lower() in ("time", "date")]
    found = found or [j for j in filled if j not in chosen and _is_time(table, j, leading=j == filled[labelled])]
    return found[0] if found else first if labelled else None


def _is_time(table: Table, j: int, leading: bool) -> bool:
    word = time_word(table.names[j])
    if not (word or leading):
        return False
    column = table.column(j)
    present = [cell for cell in column.cells if not is_missing(cell)]
    if word in ("date", "timestamp") or (word == "time" and leading):
        return bool(present)
    if word == "year" and _all_match(_YEAR, column):
        return len(set(present)) == len(present) or len(_date_parts(table, j)) > 1
    if word in ("month", "period") and _all_match(_YEAR_MONTH, column):
        return True
    return (bool(word) or len(present) > 1) and _all_match(_YEAR_MONTH_DAY, column)


def _date_parts(table: Table, j: int) -> list[int]:
    """Column ``j`` and, if it holds years, those of the month, day, hour and minute, as far as they go."""
    words = [time_word(name) for name in table.names]
    parts = [j]
    if words[j] == "year" and _all_match(_YEAR, table.column(j)):
        for word, allowed in _DATE_PARTS.items():
            if word not in words:
                break
            cells = {cell for cell in table.column(words.index(word)).cells if not is_missing(cell)}
            named = word == "month" and all(str(cell).isalpha() and readings(f"{cell} 2000") for cell in cells)
            if not cells or not (named or all(loose_number(cell) in allowed for cell in cells)):
                break
            parts.append(words.index(word))
    return parts


def index_column(table: Table, j: int, date_order: str, notes: list[str]) -> tuple[Column, list[int]]:
    """The index at column ``j``, with its dates spelled out and whole, and the columns that went into it."""
    if date_order == "numbers":
        return table.column(j), [j]
    clock_first = _holds_clocks(table, j) and j + 1 < len(table.names)
    if clock_first and holds_dates(_spell_out(table.column(j + 1), date_order, [])):
        j += 1
    parts = _date_parts(table, j)
    if len(parts) > 1:
        column = _join_parts([table.column(k) for k in parts])
        notes.append(f"joined the columns {', '.join(repr(table.names[k]) for k in parts)} into dates")
    else:
        column = _spell_out(table.column(j), date_order, notes)
    beside = [max(parts) + 1]
    if j > 0 and (not table.names[j - 1] or time_word(table.names[j - 1])):
        beside.append(j - 1)
    clock = next((k for k in beside if _holds_clocks(table, k)), None)
    if clock is None or not holds_dates(column):
        return column, parts
    pairs = zip(column.cells, table.column(clock).cells, strict=True)
    cells: list[Cell] = [f"{str(date).removesuffix(' 00:00:00')} {time}" for date, time in pairs]
    return replace(column, cells=cells), [*parts, clock]


def _holds_clocks(table: Table, j: int) -> bool:
    return j < len(table.names) and CLOCK.fullmatch(str(table.column(j).cells[0])) is not None


def _join_parts(columns: list[Column]) -> Column:
    for column in columns:
        require_times(column)
    cells: list[Cell] = []
    for row in zip(*(column.cells for column in columns), strict=True):
        fields = [cell if str(cell).isalpha() else f"{loose_number(cell):02.0f}" for cell in map(_text, row)]
        clock = " " + ":".join([*fields[3:], "00"]) if fields[3:] else ""
        cells.append("-".join(fields[:3]) + clock)
    return Column("date", cells, columns[0].rows)


def require_times(column: Column) -> None:
    for i, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.error(i, "is missing from the index; fill it in, or choose another --index (0 for none)")


def _spell_out(column: Column, date_order: str, notes: list[str]) -> Column:
    """Put hyphens into dates that are written as digits alone. Any other column comes back as it is."""
    word, ordered = time_word(column.name), date_order in ORDERS
    if date_order == "serial" or (column.name.lower() == "t" and not ordered) or not _all_match(r"\d{6,8}", column):
        return column

    def split(pattern: str) -> Column:
        matches = (re.fullmatch(pattern, _text(cell)) for cell in column.cells)
        cells = ["-".join(m.groups()) if m else cell for m, cell in zip(matches, column.cells, strict=True)]
        return replace(column, cells=cells)

    if _all_match(_YEAR_MONTH_DAY, column):
        if word != "date":
            notes.append(f"column {column.name!r}: read as dates; if it is not, pass --date_order numbers or --index 0")
        return split(_YEAR_MONTH_DAY)
    if not (ordered or word in ("date", "month", "period")):
        return column
    short = split(r"(\d\d)(\d\d)(\d\d)")
    may_be_days = all(date_order in found if ordered else found for found in map(readings, short.cells))
    if _all_match(_YEAR_MONTH, column) and not (ordered and may_be_days):
        other = "--date_order ymd for days, or --date_order numbers" if may_be_days else "--date_order numbers"
        notes.append(f"column {column.name!r}: read as years and months; if it is not, pass {other}")
        return split(_YEAR_MONTH)
    if not (ordered or word == "date"):
        return column
    if may_be_days:
        return short
    if any(len(_text(cell)) == 8 for cell in column.cells):
        year_last = r"(\d\d?)(\d\d)((?:19|20)\d\d)"
        return split(year_last if _all_match(year_last, column) else r"(\d{4})(\d\d)(\d\d)")
    return column


def check_unindexed(table: Table, filled: list[int], chosen: list[int], options: DataOptions, notes: list[str]) -> None:
    """Before rows are taken in the file's order, look for a column that may be the time.

    One that is named like a time stops the reading if the order or the window is in doubt. A weaker sign gets a note.
    """
    if len(filled) < 2:
        return
    for j in filled:
        named = time_word(table.names[j]) is not None
        if not (named or (j == filled[0] and j not in chosen and not _has_row_labels(table, filled))):
            continue
        column = table.column(j)
        column = column.take(i for i, cell in enumerate(column.cells) if not is_missing(cell))
        advice = f"pass --index {j + 1} if it is the time, or --index 0 to take the rows as they stand"
        if numeric := all(map(is_number, column.cells)):
            values = np.array([loose_number(cell) for cell in column.cells], dtype=float)
            steps = np.diff(values)
            if named and (steps < 0).any() and (steps <= 0).all():
                raise column.error(int((steps < 0).argmax()) + 1, f"runs downwards, as if newest first; {advice}")
        if j in chosen or not column.cells:
            continue
        if numeric:
            sign = "is named like a time" if named else _sign_in_numbers(values, unused=bool(options.columns))
        else:
            sign = _sign_in_words(column, named)
            advice = "if it is the time, write it like 2024-01-31; --index 0 takes the rows as they stand"
        if named and (options.start is not None or options.end is not None):
            raise column.error(0, f"may be a time, but --start and --end would count steps; {advice}")
        if sign:
            notes.append(f"column {column.name!r} {sign}, but is not the index; {advice}")
        if named and len(set(column.cells)) > 1:
            return  # A month or an hour further right may fall while the time goes on.


def _sign_in_numbers(values: np.ndarray, unused: bool) -> str | None:
    steps = np.diff(values)
    if len(steps) < 2:
        return None
    even = (steps == steps[0]).all() and (values == values.round()).all()
    if even and steps[0] == 1:
        return "counts up by one"
    # Observations may well fall throughout, but not in equal steps.
    return "runs downwards" if (steps < 0).all() and (unused or even) else None


def _sign_in_words(column: Column, named: bool) -> str | None:
    stamped = len(set(column.cells)) > 1 and all(re.search(r"\d", str(cell)) for cell in column.cells)
    if named and stamped:
        raise column.error(
            next(i for i, cell in enumerate(column.cells) if not is_number(cell)),
            "may be a time but cannot be read, so the order of the rows is unknown; "
            "write it like 2024-01-31, or pass --index 0 to take the rows as they stand",
        )
    return "is named like a time" if named else "may hold times" if stamped else None
