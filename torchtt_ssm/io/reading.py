"""From a file and the data flags to a `Series`."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from torchtt_ssm.io.binary import read_npy, read_xlsx
from torchtt_ssm.io.cells import Cell, Column, is_missing, read_numbers, resembles_number, shown_mark, to_number
from torchtt_ssm.io.delimited import read_delimited
from torchtt_ssm.io.layout import Row, Table, find_table, sample
from torchtt_ssm.io.limits import LIMITS, check_limits
from torchtt_ssm.io.options import DataOptions
from torchtt_ssm.io.series import DataError, Series, Standardization, time_stamps
from torchtt_ssm.io.timeline import find_index, holds_dates, in_window, join_clock, oldest_first, read_index
from torchtt_ssm.io.transforms import standardize, transform

__all__ = ["DataError", "DataOptions", "read_series"]

_DEFAULTS = DataOptions()


def read_series(
    path: str | PathLike[str], options: DataOptions = _DEFAULTS, standardization: Standardization | None = None
) -> Series:
    """Read delimited text, .xlsx or .npy; the content tells which, not the name.

    Args:
        path: The file.
        options: The data flags.
        standardization: Applied in place of a fresh one, so that the old rows of a grown file keep their values.

    Raises:
        DataError: The file cannot be read, or could be read in more than one way.
    """
    notes: list[str] = []
    try:
        series = _series(_load(Path(path), options, notes), options, notes)
        if options.standardize or standardization is not None:
            series = standardize(series, standardization)
    except OSError as error:
        raise DataError(f"{path}: {error.strerror or error}") from error
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    if len(notes) > 40:
        notes[20:-20] = [f"({len(notes) - 40} more notes)"]
    return replace(series, notes=tuple(notes))


def _load(path: Path, options: DataOptions, notes: list[str]) -> Table:
    check_limits(bytes=path.stat().st_size)
    with path.open("rb") as file:
        raw = file.read(LIMITS["bytes"] + 1)  # A pipe has no size to ask for.
    check_limits(bytes=len(raw))
    if not raw.strip():
        raise DataError("the file is empty")
    if raw.startswith(b"\x93NUMPY"):
        table = read_npy(raw, options)
        return replace(table, rows=_mark_missing(table.rows, options))
    grid = read_xlsx(raw, options, notes) if raw.startswith(b"PK\x03\x04") else read_delimited(raw, options, notes)
    return find_table(replace(grid, rows=_mark_missing(grid.rows, options)), options.header, notes)


def _mark_missing(rows: list[Row], options: DataOptions) -> list[Row]:
    """Replace the user's own spellings of a missing value; -999 also stands for -999.0."""
    if not options.missing:
        return rows
    words = {str(word).lower() for word in options.missing}
    numbers = {to_number(word, "point") for word in words} - {None}

    def marked(cell: Cell) -> bool:
        marks = ("point", "comma") if options.decimal == "auto" else (options.decimal,)
        values = (value for mark in marks if (value := to_number(cell, mark)) is not None)
        return str(cell).lower() in words or next(values, None) in numbers

    return [Row(row.number, ["NaN" if marked(cell) else cell for cell in row.cells]) for row in rows]


