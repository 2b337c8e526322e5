"""Long, tidy text files, which pandas reads many times as fast as `delimited` does.

The first and the last lines are read cell by cell, to find the layout. Pandas then parses the rows, and its result is
used only if each line proves to be one full row. The table is thus the same either way.
"""

from __future__ import annotations

import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..options import DataOptions
from ..series import DataError
from .cells import shown_mark
from .delimited import read_delimited
from .layout import find_table
from .limits import check_limits
from .table import Column, Table, positions
from .wide import turn

HEAD_BYTES, TAIL_BYTES = 20_000, 2_000
_GAPS = ["", "NA", "N/A", "#N/A", "NaN", "nan", "NULL", "null"]
_PLAIN = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?")  # Digits such as 0930 keep their zero as text.
# Before pandas 3.1, the default parser could miss the nearest float.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def read_clean(raw: bytes, options: DataOptions, notes: list[str]) -> Table | None:
    """The table, or None if the file is short or needs to be read cell by cell."""
    head, tail = raw.find(b"\n", HEAD_BYTES) + 1, raw.rfind(b"\n", 0, -TAIL_BYTES) + 1
    if not 0 < head < tail or options.last_row or options.decimal == "comma" or b"\0" in raw:
        return None
    end, said = tail + len(raw[tail:].rstrip(b"\r\n")), list[str]()
    if (probe := _probe(raw[:head] + raw[tail:end], options, said)) is None:
        return None
    first, width = int(probe.rows[0]), len(probe.names)
    start = head - len(raw[:head].split(b"\n", first - 1)[-1])
    count = raw.count(b"\n", start, end) + 1
    check_limits(rows=count, cells=count * width)
    remarks = raw.find(b"#", start) >= 0 and re.compile(rb"[\n ]#(?!N/A)").search(raw, start)
    stray_ends = b"\r" in raw and raw.count(b"\r", start, end) != raw.count(b"\r\n", start, end)
    if remarks or stray_ends or raw.count(probe.delimiter.encode(), start, end) != count * (width - 1):
        return None

    labels = [j for key in options.label_columns for j in positions(probe.names, key)]
    plain = [j for j, column in enumerate(probe.columns) if j not in labels and _holds_plain_numbers(column)]
    stream = io.BytesIO(raw)
    stream.seek(start)
    try:
        frame = pd.read_csv(  # type: ignore[call-overload]
            stream,
            sep=probe.delimiter,
            header=None,
            nrows=count,
            dtype={j: float if j in plain else object for j in range(width)},
            na_values=dict.fromkeys(plain, _GAPS),
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            encoding=options.encoding,
            **_EXACT,
        )
        data = [
            frame[j].to_numpy() if j in plain else np.array([*map(str.strip, frame[j].to_numpy())], object)
            for j in frame
        ]
    except (TypeError, ValueError):  # A cell is no number, or a row has another length.
        return None
    if frame.shape != (count, width) or _has_empty_row(data):
        return None
    notes += said
    open_row = first + count - 1 if end == len(raw) else 0
    return Table.of(
        probe.names, data, first + np.arange(count), delimiter=probe.delimiter, open_row=open_row, mark=probe.mark
    )


def _probe(raw: bytes, options: DataOptions, notes: list[str]) -> Table | None:
    """The table in some of the file's lines, if it runs to their end and its points are decimal."""
    try:
        grid = read_delimited(raw, options, notes)
        table = None if turn(grid, []) else find_table(grid, options, notes)
    except DataError:
        return None
    if table is None or table.blank or table.rows[0] + len(table.rows) - 1 != raw.count(b"\n") + 1:
        return None
    cells = [cell for column in table.columns for cell in column.some]
    mark = shown_mark(cells)
    decimal = mark == "point" or table.delimiter == "," or not any("." in str(cell) for cell in cells)
    return replace(table, mark=mark) if decimal and mark != "comma" else None


def _holds_plain_numbers(column: Column) -> bool:
    return not column.missing.all() and column.every(lambda cell: cell in _GAPS or _PLAIN.fullmatch(str(cell)))


def _has_empty_row(data: list[np.ndarray]) -> bool:
    """Pandas does not tell a blank row from a row of gaps."""
    rows = np.arange(len(data[0]))
    for values in sorted(data, key=lambda values: values.dtype == object):
        rows = rows[values[rows] == "" if values.dtype == object else np.isnan(values[rows])]
    return len(rows) > 0
