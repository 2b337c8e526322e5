"""Times that are written as numbers: calendar digits, counts since 1970, years, and a column for each field."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from .cells import Cell, Column, is_missing, loose_number
from .dates import ORDERS, readings
from .names import time_word, words_of
from .table import sample

YEAR = r"(1\d|2[01])\d\d"
_YEAR = r"((?:1[6-9]|2[01])\d\d)"
YEAR_MONTH = _YEAR + r"(0[1-9]|1[0-2])"
YEAR_MONTH_DAY = YEAR_MONTH + r"(0[1-9]|[12]\d|3[01])"
_WITH_CLOCK = YEAR_MONTH_DAY + r"[T_ -]?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?"
_YEAR_WEEK = _YEAR + r"(0[1-9]|[1-4]\d|5[0-3])"
_YEAR_DAY = _YEAR + r"([0-2]\d\d|3[0-6]\d)"
EPOCH_UNITS = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
EPOCH_RANGE = (1e8, 4.2e9)  # Seconds from 1973 to 2103: under a factor of 1,000, so the size tells the unit.
ONE_WAY = 0.7  # The share of a time's changes that go one way. A long-format file falls back once for each series.
Groups = Iterable[np.ndarray]


def digits(cell: Cell) -> str:
    """A cell's text, in which a whole number such as 2024.0 has only its digits."""
    return re.sub(r"[.,]0+$", "", str(cell)) if isinstance(cell, float) else re.sub(r"[.,]00?$", "", cell)


def all_match(pattern: str, column: Column) -> bool:
    present = (cell for cell in column.cells if not is_missing(cell))
    return not all(map(is_missing, column.cells)) and all(re.fullmatch(pattern, digits(cell)) for cell in present)


def numbers(column: Column) -> np.ndarray:
    """The cells as numbers with either decimal mark, and NaN for all others."""
    return np.array([loose_number(cell) for cell in column.cells], dtype=float)


def changes(values: np.ndarray, groups: Groups) -> np.ndarray:
    """The differences between the neighbouring values of each series."""
    steps = np.concatenate([np.diff(values[rows]) for rows in groups])
    return steps[~np.isnan(steps)]


def runs_one_way(steps: np.ndarray) -> bool:
    moves = np.sign(steps[steps != 0])
    return len(moves) > 0 and max((moves > 0).mean(), (moves < 0).mean()) >= ONE_WAY


def is_even(steps: np.ndarray) -> bool:
    """Whether most steps have one size, give or take the tenth by which months and rounded years differ."""
    sizes = abs(steps[steps != 0])
    return len(sizes) > 1 and bool((abs(sizes / np.median(sizes) - 1) < 0.11).mean() >= ONE_WAY)


def epoch_unit(values: np.ndarray) -> str | None:
    """The unit in which all values are plausible counts since 1970."""
    low, high = EPOCH_RANGE
    present = values[~np.isnan(values)]
    fits = (name for name, size in EPOCH_UNITS.items() if ((present >= low * size) & (present < high * size)).all())
    return next(fits, None) if len(present) else None


def are_years(values: np.ndarray) -> bool:
    present = values[~np.isnan(values)]
    return len(present) > 0 and bool(((present >= 1500) & (present < 2200)).all())


def may_be_stamps(column: Column) -> bool:
    """A quick look at a few cells: all forms here are numbers from 1500 up, or calendar digits with a clock."""
    some = [cell for cell in sample(column.cells)[::10] if not is_missing(cell)]
    return bool(some) and all((loose_number(c) or 0) >= 1500 or re.fullmatch(_WITH_CLOCK, str(c)) for c in some)


def holds_calendar_digits(column: Column) -> bool:
    return any(all_match(form, column) for form in (YEAR_MONTH, YEAR_MONTH_DAY, _WITH_CLOCK)) or bool(_in_year(column))


def _in_year(column: Column) -> str | None:
    """``week`` for 202452 and ``yearday`` for 2024366, if the name says so or the count starts again with the year."""
    for field, pattern, late in (("week", _YEAR_WEEK, 50), ("yearday", _YEAR_DAY, 335)):
        if all_match(pattern, column):
            found = [digits(cell) for cell in column.cells if not is_missing(cell)]
            wraps = len({text[:4] for text in found}) > 1 and max(int(text[4:]) for text in found) >= late
            if wraps or re.search("week|woche" if field == "week" else "doy|ddd", column.name, re.I):
                return field
    return None


