"""From a table to steps: its index, its columns of values, and the rows that are kept."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..calendars import Calendar
from ..options import DataOptions
from ..series import DataError, Series, time_stamps
from ..transforms import DIFFERENCES, LOGARITHMS, transform
from .cells import excerpt, is_missing, is_truth, loose_number, resembles_number, shown_mark, to_number
from .codes import check_codes, declared, mark_codes
from .dates import holds_dates
from .grouping import check_one_series, split_rows
from .numbers import read_numbers
from .order import check_repeats, in_window, oldest_first
from .stamps import without_whole_years
from .table import Column, Table, positions
from .timeline import Columns, repeats_the_time


@dataclass(frozen=True)
class Steps:
    """A table whose rows are steps, with what is known of their time."""

    table: Table
    options: DataOptions
    filled: list[int]  # The columns that have a name or a cell.
    taken: list[int]  # The columns of the index, the main one first; none if there is no index.
    index: pd.Index  # In the order of the file.
    by: list[int]  # The columns of the series' labels.
    orders: dict[str, np.ndarray]  # Each series' rows, oldest first. A file of one series has the label "".
    mark: str | None  # The decimal mark that the file shows.

    @classmethod
    def of(cls, table: Table, options: DataOptions, notes: list[str]) -> Steps:
        chosen = [_position(table, key, flag) for flag in ("covariates", "columns") for key in getattr(options, flag)]
        by = [_position(table, key, "by") for key in options.label_columns]
        filled = [j for j, name in enumerate(table.names) if j not in by and (name or not _is_empty(table.columns[j]))]
        at = None if str(options.index) in ("None", "0", "none") else _position(table, options.index or 0, "index")
        if (at is not None or options.index is None) and options.date_order != "numbers":
            table = without_whole_years(table, [j for j in filled if j not in chosen], notes)
        solid = table.without(np.isin(table.rows, list(table.blank)))
        orders = split_rows(solid, by, notes)
        if options.index is None and len(solid.rows):
            at = Columns(solid, options, filled, chosen, orders.values()).find_index()
        table = _settle_blank_rows(table, at is not None or bool(by), len(filled), options.blank_rows, notes)
        if not len(table.rows):
            raise DataError("only blank rows lie below the header; check --header and --delimiter")
        orders = orders if by else split_rows(table, by, notes)
        codes, cells = (
            declared(options),
            (cell for column in table.columns if column.data.dtype == object for cell in column.some),
        )
        mark = table.mark or shown_mark(cell for cell in cells if loose_number(cell, options.decimal) not in codes)

        columns = Columns(table, options, filled, chosen, orders.values())
        index: pd.Index = pd.RangeIndex(1, len(table.rows) + 1)
        taken: list[int] = []
        if at is not None:
            index, column, taken = columns.read_index(at, mark, notes)
        timed = at is not None and not (columns.has_row_names and at == filled[0] and index.dtype.kind not in "Mm")
        check_one_series(
            table, [j for j in filled if j not in taken], chosen, index if timed else None, orders, options, notes
        )
        if at is not None:
            if options.index is None:
                check_repeats(index, column, len(orders))
            orders = oldest_first(index, column, orders, options.sort, notes)
        if options.index is None and not timed:
            columns.check_unindexed(notes)
        return cls(table, options, filled, taken, index, by, orders, mark)

    def named(self, keys: tuple[str | int, ...], flag: str) -> list[int]:
        return [_position(self.table, key, flag) for key in keys]

    def rest(self, used: list[int], flag: str, notes: list[str]) -> list[int]:
        """The default of ``--columns`` or ``--covariates``: all other columns that hold values."""
        rest = [j for j in self.filled if j not in self.taken + used]
        at = self.taken[0] if self.taken else 0
        found = [j for j in rest if _holds_values(self.table.columns[j], self.index if j < at else None, flag, notes)]
        for j in list(found) if flag == "columns" and len(found) > 1 and str(self.options.index) != "0" else []:
            if repeats_the_time(self.table.columns[j], self.index, self.orders.values()):
                notes.append(
                    f"skipped column {self.table.columns[j].name!r}, which is a time; --columns can include it"
                )
                found.remove(j)
        if not found and rest:
            raise self.table.columns[rest[-1]].error(
                0, f"was skipped with its column, which leaves no column of numbers; check --delimiter and --{flag}"
            )
        if not found:
            raise DataError("found no column of numbers beside the index and covariates; check --delimiter and --index")
        return found

    def series(self, observed: list[int], inputs: list[int], notes: list[str]) -> dict[str, Series]:
        """Each series by its label. A transform acts within a series."""
        table, options = self.table, self.options
        kept, used_up = self._kept(notes), int(options.transform in DIFFERENCES and bool(observed))
        rows: Any = np.concatenate(list(kept.values()))
        rows = slice(None) if np.array_equal(rows, np.arange(len(table.rows))) else rows  # It saves a copy of all.
        columns = {j: mark_codes(table.columns[j].take(rows), options, j in inputs, notes) for j in observed + inputs}
        numbers = {j: read_numbers(c, options.decimal, self.mark, table.delimiter, notes) for j, c in columns.items()}
        for j, column in columns.items():
            check_codes(numbers[j], column, options, notes)
        found, end, spanning = {}, 0, 0
        for label, order in kept.items():
            own, steps, end = slice(end, end + len(order)), slice(end + used_up, end + len(order)), end + len(order)
            if len(order) == used_up:
                notes.append(f"skipped series {label!r}, whose only row --transform {options.transform} uses up")
                continue
            for j in observed if options.transform in LOGARITHMS else []:
                problem = f"is not positive, as --transform {options.transform} needs; check --columns"
                columns[j].take(own).refuse(numbers[j][own] <= 0, problem)
            for j in inputs:
                problem = "is missing, but --covariates need a value every step"
                columns[j].take(steps).refuse(np.isnan(numbers[j][steps]), problem)
            results = [transform(numbers[j][own], options.transform) for j in observed]
            count = len(order) - used_up
            index = self.index[order[used_up:]] if self.taken else pd.RangeIndex(1, count + 1, name="t")
            spanning += _gaps(self.index[order]) if used_up and self.taken else 0
            found[label] = Series(
                values=np.column_stack(results) if observed else np.empty((count, 0)),
                names=tuple(table.names[j] or f"y{i}" for i, j in enumerate(observed, 1)),
                index=index,
                times=time_stamps(index) if self.taken else None,
                covariates=np.column_stack([numbers[j][steps] for j in inputs]) if inputs else None,
                covariate_names=tuple(table.names[j] or f"u{i}" for i, j in enumerate(inputs, 1)),
                open_end=bool(table.rows[order[-1]] == table.open_row),
            )
        if not found:
            raise DataError(f"--transform {options.transform} needs at least two rows")
        if spanning:
            notes.append(
                f"{spanning} difference(s) span steps that have no row; add those as missing rows to skip them"
            )
        return found

    def _kept(self, notes: list[str]) -> dict[str, np.ndarray]:
        """The rows that ``--series``, ``--start`` and ``--end`` leave. Without an index, they count steps."""
        options, orders = self.options, self.orders
        if options.series is not None:
            if (label := str(options.series)) not in orders:
                raise DataError(f"--series {label} is none of the labels {excerpt(orders)}")
            orders = {label: orders[label]}
        longest = max(map(len, orders.values()))
        inside = in_window(self.index if self.taken else self.index[:longest], options)
        if not self.taken and (to_number(str(options.end), "point") or 0) > longest:
            notes.append(f"--end {options.end} counts steps, as there is no --index, and lies beyond the last")
        kept = {label: rows[inside[rows] if self.taken else inside[: len(rows)]] for label, rows in orders.items()}
        if empty := [label for label, rows in kept.items() if not len(rows)]:
            if len(empty) == len(kept):
                raise DataError(f"no rows of series {excerpt(empty)} lie between --start and --end")
            notes.append(f"skipped {len(empty)} series with no row between --start and --end: {excerpt(empty)}")
        return {label: rows for label, rows in kept.items() if len(rows)}


def _position(table: Table, key: str | int, flag: str) -> int:
    if len(found := positions(table.names, key)) != 1:
        listing = ", ".join(f"{j} {name!r}" if name else str(j) for j, name in enumerate(table.names[:30], 1))
        raise DataError(f"--{flag} {key} matches {'several columns' if found else 'no column'} among: {listing}")
    return found[0]


def _is_empty(column: Column) -> bool:
    return not column.is_numeric and column.every(lambda cell: cell == "")


def _gaps(index: pd.Index) -> int:
    """How many of the gaps between these stamps pass over steps of their calendar."""
    with suppress(DataError):  # There are too many steps to list.
        if calendar := Calendar.of(index):
            return len(np.unique(time_stamps(index).searchsorted(time_stamps(calendar.absent(index)))))
    return 0


def _settle_blank_rows(table: Table, indexed: bool, width: int, choice: str, notes: list[str]) -> Table:
    """Without an index, a blank row that has a cell for each column may be a step at which nothing was observed."""
    doubtful = [] if indexed else [row for row, cells in table.blank.items() if width == 1 or cells >= width]
    if doubtful and choice == "auto":
        raise DataError(
            f"row {doubtful[0]} holds no value and the file has no index, so it may be a missing observation; "
            "pass --blank_rows missing or --blank_rows skip"
        )
    skipped = set(table.blank) - set(doubtful if choice == "missing" else ())
    if skipped:
        notes.append(f"skipped {len(skipped)} blank row(s) among the data, from row {min(skipped)}")
    return table.without(np.isin(table.rows, list(skipped)))


def _holds_values(column: Column, later_index: pd.Index | None, flag: str, notes: list[str]) -> bool:
    """Leave out words and dates, and a counter to the left of the dates, such as a Julian day or a row number."""
    typed = column.is_numeric or column.is_temporal
    if flag == "covariates" and not typed and any(map(is_truth, column.distinct[1])):
        return True
    worded = not typed and not column.every(is_missing) and column.every(lambda cell: not resembles_number(cell))
    if worded or holds_dates(column):
        notes.append(f"skipped column {column.name!r}, which holds no numbers")
        return False
    if later_index is not None:
        values = column.numbers if typed else column.map(lambda cell: to_number(cell, "point"), float)
        unnamed = column.name == "1" and len(values) == 2 and values[1] - values[0] == 1
        if unnamed or _counts(values, 1) or _counts(values, np.diff(time_stamps(later_index))):
            notes.append(f"skipped column {column.name!r}, which only counts days or rows; --{flag} can include it")
            return False
    return True


def _counts(values: np.ndarray, steps: np.ndarray | int) -> bool:
    return len(values) > 2 and bool((np.diff(values) == steps).all())
