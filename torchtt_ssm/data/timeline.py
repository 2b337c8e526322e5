"""Reading the index, and putting the rows in order."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .cells import Column, is_number, read_numbers, to_number
from .dates import ORDERS, period_of, read_dates, readings
from .fields import day_fractions, require_times
from .index import holds_dates
from .names import INDEX_NAMES, time_word
from .options import DataOptions
from .series import DataError, time_stamps
from .stamps import EPOCH_UNITS, Groups, changes, epoch_unit
from .table import Table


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
    unit = epoch_unit(values) if order in ("auto", "epoch") else None
    # Where a name or --index makes numbers the time, step.dt is in their own unit.
    stated = options.index is not None or column.name.lower() in INDEX_NAMES
    stated = stated or time_word(column.name) in ("date", "time", "timestamp")
    if order == "epoch" and unit is None:
        raise column.error(0, "does not count seconds, or thousandths of them, from 1970; check --date_order")
    if unit and stated and order == "auto":
        notes.append(f"column {column.name!r}: read as numbers; if they are {unit} since 1970, pass --date_order epoch")
    elif unit:
        notes.append(f"column {column.name!r}: read as {unit} since 1970; if it is not, pass --date_order numbers")
        return pd.DatetimeIndex((values * (1e6 / EPOCH_UNITS[unit])).round().astype(np.int64).astype("datetime64[us]"))
    whole = ((values == values.round()) & (abs(values) < 2**63)).all()
    return pd.Index(values.astype(np.int64) if whole else values)


def refine(
    index: pd.Index, table: Table, spare: list[int], groups: Groups, notes: list[str]
) -> tuple[pd.Index, list[int]]:
    """Add the time of day to dates that repeat, from columns that hold it as numbers. Return those columns too."""
    if not isinstance(index, pd.DatetimeIndex) or changes(time_stamps(index), groups).all():
        return index, []
    seconds, used = day_fractions(table, spare)
    if not used or (index != index.normalize()).any():
        return index, []
    notes.append(f"added the time of day in {' and '.join(repr(table.names[k]) for k in used)} to the dates")
    return index + pd.to_timedelta(seconds, unit="s"), used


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
            if (steps <= 0).all():
                rows, said["the newest row came first: reversed the rows"] = rows[::-1], True
            elif sort:
                rows = rows[stamps[rows].argsort(kind="stable")]
                said[f"sorted the rows by column {column.name!r}"] = True
            else:
                against = steps < 0 if (steps >= 0).mean() >= 0.5 else steps > 0
                raise column.error(
                    rows[against.argmax() + 1],
                    "is out of order; correct it, pass --sort, or choose another --index (0 for none). "
                    "If the file holds several series, --by names the column of their labels",
                )
        orders[label] = rows
        repeats += rows[1:][np.diff(stamps[rows]) == 0].tolist()
    notes.extend(said)
    if repeats:
        notes.append(
            f"{len(repeats)} row(s), from row {column.rows[min(repeats)]}, repeat a time: read them as replicates; "
            "if they belong to different series, pass --by"
        )
    return orders


def in_window(index: pd.Index, options: DataOptions) -> np.ndarray:
    """Which entries lie from ``start`` to ``end``, both included."""
    keep = np.ones(len(index), dtype=bool)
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
        return period.start_time if flag == "start" else period.end_time
    found = {date for order, date in readings(text).items() if date_order not in ORDERS or order == date_order}
    if len(found) != 1:
        raise DataError(f"--{flag} {text} is not a date, or could be several; write it like 2024-01-31")
    date = pd.Timestamp(found.pop())
    if flag == "end" and ":" not in text:
        return date.to_period(period_of(text)).end_time
    return date.tz_convert(None) if date.tz else date
