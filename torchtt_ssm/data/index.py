"""Which columns give the time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .cells import Column, is_missing
from .dates import readings
from .fields import date_fields, holds_clocks, join_clocks, join_fields
from .names import INDEX_NAMES, hints_at_clock, hints_at_time, names_series, time_word
from .options import DataOptions
from .series import time_stamps
from .stamps import (
    EPOCH_UNITS,
    YEAR,
    YEAR_MONTH,
    YEAR_MONTH_DAY,
    Groups,
    all_match,
    are_years,
    changes,
    epoch_unit,
    holds_calendar_digits,
    is_even,
    may_be_stamps,
    numbers,
    runs_one_way,
    spell_out,
)
from .table import Table, sample

_CALENDAR = {"year": 2200, "month": 12, "day": 366, "yearday": 366, "hour": 24, "minute": 59}  # the largest values


def holds_dates(column: Column) -> bool:
    cells = [cell for cell in sample(column.cells) if cell != ""]
    return 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)


def has_row_labels(table: Table, filled: list[int]) -> bool:
    """Whether the first column is the unnamed one that pandas and R write."""
    return table.names[filled[0]] in ("", "Unnamed: 0") and bool(table.names[filled[1]])


def find_index(table: Table, filled: list[int], chosen: list[int], groups: Groups, options: DataOptions) -> int | None:
    """The first column if it is named as an index; else the first with dates; else one that is plainly the time.

    A column that never changes, such as the date of an export, comes last. The `chosen` columns, which the user has
    named as values, are not taken on a weaker sign than an index's own name.
    """
    if len(filled) < 2:
        return None
    first, labelled = filled[0], has_row_labels(table, filled)
    head = replace(table, rows=sample(table.rows))
    found = [first] * (
        table.names[first].lower() in INDEX_NAMES and not (table.names[first] == "T" and first in chosen)
    )
    found += [j for j in filled if holds_dates(head.column(j))]
    found += [j for j in filled if table.names[j] == "t" or table.names[j].lower() in ("time", "date")]
    for j in found:
        if len(table.rows) == 1 or _moves(table, j, groups):
            return j

    spare = [j for j in filled if j not in chosen]
    leading = [j for j in filled[: labelled + 2] if j in spare and (j == filled[labelled] or not table.names[j])]
    plain = [j for j in spare if _is_time(table, j, j == filled[labelled], chosen, groups)]
    plain = plain or [j for j in spare if holds_stamps(table.column(j), j in leading, groups)]
    if not plain and (not options.columns or options.label_columns):  # It would be observed, or its gaps be lost.
        plain = [j for j in spare if _rises_as_time(table.column(j), j in leading, groups, bool(options.label_columns))]
    finer = [j for j in plain if time_word(table.names[j]) in ("hour", "minute", "time")] if found else []
    found = [j for j in plain if j not in finer and _moves(table, j, groups)] + found + plain
    return found[0] if found else first if labelled else None


def _moves(table: Table, j: int, groups: Groups) -> bool:
    """Whether a column changes within some series, or has times of day or finer fields beside it."""
    cells = table.column(j).cells
    if any(cells[i] != cells[rows[0]] for rows in groups for i in rows) or _clock_beside(table, j, j) is not None:
        return True
    return len(date_fields(table, j, [], groups)) > 1


def _is_time(table: Table, j: int, leading: bool, chosen: list[int], groups: Groups) -> bool:
    word = time_word(table.names[j])
    if not (word or leading or not table.names[j]):
        return False
    column = table.column(j)
    present = [cell for cell in column.cells if not is_missing(cell)]
    if word in ("date", "timestamp") or (word == "time" and leading):
        return bool(present)
    if word in ("year", None) and all_match(YEAR, column):
        once = all(len({column.cells[i] for i in rows}) == len(rows) for rows in groups)
        once = once or len(set(present)) == len(present)
        return (bool(word) and once) or len(date_fields(table, j, chosen, groups)) > 1
    if word in ("month", "period") and all_match(YEAR_MONTH, column):
        return True
    return (bool(word) or (leading and len(present) > 1)) and all_match(YEAR_MONTH_DAY, column)


def holds_stamps(column: Column, leading: bool, groups: Groups) -> bool:
    """Whether numbers are calendar digits, counts since 1970 or decimal years.

    Measurements can have the size of the last two, so these need a name that hints at a time, or else the first place
    and even steps. Counts since 1970 may be uneven in a first column that has no name, and stand anywhere if they
    step by whole minutes.
    """
    if not may_be_stamps(column) or names_series(column.name):
        return False
    hinted, values = hints_at_time(column.name), numbers(column)
    steps = changes(values, groups)
    ordered = runs_one_way(steps) and len(steps) >= (1 if hinted else 2)
    if holds_calendar_digits(column):
        return ordered or hinted or not len(steps)  # With a T before the clock they are no numbers.
    if unit := epoch_unit(values):
        by_minutes = is_even(steps) and not (steps % (60 * EPOCH_UNITS[unit])).any() and values[0] % 1e5 != 0
        return ordered and (
            hints_at_clock(column.name) or by_minutes or (leading and (is_even(steps) or column.name.isdecimal()))
        )
    if not (ordered and are_years(values) and (values % 1 > 0).any()):
        return False
    return hinted or (leading and is_even(steps) and len(steps) > 2 and bool(np.median(abs(steps)) <= 1))


def _rises_as_time(column: Column, leading: bool, groups: Groups, replicates: bool) -> bool:
    word = time_word(column.name)
    if not (word or (leading and may_be_stamps(column))) or np.isnan(values := numbers(column)).any():
        return False
    steps = changes(values, groups)
    if word:
        return bool(steps.any() and (steps >= 0 if replicates and word != "year" else steps > 0).all())
    return all_match(YEAR, column) and are_years(values) and runs_one_way(steps) and is_even(steps)


def repeats_the_time(column: Column, index: pd.Index, groups: Groups) -> bool:
    """Whether a column that is not the index is a time too: a field of the date, or the same time in another form."""
    word = time_word(column.name)
    if not (word or may_be_stamps(column)):
        return False
    values = numbers(column)
    present, steps = values[~np.isnan(values)], changes(values, groups)
    if word in _CALENDAR and ((present % 1 == 0) & (present >= 0) & (present <= _CALENDAR[word])).all():
        field = getattr(index, word.replace("yearday", "day_of_year"), None)
        return not steps.any() or runs_one_way(steps) or (field is not None and np.array_equal(values, field))
    if (word and steps.any() and (steps >= 0).all()) or holds_stamps(column, False, groups):
        return True
    if not isinstance(index, pd.DatetimeIndex) or not runs_one_way(steps):
        return False
    unit, stamps = epoch_unit(values), time_stamps(index)
    days = values / EPOCH_UNITS[unit] / 86_400 if unit else (values - 1970) * 365.2425
    return bool(np.nanmax(abs(days - stamps)) <= 2 + abs(changes(stamps, groups)).max())


def index_column(
    table: Table, j: int, chosen: list[int], groups: Groups, date_order: str, notes: list[str]
) -> tuple[Column, list[int]]:
    """The index at column ``j``, with its dates spelled out and whole, and the columns that went into it."""
    if date_order == "numbers":
        return table.column(j), [j]
    clock_first = holds_clocks(table, j) and j + 1 < len(table.names)
    if clock_first and holds_dates(spell_out(table.column(j + 1), date_order, [])):
        j += 1
    fields = date_fields(table, j, chosen, groups)
    parts = list(fields.values()) or [j]
    if len(parts) > 1:
        column = join_fields(table, fields)
        notes.append(f"joined the columns {', '.join(repr(table.names[k] or k + 1) for k in parts)} into dates")
    else:
        column = spell_out(table.column(j), date_order, notes)
    clock = _clock_beside(table, j, max(parts))
    if clock is None or not holds_dates(column):
        return column, parts
    return join_clocks(column, table.column(clock)), [*parts, clock]


def _clock_beside(table: Table, first: int, last: int) -> int | None:
    beside = [last + 1]
    if first > 0 and (not table.names[first - 1] or time_word(table.names[first - 1])):
        beside.append(first - 1)
    return next((k for k in beside if holds_clocks(table, k)), None)