def _holds_dotted_months(column: Column) -> bool:
    """As in 1990.11, 1990.12, 1991.01, where October may be 1990.1. Decimal years do not stop at 0.12."""
    if not all_match(_YEAR + r"\.(0[1-9]|1[0-2]?)", column):
        return False
    years, months = zip(*(str(cell).partition(".")[::2] for cell in column.cells), strict=True)
    return len(set(years)) > 1 and {"12", "01"} <= set(months)


def date_of(year: float, **fields: float) -> str:
    """The date that calendar fields name, as text. Weeks are those of ISO 8601, and hour 24 ends its day."""
    first = 3 * fields["quarter"] - 2 if "quarter" in fields else fields.get("month", 1)
    try:
        if "week" in fields:
            date = datetime.fromisocalendar(int(year), int(fields["week"]), 1)
        else:
            date = datetime(int(year), int(first), int(fields.get("day", 1)))
    except ValueError:
        return " ".join(f"{name} {value:g}" for name, value in {"year": year, **fields}.items())
    clock = {f"{name}s": fields.get(name, 0) for name in ("hour", "minute", "second")}
    return str(date + timedelta(days=fields.get("yearday", 1) - 1, **clock))


def spell_out(column: Column, date_order: str, notes: list[str]) -> Column:
    """Write out dates that are digits alone. Any other column comes back as it is."""
    word, ordered = time_word(column.name), date_order in ORDERS
    if date_order not in ("serial", "epoch") and _holds_dotted_months(column):
        notes.append(f"column {column.name!r}: read as years and months; if it is not, pass --date_order numbers")
        return replace(column, cells=[str(cell).ljust(7, "0").replace(".", "-") for cell in column.cells])
    if date_order in ("serial", "epoch") or not all_match(r"\d{6,8}|\d{8}[T_ -]?\d{2,6}", column):
        return column
    starts = {digits(cell)[:6] for cell in column.cells}
    one_year = len({text[:4] for text in starts}) == 1 and (len(starts) == 1 or all_match(YEAR_MONTH, column))
    if column.name.lower() == "t" and not ordered and one_year:
        return column  # It may count steps, and as dates its gaps would be the same.

    def split(pattern: str, *fields: str) -> Column:
        def write(parts: tuple[str, ...]) -> str:
            named = {name: int(part) for name, part in zip(fields, parts[1:], strict=False) if part}
            return date_of(int(parts[0]), **named) if fields else "-".join(parts)

        matches = (re.fullmatch(pattern, digits(cell)) for cell in column.cells)
        return replace(
            column, cells=[write(m.groups()) if m else c for m, c in zip(matches, column.cells, strict=True)]
        )

    def note(what: str, other: str = "--date_order numbers") -> None:
        notes.append(f"column {column.name!r}: read as {what}; if it is not, pass {other}")

    if all_match(YEAR_MONTH_DAY, column):
        if word != "date":
            note("dates", "--date_order numbers or --index 0")
        return split(YEAR_MONTH_DAY)
    if all_match(_WITH_CLOCK, column) and not _ticks(column):
        note("dates with times of day", "--date_order epoch or --date_order numbers")
        return split(_WITH_CLOCK, "month", "day", "hour", "minute", "second")
    short = split(r"(\d\d)(\d\d)(\d\d)")
    may_be_days = all(date_order in found if ordered else found for found in map(readings, short.cells))
    if (field := _in_year(column)) and not (may_be_days and (ordered or word == "date")):
        note("years and weeks" if field == "week" else "years and their days")
        return split(_YEAR_WEEK if field == "week" else _YEAR_DAY, field)
    if all_match(YEAR_MONTH, column) and not (ordered and may_be_days):
        note("years and months", "--date_order ymd for days, or " * may_be_days + "--date_order numbers")
        return split(YEAR_MONTH)
    if not (ordered or word == "date"):
        return column
    if may_be_days:
        return short
    if any(len(digits(cell)) == 8 for cell in column.cells):
        year_last = r"(\d\d?)(\d\d)((?:19|20)\d\d)"
        return split(year_last if all_match(year_last, column) else r"(\d{4})(\d\d)(\d\d)")
    return column


def _ticks(column: Column) -> bool:
    """Whether ten digits that fit YYYYMMDDHH are likelier seconds since 1970: 1701010100 is in 2023, not in 1701."""
    return all_match(r"1[6-8]\d{8}", column) or not {"epoch", "unix"}.isdisjoint(words_of(column.name))
