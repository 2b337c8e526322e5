"""Telling a file's series apart, and noticing a long-format file that would pass for one series."""

from __future__ import annotations

import unicodedata
from functools import reduce

import numpy as np
import pandas as pd

from ..batches import label_of
from ..names import hints_at_time, names_series, time_word
from ..options import DataOptions
from ..panel import rows_by_label
from ..series import DataError, repeated_by_clocks
from .cells import excerpt, is_missing, is_number, is_truth, loose_number
from .dates import holds_dates, names_calendar
from .stamps import counts_on
from .table import Column, Table

FILLED = 0.75  # Labels meet most times. Measurements that fill this share of the grid (value, time) are very rare.
JUMP = 5.0  # A change between labels of this many times the largest within one is no step of a single series.


def split_rows(table: Table, by: list[int], notes: list[str]) -> dict[str, np.ndarray]:
    """The rows of each series, in the file's order. Without columns of labels, all rows have the label ""."""
    if not by:
        return {"": np.arange(len(table.rows))}
    columns = [table.columns[j] for j in by]
    for column in columns:  # NA is a label too: Namibia's, and a ticker.
        column.refuse(
            column.map(lambda cell: cell == "", bool), "is no label, so the row's series is unknown; check --by"
        )
    groups = rows_by_label(reduce(lambda a, b: a + "/" + b, (column.map(label_of) for column in columns)))
    seen: dict[str, str] = {}
    for label in groups:
        twin = seen.setdefault(" ".join(unicodedata.normalize("NFKC", label).casefold().split()).rstrip("."), label)
        if twin != label:
            notes.append(f"read {twin!r} and {label!r} as two series; if they are one, spell the label one way")
    return groups


def check_one_series(
    table: Table,
    others: list[int],
    chosen: list[int],
    index: pd.Index | None,
    groups: dict[str, np.ndarray],
    options: DataOptions,
    notes: list[str],
) -> None:
    """Refuse rows that one of the `others`, the columns beside the index, shows to be of several series.

    Repeated times are replicates only if no column tells their rows apart. Where times do not repeat, a column counts
    as labels by its name, or if its blocks of rows do not join up. Other columns of a few words get a note.
    """
    if options.by and not options.label_columns:
        return
    spare = [j for j in others if j not in chosen]
    named = [j for j in spare if time_word(table.names[j])]
    guessed = index is None  # A column that is only named like a time may go round, as months do.
    if index is None and named:
        index, ordered = pd.Index(_joint(*(table.columns[j].distinct[0] for j in named))), True
    else:
        ordered = index is None or index.is_monotonic_increasing or index.is_monotonic_decreasing
    times, repeats = np.arange(len(table.rows)), False
    if index is not None and not index.is_unique:
        for number, rows in enumerate(groups.values()):
            times[rows] = number  # Series that are told apart share no time.
        times = _joint(times, pd.factorize(index)[0])
        again = index[pd.Index(times).duplicated()]
        repeats = len(again) > 0 and not repeated_by_clocks(again, len(times))
    if options.by and not repeats:
        return

    counters = (j for j in spare if hints_at_time(table.names[j]) and counts_on(table.columns[j]))
    for column in (table.columns[j] for j in ([*named, *counters] if repeats and not guessed else [])):
        if _count(times, column.distinct[0]) == len(times):
            raise column.error(
                0,
                "may be part of the time, which repeats without it; write the whole time in one column, "
                "or pass --by 0 if the rows are replicates, or --index 0 to take them as they stand",
            )
    found, doubtful = [], []
    observed = [j for j in others if j in chosen] if options.columns else [j for j in spare if j not in named]
    observed = [j for j in observed if any(map(is_number, table.columns[j].some))]
    for j in spare:
        column = table.columns[j]
        if j in named or observed in ([], [j]) or holds_dates(column) or not (repeats or _may_label_blocks(column)):
            continue
        labels, distinct = column.distinct
        if not 1 < len(distinct) < len(labels):
            continue
        blocks = np.count_nonzero(np.diff(labels)) + 1 == len(distinct) and 2 * len(distinct) <= len(labels)
        words = "" not in distinct and not any(map(is_number, distinct)) and not all(map(is_missing, distinct))
        words = words and not all(is_truth(cell) or names_calendar(cell) for cell in distinct)
        whole = all((loose_number(cell) or 0) % 1 == 0 for cell in distinct)
        by_name = names_series(column.name) and whole
        if repeats:
            pairs, stamps = _count(times, labels), _count(times)
            grid = pairs == len(times) and stamps > 1 and (blocks or pairs >= FILLED * stamps * len(distinct))
            if pairs > stamps and (by_name or grid or (words and (pairs == len(times) or not guessed))):
                found.append((not by_name, not words, column))
        elif by_name and (words or blocks or column.name.lower().endswith("id")):
            found.append((False, False, column))
        elif words and blocks and (not ordered or any(_jumps(table.columns[k], labels) for k in observed)):
            found.append((True, False, column))
        elif words and 2 * len(distinct) <= len(labels):
            doubtful.append(column)
        elif whole and blocks and any(_jumps(table.columns[k], labels) for k in observed if k != j):
            doubtful.append(column)  # Numbers may as well mark an intervention.
    if found:
        raise _several(min(found, key=lambda entry: entry[:2])[2], options)
    notes.extend(f"read one series; if column {c.name!r} tells several apart, pass --by {_word(c)}" for c in doubtful)


def _joint(*codes: np.ndarray) -> np.ndarray:
    """For each row, a number from 0 that stands for its combination of these codes."""
    return reduce(lambda joint, more: pd.factorize(joint * len(more) + more)[0], codes)


def _count(*codes: np.ndarray) -> int:
    return int(_joint(*codes).max()) + 1


def _may_label_blocks(column: Column) -> bool:
    """A quick look that rules out typed numbers which change in most rows, unless their name is that of labels."""
    if not column.is_numeric or names_series(column.name):
        return True
    return 2 * int(np.count_nonzero(column.data[1:] != column.data[:-1])) < len(column.rows)


def _jumps(column: Column, labels: np.ndarray) -> bool:
    values = column.numbers
    present = ~np.isnan(values)
    steps, between = abs(np.diff(values[present])), np.diff(labels[present]) != 0
    return bool(between.any() and not between.all() and np.median(steps[between]) > JUMP * steps[~between].max() > 0)


def _word(column: Column) -> str:
    return column.name if column.name.replace("_", "").isalnum() else f'"{column.name}"'


def _several(column: Column, options: DataOptions) -> DataError:
    labels = dict.fromkeys(map(label_of, column.distinct[1]))
    flag = " ".join(["--by", *map(str, options.label_columns), _word(column)])
    return DataError(
        f"column {column.name!r} tells {len(labels)} series apart ({excerpt(labels)}); pass {flag} to fit each alone, "
        "with --pooled to share their parameters, or --by 0 if the rows are one series"
    )
