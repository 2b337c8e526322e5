"""From a table to steps: its index, its columns of values, and the rows that are kept."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .cells import (
    Column,
    excerpt,
    is_missing,
    is_truth,
    loose_number,
    read_numbers,
    resembles_number,
    shown_mark,
    to_number,
)
from .codes import check_codes, declared, mark_codes
from .grouping import check_one_series, split_rows
from .index import find_index, has_row_labels, holds_dates, index_column, repeats_the_time
from .options import DataOptions
from .series import DataError, Series, time_stamps
from .table import Table, sample
from .timeline import check_repeats, in_window, oldest_first, read_index, refine
from .transforms import DIFFERENCES, transform
from .unindexed import check_unindexed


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
        filled = [j for j, name in enumerate(table.names) if name or any(c != "" for c in table.column(j).cells)]
        chosen = [_position(table, key, flag) for flag in ("covariates", "columns") for key in getattr(options, flag)]
        by = [_position(table, key, "by") for key in options.label_columns]
        filled = [j for j in filled if j not in by]
        if options.index is None:
            solid = replace(table, rows=[row for row in table.rows if row.used])
            at = find_index(solid, filled, chosen, split_rows(solid, by, []).values(), options) if solid.rows else None
        else:
            at = None if str(options.index) in ("0", "none") else _position(table, options.index, "index")
        table = _settle_blank_rows(table, at is not None or bool(by), len(filled), options.blank_rows, notes)
        if not table.rows:
            raise DataError("only blank rows lie below the header; check --header and --delimiter")
        cells = (cell for row in sample(table.rows) for cell in row.cells)
        codes = declared(options)
        mark = shown_mark(cell for cell in cells if loose_number(cell, options.decimal) not in codes)

        index: pd.Index = pd.RangeIndex(1, len(table.rows) + 1)
        orders = split_rows(table, by, notes)
        taken: list[int] = []
        if at is not None:
            column, taken = index_column(table, at, chosen, orders.values(), options.date_order, notes)
            index = read_index(column, options, mark, table.delimiter, notes)
            index, clock = refine(index, table, [j for j in filled if j not in taken], orders.values(), notes)
            taken += clock
            name = column.name if table.names[taken[0]] else "date" if isinstance(index, pd.DatetimeIndex) else "t"
            index = index.rename(name)
        only_labels = len(filled) > 1 and at == filled[0] and has_row_labels(table, filled) and index.dtype.kind != "M"
        timed = at is not None and not only_labels
        check_one_series(
            table, [j for j in filled if j not in taken], chosen, index if timed else None, orders, options, notes
        )
        if at is not None:
            if options.index is None:
                check_repeats(index, column, len(orders))
            orders = oldest_first(index, column, orders, options.sort, notes)
        if options.index is None and not timed:
            check_unindexed(table, filled, chosen, options, notes)
        return cls(table, options, filled, taken, index, by, orders, mark)

    def named(self, keys: tuple[str | int, ...], flag: str) -> list[int]:
        return [_position(self.table, key, flag) for key in keys]

    def rest(self, used: list[int], flag: str, notes: list[str]) -> list[int]:
        """The default of ``--columns`` or ``--covariates``: all other columns that hold values."""
        rest = [j for j in self.filled if j not in self.taken + used]
        at = self.taken[0] if self.taken else 0
        found = [j for j in rest if _holds_values(self.table.column(j), self.index if j < at else None, flag, notes)]
        for j in list(found) if flag == "columns" and len(found) > 1 and str(self.options.index) != "0" else []:
            if repeats_the_time(self.table.column(j), self.index, self.orders.values()):
                notes.append(f"skipped column {self.table.column(j).name!r}, which is a time; --columns can include it")
                found.remove(j)
        if not found and rest:
            raise self.table.column(rest[-1]).error(
                0, f"was skipped with its column, which leaves no column of numbers; check --delimiter and --{flag}"
            )
        if not found:
            raise DataError("found no column of numbers beside the index and covariates; check --delimiter and --index")
        return found

    def series(self, observed: list[int], inputs: list[int], notes: list[str]) -> dict[str, Series]:
        """Each series by its label. A transform acts within a series."""
        table, options = self.table, self.options
        kept, used_up = self._kept(notes), int(options.transform in DIFFERENCES and bool(observed))
        rows = np.concatenate(list(kept.values()))
        columns = {j: mark_codes(table.column(j).take(rows), options, j in inputs, notes) for j in observed + inputs}
        numbers = {j: read_numbers(c, options.decimal, self.mark, table.delimiter, notes) for j, c in columns.items()}
        for j, column in columns.items():
            check_codes(numbers[j], column, options, notes)
        found, end = {}, 0
        for label, order in kept.items():
            own, end = np.arange(end, end + len(order)), end + len(order)
            if len(steps := own[used_up:]) == 0:
                notes.append(f"skipped series {label!r}, whose only row --transform {options.transform} uses up")
                continue
            results = [transform(numbers[j][own], columns[j].take(own), options.transform) for j in observed]
            for j in inputs:
                if (gaps := np.isnan(numbers[j][steps])).any():
                    raise columns[j].error(steps[gaps.argmax()], "is missing, but --covariates need a value every step")
            index = self.index[order[used_up:]] if self.taken else pd.RangeIndex(1, len(steps) + 1, name="t")
            found[label] = Series(
                values=np.column_stack(results) if observed else np.empty((len(steps), 0)),
                names=tuple(table.names[j] or f"y{i}" for i, j in enumerate(observed, 1)),
                index=index,
                times=time_stamps(index) if self.taken else None,
                covariates=np.column_stack([numbers[j][steps] for j in inputs]) if inputs else None,
                covariate_names=tuple(table.names[j] or f"u{i}" for i, j in enumerate(inputs, 1)),
                open_end=table.rows[order[-1]].number == table.open_row,
            )
        if not found:
            raise DataError(f"--transform {options.transform} needs at least two rows")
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


def _holds_values(column: Column, later_index: pd.Index | None, flag: str, notes: list[str]) -> bool:
    """Leave out words and dates, and a counter to the left of the dates, such as a Julian day or a row number."""
    if flag == "covariates" and any(map(is_truth, column.cells)):
        return True
    if holds_dates(column) or not (all(map(is_missing, column.cells)) or any(map(resembles_number, column.cells))):
        notes.append(f"skipped column {column.name!r}, which holds no numbers")
        return False
    if later_index is not None:
        values = np.array([to_number(cell, "point") for cell in column.cells], dtype=float)
        unnamed = column.name == "1" and len(values) == 2 and values[1] - values[0] == 1
        if unnamed or _counts(values, 1) or _counts(values, np.diff(time_stamps(later_index))):
            notes.append(f"skipped column {column.name!r}, which only counts days or rows; --{flag} can include it")
            return False
    return True


def _counts(values: np.ndarray, steps: np.ndarray | int) -> bool:
    return len(values) > 2 and bool((np.diff(values) == steps).all())
