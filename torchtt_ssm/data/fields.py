"""Joining a time that is spread over several columns."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from .cells import Cell, Column, is_missing, loose_number
from .dates import CLOCK, readings
from .names import names_series, time_word, words_of
from .stamps import YEAR, Groups, all_match, changes, date_of, digits
from .table import Table

# Each field's range, the short names that mean it only beside a year, and a value that shows it to run to its end.
_FIELDS = {
    "month": (range(1, 13), "mm mo mon mth", 12),
    "quarter": (range(1, 5), "quarter quartal qtr q", None),
    "week": (range(1, 54), "week woche wk kw", None),
    "yearday": (range(1, 367), "day", None),
    "day": (range(1, 32), "dd dy", 28),
    "hour": (range(25), "hh hr", 23),
    "minute": (range(60), "mm mn mi", None),
    "second": (range(60), "ss sec second", None),
}
_NEXT = {
    "year": ("month", "quarter", "week", "yearday"),
    "month": ("day",),
    "day": ("hour",),
    "yearday": ("hour",),
    "hour": ("minute",),
    "minute": ("second",),
}


def _field_values(column: Column, field: str) -> np.ndarray | None:
    """A column as values of a field, if all fit it. Months may be named, and M01, Q1 and W01 are numbers."""
    known: dict[Cell, float] = {}
    for cell in set(column.cells):
        text = digits(cell)
        if field == "month" and text.isalpha() and (found := readings(f"{text} 2000")):
            known[cell] = found["ymd"].month
        elif (value := loose_number(re.sub(rf"(?i)^{field[0]}(?=\d)", "", text))) in _FIELDS[field][0]:
            known[cell] = value or 0
        elif not is_missing(cell):
            return None
    return np.array([known.get(cell, np.nan) for cell in column.cells]) if known else None


def date_fields(table: Table, j: int, chosen: list[int], groups: Groups) -> dict[str, int]:
    """If column `j` holds years, the columns of the year and of the finer fields, as far as they go.

    A field is known by its name, or else as the next column if it puts the rows of one date in order.
    """
    if not all_match(YEAR, years := table.column(j)):
        return {}
    found, key = {"year": j}, np.array([loose_number(cell) for cell in years.cells], dtype=float)
    while step := _next_field(table, found, key, chosen, groups):
        field, found[field], key = step
    still = len(key) > 1 and not changes(key, groups).any() and time_word(table.names[j]) != "year"
    return {"year": j} if still else found


def _next_field(
    table: Table, found: dict[str, int], key: np.ndarray, chosen: list[int], groups: Groups
) -> tuple[str, int, np.ndarray] | None:
    """The next field, its column, and a key that sorts the rows by all fields so far."""
    last, repeats = list(found)[-1], bool((changes(key, groups) == 0).any())
    free = [k for k in range(len(table.names)) if k not in found.values()]
    for field in _NEXT.get(last, ()):
        for k in free:
            name = table.names[k]
            short = k not in chosen and "".join(words_of(name)) in _FIELDS[field][1].split()
            lettered = time_word(name) == "period" and all_match(rf"(?i){field[0]}\d+", table.column(k))
            named = time_word(name) == field or short or lettered
            named = named and (repeats or field not in ("quarter", "week", "yearday"))  # else the day of an event
            if named and (values := _field_values(table.column(k), field)) is not None:
                return field, k, key * len(_FIELDS[field][0]) + values
    k = found[last] + 1
    if not repeats or last not in _NEXT or k not in free or k in chosen or names_series(table.names[k]):
        return None
    for field in _NEXT[last]:
        allowed, _, late = _FIELDS[field]
        if (values := _field_values(table.column(k), field)) is None:
            continue
        whole_cycle = np.nanmax(values) >= (late or allowed[-1] - 1) and (late or not table.names[k])
        suits = not table.names[k] or (len(table.names[k]) <= 3 and table.names[k].lower().startswith(field[0]))
        within_one = suits and (last != "year" or np.nanmin(key) == np.nanmax(key))
        steps = changes(finer := key * len(allowed) + values, groups)
        if (whole_cycle or within_one) and ((steps >= 0).all() or (steps <= 0).all()):
            return field, k, finer
    return None


def require_times(column: Column) -> None:
    for i, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.error(i, "is missing from the index; fill it in, or choose another --index (0 for none)")


def join_fields(table: Table, fields: dict[str, int]) -> Column:
    columns = {field: table.column(k) for field, k in fields.items()}
    for column in columns.values():
        require_times(column)
    years = columns.pop("year")
    values = {field: np.asarray(_field_values(column, field)).tolist() for field, column in columns.items()}
    rows = zip(years.cells, *values.values(), strict=True)
    cells: list[Cell] = [date_of(int(digits(year)), **dict(zip(values, rest, strict=True))) for year, *rest in rows]
    return Column("date", cells, years.rows)


def holds_clocks(table: Table, j: int) -> bool:
    return j < len(table.names) and CLOCK.fullmatch(str(table.column(j).cells[0])) is not None


def join_clocks(dates: Column, clocks: Column) -> Column:
    pairs = zip(dates.cells, clocks.cells, strict=True)
    return replace(dates, cells=[f"{str(date).removesuffix(' 00:00:00')} {time}" for date, time in pairs])


def day_fractions(table: Table, spare: list[int]) -> tuple[np.ndarray, list[int]]:
    """Seconds since midnight from columns of hours and minutes, or of digits like 930 and 093000; and those columns."""
    seconds = np.zeros(len(table.rows))
    used: list[int] = []
    for field, size in (("hour", 3600), ("minute", 60)):
        short = _FIELDS[field][1].split() if field == "hour" or used else []
        named = [k for k in spare if time_word(table.names[k]) == field or table.names[k].lower() in short]
        if not named or (values := _field_values(table.column(named[0]), field)) is None:
            break
        require_times(table.column(named[0]))
        seconds, used = seconds + size * values, [*used, named[0]]
    for k in [] if used else [k for k in spare if time_word(table.names[k]) in ("time", "hour")]:
        column = table.column(k)
        texts = [digits(cell) for cell in column.cells]
        width = max(map(len, texts))
        clocks = [re.fullmatch(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d)?", t.zfill(width + width % 2)) for t in texts]
        if all(clocks):
            return np.array([[int(part or 0) for part in c.groups()] for c in clocks if c]) @ [3600, 60, 1], [k]
    return seconds, used
