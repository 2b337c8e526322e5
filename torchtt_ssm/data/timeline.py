"""Reading the index, and putting the rows in order."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .cells import Column, is_number, read_numbers, to_number
from .dates import ORDERS, period_of, read_dates, readings
from .index import holds_dates, require_times, time_word
from .options import DataOptions
from .series import DataError, time_stamps


def read_index(column: Column, options: DataOptions, mark: str | None, delimiter: str, notes: list[str]) -> pd.Index:
    require_times(column)
    order = options.date_order
    if holds_dates(column):
        return read_dates(column, order, notes)
    for i, cell in enumerate(column.cells):
        if not is_number(cell):
            raise column.error(
                i,
                "is neither a number nor a date like 2024-01-31 or 2024-01-31 13:30+01:00; "
                "correct it, or check --date_order and --index (0 for none)",
            )
    try:
        values = read_numbers(column, options.decimal, mark, delimiter, notes)
    except DataError as error:
        raise DataError(f"{error}. This column is the index: --index names another (0 for none)") from None
    if order == "serial":
        if (outside := (values < 61) | (values > 130_000)).any():
            raise column.error(int(outside.argmax()), "is not a spreadsheet date; check --date_order")
        return pd.DatetimeIndex(pd.Timestamp("1899-12-30") + pd.to_timedelta(values.copy(), unit="D").round("s"))
    if order == "auto" and time_word(column.name) == "date" and ((values > 10_000) & (values < 80_000)).all():
        raise column.error(0, "may be a spreadsheet date; pass --date_order serial or --date_order numbers")
    whole = ((values == values.round()) & (abs(values) < 2**63)).all()
    return pd.Index(values.astype(np.int64) if whole else values)


def oldest_first(index: pd.Index, column: Column, sort: bool, notes: list[str]) -> np.ndarray:
    """The positions of the rows in order of time."""
    if index.has_duplicates:
        i = int(index.duplicated().argmax())
        earlier = column.rows[int((index == index[i]).argmax())]
        raise column.error(i, f"repeats row {earlier}; remove one of them, or choose another --index (0 for none)")
    if not index.is_monotonic_increasing:
        if index.is_monotonic_decreasing:
            notes.append("the newest row came first: reversed the rows")
        elif sort:
            notes.append(f"sorted the rows by column {column.name!r}")
        else:
            rises = np.diff(time_stamps(index)) > 0
            i = int((rises != (rises.mean() >= 0.5)).argmax()) + 1
            raise column.error(i, "is out of order; correct it, pass --sort, or choose another --index (0 for none)")
    return index.argsort()


def in_window(index: pd.Index, options: DataOptions) -> np.ndarray:
    """Which entries lie from ``start`` to ``end``, both included."""
    keep = np.ones(len(index), dtype=bool)
    if options.start is not None:
        keep &= index >= _bound(str(options.start), "start", index, options.date_order)
    if options.end is not None:
        keep &= index <= _bound(str(options.end), "end", index, options.date_order)
    if not keep.any():
        raise DataError(f"no rows lie between --start and --end; the index runs from {index[0]} to {index[-1]}")
    return keep


def _bound(text: str, flag: str, index: pd.Index, date_order: str) -> pd.Timestamp | float:
    if not isinstance(index, pd.DatetimeIndex):
        if (number := to_number(text, "point")) is None:
            raise DataError(f"--{flag} {text} must be a number, as the file has no dates; check --index")
        return number
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    if re.fullmatch(r"\d{4}(-\d\d(-\d\d)?|[Qq][1-4])?", text) and readings(text if len(text) > 4 else f"{text}-01"):
        period = pd.Period(text)
        return period.start_time if flag == "start" else period.end_time
    found = {date for order, date in readings(text).items() if date_order not in ORDERS or order == date_order}
    if len(found) != 1:
        raise DataError(f"--{flag} {text} is not a date, or could be several; write it like 2024-01-31")
    date = pd.Timestamp(found.pop())
    if flag == "end" and ":" not in text:
        return date.to_period(period_of(text)).end_time
    return date.tz_convert(None) if date.tz else date
