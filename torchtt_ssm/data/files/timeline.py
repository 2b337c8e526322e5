"""Which column gives the time, and reading it.

There is one rule. Each column gets the strongest `Sign` of being the time that it shows, and the index is the column
with the strongest sign. A column that never changes, such as the date of an export, comes after all that do.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np
import pandas as pd

from ..names import INDEX_NAMES, hints_at_clock, hints_at_time, names_series, time_word
from ..options import DataOptions
from ..series import DataError, time_stamps
from . import stamps
from .cells import is_number
from .dates import holds_dates, read_dates, read_iso
from .numbers import read_numbers
from .stamps import EPOCH_UNITS, YEAR, Groups, all_match, are_years, changes, epoch_unit, is_even, runs_one_way
from .table import Column, Table

_LONG = 10_000  # So many rows show whether a column runs one way.
_CALENDAR = {"year": 2200, "month": 12, "day": 366, "yearday": 366, "hour": 24, "minute": 59}  # the largest values


class Sign(IntEnum):
    """Why a column may be the time, the strongest reason first. From `FIELDS` on, no flag may name it as values."""

    NAMED_FIRST = auto()  # It is the first, and is named t, time or date.
    DATES = auto()
    NAMED = auto()  # It stands later, with such a name.
    FIELDS = auto()  # Its name is another for a date or a time, or it holds years or the start of a date's fields.
    STAMPS = auto()  # It holds calendar digits, counts since 1970 or decimal years.
    RISING = auto()  # It rises, and is named like a time or holds evenly spaced years.
    ROW_NAMES = auto()  # It is the unnamed first column that pandas and R write.


@dataclass(frozen=True)
class Columns:
    """A table's columns as candidates for the time.

    Attributes:
        filled: The columns that have a name or a cell, without those of the series' labels.
        chosen: Those that flags name as values.
        groups: The rows of each series.
    """

    table: Table
    options: DataOptions
    filled: list[int]
    chosen: list[int]
    groups: Groups

    @property
    def has_row_names(self) -> bool:
        names = [self.table.names[j] for j in self.filled[:2]]
        return len(names) == 2 and names[0] in ("", "Unnamed: 0") and bool(names[1])

    def find_index(self) -> int | None:
        signs = {j: sign for j in self.filled if len(self.filled) > 1 and (sign := self.sign(j))}
        dated = any(sign <= Sign.NAMED for sign in signs.values())

        def rank(j: int) -> tuple[bool, Sign]:
            # Hours beside a date that never changes are a part of that date.
            finer = dated and signs[j] > Sign.NAMED and time_word(self.table.names[j]) in ("hour", "minute", "time")
            return signs[j] == Sign.ROW_NAMES or finer or not self._moves(j), signs[j]

        return min(signs, key=rank, default=None)

    def sign(self, j: int) -> Sign | None:
        name, column, options = self.table.names[j], self.table.columns[j], self.options
        if j == self.filled[0] and name.lower() in INDEX_NAMES and not (name == "T" and j in self.chosen):
            return Sign.NAMED_FIRST
        if holds_dates(column):
            return Sign.DATES
        if name == "t" or name.lower() in ("time", "date"):
            return Sign.NAMED
        if j not in self.chosen:
            first = j == self.filled[self.has_row_names]
            leading = first or (not name and j in self.filled[: self.has_row_names + 2])
            if self._starts_a_date(j, first):
                return Sign.FIELDS
            if _holds_stamps(column, leading, self.groups):
                return Sign.STAMPS
            # Otherwise it would be observed, or a panel's gaps would be lost.
            if (not options.columns or options.label_columns) and self._rises(column, leading):
                return Sign.RISING
        return Sign.ROW_NAMES if j == self.filled[0] and self.has_row_names else None

    def _moves(self, j: int) -> bool:
        """Whether a column changes within some series, or has times of day or finer fields beside it."""
        data = self.table.columns[j].data
        if any(data[rows[-1]] != data[rows[0]] or (data[rows] != data[rows[0]]).any() for rows in self.groups):
            return True
        beside = (
            _clock_beside(self.table, j, j) is not None or len(stamps.date_fields(self.table, j, [], self.groups)) > 1
        )
        return beside or len(data) == 1

    def _starts_a_date(self, j: int, first: bool) -> bool:
        column, word = self.table.columns[j], time_word(self.table.names[j])
        if not (word or first or not self.table.names[j]):
            return False
        present = np.count_nonzero(~column.missing)
        if word in ("date", "timestamp") or (word == "time" and first):
            return bool(present)
        if word in ("year", None) and all_match(YEAR, column):
            codes = column.distinct[0]
            once = all(len(np.unique(codes[rows])) == len(rows) for rows in self.groups)
            once = once or len(np.unique(codes[~column.missing])) == present
            return (bool(word) and once) or len(stamps.date_fields(self.table, j, self.chosen, self.groups)) > 1
        if word in ("month", "period") and all_match(stamps.YEAR_MONTH, column):
            return True
        return bool(word or (first and present > 1)) and all_match(stamps.YEAR_MONTH_DAY, column)

    def _rises(self, column: Column, leading: bool) -> bool:
        word = time_word(column.name)
        if not (word or (leading and all_match(YEAR, column))) or np.isnan(column.numbers).any():
            return False
        steps = changes(column.numbers, self.groups)
        if word:
            replicates = self.options.label_columns and word != "year"
            return bool(steps.any() and (steps >= 0 if replicates else steps > 0).all())
        return are_years(column.numbers) and runs_one_way(steps) and is_even(steps)

    def read_index(self, j: int, mark: str | None, notes: list[str]) -> tuple[pd.Index, Column, list[int]]:
        """The index at column `j`, a column that errors can quote for it, and the columns that went into it."""
        table = self.table
        column, taken = self._whole_time(j, notes)
        index = _read_stamps(column, self.options, mark, table.delimiter, notes)
        if isinstance(index, pd.DatetimeIndex) and not index.is_unique and index.is_normalized:
            repeats = not changes(time_stamps(index), self.groups).all()
            seconds, used = stamps.day_fractions(table, [k for k in self.filled if repeats and k not in taken])
            if used:
                names = " and ".join(repr(table.names[k]) for k in used)
                notes.append(f"added the time of day in {names} to the dates")
                index, taken = index + pd.to_timedelta(seconds, unit="s"), taken + used
        name = column.name if table.names[taken[0]] else "date" if isinstance(index, pd.DatetimeIndex) else "t"
        return index.rename(name), column, taken

    def _whole_time(self, j: int, notes: list[str]) -> tuple[Column, list[int]]:
        """Column `j` with its dates spelled out and joined to their other parts, and the columns of all parts."""
        table, order = self.table, self.options.date_order
        if order == "numbers":
            return table.columns[j], [j]
        if stamps.holds_clocks(table, j) and j + 1 < len(table.names):
            j += holds_dates(stamps.spell_out(table.columns[j + 1], order, []))
        fields = stamps.date_fields(table, j, self.chosen, self.groups)
        parts = list(fields.values()) or [j]
        column = (
            stamps.join_fields(table, fields, notes)
            if len(parts) > 1
            else stamps.spell_out(table.columns[j], order, notes)
        )
        clock = _clock_beside(table, j, max(parts))
        if clock is None or not holds_dates(column):
            return column, parts
        return stamps.join_clocks(column, table.columns[clock]), [*parts, clock]

    def check_unindexed(self, notes: list[str]) -> None:
        """Before rows are taken in the file's order, look for a column that only may be the time.

        One that is named like a time stops the reading if the order or the window is in doubt. Others get a note.
        """
        for j in self.filled if len(self.filled) > 1 else []:
            named, column = time_word(self.table.names[j]) is not None, self.table.columns[j]
            if not (named or (j == self.filled[0] and j not in self.chosen and not self.has_row_names)):
                continue
            column = column.take(~column.missing)
            advice = f"pass --index {j + 1} if it is the time, or --index 0 to take the rows as they stand"
            numeric, steps = not np.isnan(column.numbers).any(), np.diff(column.numbers)
            if numeric and named and (steps <= 0).all():
                column.take(slice(1, None)).refuse(steps < 0, f"runs downwards, as if newest first; {advice}")
            if j in self.chosen or not len(column.rows):
                continue
            if numeric:
                doubt = (
                    "is named like a time" if named else _doubt_in_numbers(column.numbers, bool(self.options.columns))
                )
            else:
                doubt = _doubt_in_words(column, named)
                advice = "if it is the time, write it like 2024-01-31; --index 0 takes the rows as they stand"
            if named and (self.options.start is not None or self.options.end is not None):
                raise column.error(0, f"may be a time, but --start and --end would count steps; {advice}")
            if doubt:
                notes.append(f"column {column.name!r} {doubt}, but is not the index; {advice}")
            if named and (column.data != column.data[0]).any():
                return  # A month or an hour further right may fall while the time goes on.


def _may_be_stamps(column: Column, groups: Groups) -> bool:
    """A quick look at a few cells. Times as numbers are at least 1500, and other spellings start with a year."""
    start = next(iter(groups))[:_LONG]
    if column.is_numeric and len(start) == _LONG and not hints_at_time(column.name):
        steps = np.diff(column.data[start].astype(float))
        if steps.any() and not runs_one_way(steps):
            return False
    some = column.take(slice(None, None, max(len(column.rows) // 20, 1)))
    return all_match(YEAR + r"[^,]*", some) or bool(
        (some.numbers[~some.missing] >= 1500).all() and not some.missing.all()
    )


def _holds_stamps(column: Column, leading: bool, groups: Groups) -> bool:
    """Whether a column holds calendar digits, counts since 1970 or decimal years.

    Measurements can have the size of the last two, so these need a name that hints at a time, or else the first place
    and even steps. Counts since 1970 may be uneven in a first column that has no name, and stand anywhere if they
    step by whole minutes.
    """
    if not _may_be_stamps(column, groups) or names_series(column.name):
        return False
    hinted, values = hints_at_time(column.name), column.numbers
    steps = changes(values, groups)
    ordered = runs_one_way(steps) and len(steps) >= (1 if hinted else 2)
    if (ordered or hinted or not len(steps)) and stamps.holds_calendar_digits(column):  # 2020-53 has no steps.
        return True
    if ordered and (unit := epoch_unit(values)):
        if hints_at_clock(column.name) or (leading and column.name.isdecimal()):
            return True
        return is_even(steps) and (leading or (not (steps % (60 * EPOCH_UNITS[unit])).any() and values[0] % 1e5 != 0))
    if not (ordered and are_years(values) and (values % 1 > 0).any()):
        return False
    return hinted or (leading and is_even(steps) and len(steps) > 2 and bool(np.median(abs(steps)) <= 1))


def repeats_the_time(column: Column, index: pd.Index, groups: Groups) -> bool:
    """Whether a column that is not the index is a time too: a field of the date, or the same time in another form."""
    word = time_word(column.name)
    if not (word or _may_be_stamps(column, groups)):
        return False
    values = column.numbers
    steps = changes(values, groups)
    if word in _CALENDAR:
        present = values[~np.isnan(values)]
        if ((present % 1 == 0) & (present >= 0) & (present <= _CALENDAR[word])).all():
            field = getattr(index, word.replace("yearday", "day_of_year"), None)
            return not steps.any() or runs_one_way(steps) or (field is not None and np.array_equal(values, field))
    if (word and steps.any() and (steps >= 0).all()) or _holds_stamps(column, False, groups):
        return True
    if not isinstance(index, pd.DatetimeIndex) or not runs_one_way(steps):
        return False
    unit, times = epoch_unit(values), time_stamps(index)
    days = values / EPOCH_UNITS[unit] / 86_400 if unit else (values - 1970) * 365.2425
    return bool(np.nanmax(abs(days - times)) <= 2 + abs(changes(times, groups)).max())


def _clock_beside(table: Table, first: int, last: int) -> int | None:
    beside = [last + 1]
    if first > 0 and (not table.names[first - 1] or time_word(table.names[first - 1])):
        beside.append(first - 1)
    return next((k for k in beside if stamps.holds_clocks(table, k)), None)


def _read_stamps(column: Column, options: DataOptions, mark: str | None, delimiter: str, notes: list[str]) -> pd.Index:
    if not column.is_temporal and (dates := read_iso(column, notes)) is not None:
        return dates
    stamps.require_times(column)
    order = options.date_order
    if holds_dates(column):
        return column.data if column.is_temporal else read_dates(column, order, notes)
    column.refuse(
        np.isnan(column.numbers),
        "is neither a number nor a date like 2024-01-31 or 2024-01-31 13:30+01:00; "
        "correct it, or check --date_order and --index (0 for none)",
    )
    try:
        values = read_numbers(column, options.decimal, mark, delimiter, notes)
    except DataError as error:
        raise DataError(f"{error}. This column is the index: --index names another (0 for none)") from None
    if order == "serial":
        column.refuse((values < 61) | (values > 130_000), "is not a spreadsheet date; check --date_order")
        return pd.DatetimeIndex(pd.Timestamp("1899-12-30") + pd.to_timedelta(values.copy(), unit="D").round("s"))
    word = time_word(column.name)
    if order == "auto" and word in ("date", "time", "timestamp") and ((values > 10_000) & (values < 80_000)).all():
        if word == "date":
            raise column.error(0, "may be a spreadsheet date; pass --date_order serial or --date_order numbers")
        notes.append(
            f"column {column.name!r}: read as numbers; if they are spreadsheet dates, pass --date_order serial"
        )
    unit = epoch_unit(values) if order in ("auto", "epoch") else None
    # Where a name or --index makes numbers the time, step.dt is in their own unit.
    stated = options.index is not None or column.name.lower() in INDEX_NAMES
    stated = stated or word in ("date", "time", "timestamp")
    if order == "epoch" and unit is None:
        raise column.error(0, "does not count seconds, or thousandths of them, from 1970; check --date_order")
    if unit and stated and order == "auto":
        notes.append(f"column {column.name!r}: read as numbers; if they are {unit} since 1970, pass --date_order epoch")
    elif unit:
        notes.append(f"column {column.name!r}: read as {unit} since 1970; if it is not, pass --date_order numbers")
        return pd.DatetimeIndex((values * (1e6 / EPOCH_UNITS[unit])).round().astype(np.int64).astype("datetime64[us]"))
    whole = ((values == values.round()) & (abs(values) < 2**63)).all()
    return pd.Index(values.astype(np.int64) if whole else values)


def _doubt_in_numbers(values: np.ndarray, unused: bool) -> str | None:
    steps = np.diff(values)
    if len(steps) < 2:
        return None
    even = (steps == steps[0]).all() and (values == values.round()).all()
    if even and steps[0] == 1:
        return "counts up by one"
    if (steps >= 0).all() and steps.any() and (unit := epoch_unit(values)):
        return f"may count {unit} since 1970"
    # Observations may well fall throughout, but not in equal steps.
    return "runs downwards" if (steps < 0).all() and (unused or even) else None


def _doubt_in_words(column: Column, named: bool) -> str | None:
    stamped = column.every(lambda cell: re.search(r"\d", str(cell))) and len(column.distinct[1]) > 1
    if named and stamped:
        column.refuse(
            ~column.map(is_number, bool),
            "may be a time but cannot be read, so the order of the rows is unknown; "
            "write it like 2024-01-31, or pass --index 0 to take the rows as they stand",
        )
    return "is named like a time" if named else "may hold times" if stamped else None