def _series(table: Table, options: DataOptions, notes: list[str]) -> Series:
    filled = [j for j, name in enumerate(table.names) if name or any(cell != "" for cell in table.column(j).cells)]
    if options.index is None:
        at = find_index(table, filled)
    else:
        at = None if str(options.index) in ("0", "none") else _position(table, options.index, "index")
    table = _settle_blank_rows(table, at is not None, len(filled), options.blank_rows, notes)
    mark = shown_mark(cell for row in sample(table.rows) for cell in row.cells)

    index: pd.Index = pd.RangeIndex(1, len(table.rows) + 1)
    order = np.arange(len(index))
    taken: list[int] = []
    if at is not None:
        joined = join_clock(table, at)
        column, taken = (joined, [at, at + 1]) if joined else (table.column(at), [at])
        index = read_index(column, options, mark, table.delimiter, notes)
        order = oldest_first(index, column, options.sort, notes)
        index = index.rename(table.names[at] or ("date" if isinstance(index, pd.DatetimeIndex) else "t"))

    inputs = [_position(table, key, "covariates") for key in options.covariates]
    observed = [_position(table, key, "columns") for key in options.columns]
    if not observed:
        rest = [j for j in filled if j not in taken + inputs]
        observed = [j for j in rest if _is_observed(table.column(j), index if j < (at or 0) else None, notes)]
    if not observed:
        raise DataError("found no column of numbers beside the index and covariates; check --delimiter and --index")
    for j in observed:
        if (taken + inputs + observed).count(j) > 1:
            raise DataError(f"column {j + 1} is used twice among --columns, --covariates and --index (0 for none)")

    order = order[in_window(index[order], options)]
    columns = {j: table.column(j).take(order) for j in observed + inputs}
    numbers = {j: read_numbers(c, options.decimal, mark, table.delimiter, notes) for j, c in columns.items()}
    values = np.column_stack([transform(numbers[j], columns[j], options.transform) for j in observed])
    if at is None and not options.columns and len(observed) > 1 and _counts(numbers[observed[0]], 1):
        notes.append(f"column {observed[0] + 1} counts up by one; if it is the time, pass --index {observed[0] + 1}")
    used_up = len(order) - len(values)
    for j in inputs:
        if (gaps := np.isnan(numbers[j][used_up:])).any():
            raise columns[j].error(used_up + int(gaps.argmax()), "is missing, but --covariates need a value every step")
    index = pd.RangeIndex(1, len(values) + 1, name="t") if at is None else index[order[used_up:]]
    return Series(
        values=values,
        names=tuple(table.names[j] or f"y{i}" for i, j in enumerate(observed, 1)),
        index=index,
        times=None if at is None else time_stamps(index),
        covariates=np.column_stack([numbers[j][used_up:] for j in inputs]) if inputs else None,
        covariate_names=tuple(table.names[j] or f"u{i}" for i, j in enumerate(inputs, 1)),
    )


def _position(table: Table, key: str | int, flag: str) -> int:
    """Find a column by its exact name, its name in any letter case, or its number."""
    text = str(key).strip()
    found = [j for j, name in enumerate(table.names) if name == text]
    found = found or [j for j, name in enumerate(table.names) if name.casefold() == text.casefold()]
    if text.isdecimal() and 1 <= int(text) <= len(table.names):
        found = [int(text) - 1]
    if len(found) != 1:
        listing = ", ".join(f"{j} {name!r}" if name else str(j) for j, name in enumerate(table.names[:30], 1))
        raise DataError(f"--{flag} {text} matches {'several columns' if found else 'no column'} among: {listing}")
    return found[0]


def _settle_blank_rows(table: Table, indexed: bool, width: int, choice: str, notes: list[str]) -> Table:
    """Without an index, a blank row that has a cell for each column may be a step at which nothing was observed."""
    blank = [row for row in table.rows if not row.used]
    doubtful = [] if indexed else [row.number for row in blank if width == 1 or len(row.cells) >= width]
    if doubtful and choice == "auto":
        raise DataError(
            f"row {doubtful[0]} holds no value and the file has no index, so it may be a missing observation; "
            "pass --blank_rows missing or --blank_rows skip"
        )
    skipped = {row.number for row in blank} - set(doubtful if choice == "missing" else ())
    if skipped:
        notes.append(f"skipped {len(skipped)} blank row(s) among the data, from row {min(skipped)}")
    return replace(table, rows=[row for row in table.rows if row.number not in skipped])


def _is_observed(column: Column, later_index: pd.Index | None, notes: list[str]) -> bool:
    """Leave out words and dates, and a counter to the left of the dates, such as a Julian day or a row number."""
    if holds_dates(column) or not (all(map(is_missing, column.cells)) or any(map(resembles_number, column.cells))):
        notes.append(f"skipped column {column.name!r}, which holds no numbers")
        return False
    if later_index is not None:
        values = np.array([to_number(cell, "point") for cell in column.cells], dtype=float)
        if _counts(values, 1) or _counts(values, np.diff(time_stamps(later_index))):
            notes.append(f"skipped column {column.name!r}, which only counts days or rows; --columns can include it")
            return False
    return True


def _counts(values: np.ndarray, steps: np.ndarray | int) -> bool:
    return len(values) > 2 and bool((np.diff(values) == steps).all())
