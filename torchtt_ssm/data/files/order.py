"""Putting the rows in order, and choosing those from ``--start`` to ``--end``."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ..options import DataOptions
from ..series import CLOCKS_BACK, DataError, clocks_go_back, repeated_by_clocks, time_stamps
from .cells import to_number
from .dates import ORDERS, period_of, readings
from .table import Column

_TWICE = f"{CLOCKS_BACK}. --index 0 takes the rows as they stand, and --sort takes that hour's rows as replicates"


def check_repeats(index: pd.Index, column: Column, series: int) -> None:
    """An index that was only detected is in doubt if it never moves, or if it repeats and may be a temperature."""
    if series == 1 and index.has_duplicates and (index.nunique() == 1 or column.name == "T"):
        i = int(index.duplicated().argmax())
        earlier = column.rows[int((index == index[i]).argmax())]
        raise column.error(i, f"repeats row {earlier}; name the time with --index (0 for none), even if it is this one")


def oldest_first(
    index: pd.Index, column: Column, groups: dict[str, np.ndarray], sort: bool, notes: list[str]
) -> dict[str, np.ndarray]:
    """The positions of each series' rows in order of time. Replicates keep their order, or are reversed with all."""
    stamps, orders, said, repeats = time_stamps(index), {}, {}, []
    for label, rows in groups.items():
        steps = np.diff(stamps[rows])
        if (steps < 0).any():
            forward = (steps >= 0).mean() >= 0.5
            k = (steps < 0 if forward else steps > 0).argmax()
            if (steps <= 0).all():
                rows, said["the newest row came first: reversed the rows"] = rows[::-1], True
            elif sort:
                rows = rows[stamps[rows].argsort(kind="stable")]
                said[f"sorted the rows by column {column.name!r}"] = True
            else:
                raise column.error(rows[k + 1], _disorder(*index[rows[k : k + 2][:: 1 if forward else -1]]))
            steps = np.diff(stamps[rows])
        orders[label] = rows
        repeats += rows[1:][steps == 0].tolist()
    notes.extend(said)
    if repeats:
        if not sort and repeated_by_clocks(index[repeats], len(index)):
            raise column.error(min(repeats), _TWICE)
        notes.append(
            f"{len(repeats)} row(s), from row {column.rows[min(repeats)]}, repeat a time: read them as replicates; "
            "if they belong to different series, pass --by"
        )
    return orders


def _disorder(before: Any, time: Any) -> str:
    """Why a `time` may lie earlier than that of the row `before` it."""
    if clocks_go_back(before, time):
        return _TWICE
    if isinstance(time, pd.Timestamp) and before.hour == 23 and time == before.normalize():
        return "seems to be the midnight that ends its day; write it as 24:00, or give it the next day's date"
    return (
        "is out of order; correct it, pass --sort, or choose another --index (0 for none). "
        "If the file holds several series, --by names the column of their labels"
    )


def in_window(index: pd.Index, options: DataOptions) -> np.ndarray:
    """Which entries lie from ``start`` to ``end``, both included."""
    keep = np.ones(len(index), dtype=bool)
    index = pd.Index(time_stamps(index)) if index.dtype.kind == "m" else index  # Durations count in days.
    if options.start is not None:
        keep &= index >= _bound(str(options.start), "start", index, options.date_order)
    if options.end is not None:
        keep &= index <= _bound(str(options.end), "end", index, options.date_order)
    if not keep.any():
        raise DataError(f"no rows lie between --start and --end; the index runs from {index.min()} to {index.max()}")
    return keep


def _bound(text: str, flag: str, index: pd.Index, date_order: str) -> pd.Timestamp | float:
    if not isinstance(index, pd.DatetimeIndex):
        if (number := to_number(text, "point")) is None:
            raise DataError(f"--{flag} {text} must be a number, as the file has no dates; check --index")
        return number
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    if re.fullmatch(r"\d{4}(-\d\d(-\d\d)?|[Qq][1-4])?", text) and readings(text if len(text) > 4 else f"{text}-01"):
        period = pd.Period(text)
        return _like(period.start_time if flag == "start" else period.end_time, index, flag)
    found = {date for order, date in readings(text).items() if date_order not in ORDERS or order == date_order}
    if len(found) != 1:
        raise DataError(f"--{flag} {text} is not a date, or could be several; write it like 2024-01-31")
    date = pd.Timestamp(found.pop())
    if flag == "end" and ":" not in text:
        date = date.to_period(period_of(text)).end_time
    return _like(date, index, flag)


def _like(date: pd.Timestamp, index: pd.DatetimeIndex, flag: str) -> pd.Timestamp:
    """A bound without a zone is in that of the index. An index without one is in UTC, if the bound has one."""
    if date.tz:
        return date.tz_convert(index.tz)
    skipped: Any = "shift_forward" if flag == "start" else "shift_backward"
    return date.floor("us").tz_localize(index.tz, ambiguous=flag == "start", nonexistent=skipped)
