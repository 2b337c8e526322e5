"""Workbooks, Parquet files and NumPy arrays."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from .cells import Cell, is_number
from .limits import check_limits
from .options import DataOptions
from .series import DataError, row_labels
from .table import Grid, Row, Table


def read_npy(raw: bytes, options: DataOptions) -> Table:
    """Read a ``(T,)`` or ``(T, n)`` array, checking its header before any memory is set aside."""
    stream = io.BytesIO(raw)
    try:
        old = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
        if dtype.kind not in "biuf" or len(shape) not in (1, 2) or 0 in shape:
            raise DataError(f"the array must hold real numbers in shape (T,) or (T, n), not {dtype} in shape {shape}")
        check_limits(rows=shape[0], columns=math.prod(shape[1:]), cells=math.prod(shape))
        array = np.load(io.BytesIO(raw), allow_pickle=False).astype(np.float64).reshape(shape[0], -1)
    except DataError:
        raise
    except Exception as error:  # A damaged header fails in NumPy's parser with one of many types.
        raise DataError(f"the .npy file is damaged ({error})") from error
    lists = array[: options.last_row].tolist()
    rows = [Row(i, ["NaN" if math.isnan(x) else x for x in row]) for i, row in enumerate(lists, 1)]
    return Table([""] * array.shape[1], rows)


def read_parquet(raw: bytes, options: DataOptions) -> Table:
    """Read a Parquet file, checking its size before it is unpacked. An index that pandas stored comes first."""
    try:
        from pyarrow import parquet
    except ImportError as error:
        raise DataError("reading Parquet needs pyarrow: pip install 'torchtt-ssm[parquet]'") from error
    try:
        about = parquet.read_metadata(io.BytesIO(raw))
        check_limits(rows=about.num_rows, columns=about.num_columns, cells=about.num_rows * about.num_columns)
        check_limits(bytes_when_unpacked=sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
        if nested := [column.path for column in about.schema if column.max_repetition_level]:
            raise DataError(f"column {nested[0]!r} holds lists; save a table with one value in each cell")
        # As dictionaries, a long text that many rows share is held once.
        frame = pd.read_parquet(io.BytesIO(raw), engine="pyarrow", read_dictionary=about.schema.names)
    except DataError:
        raise
    except Exception as error:  # pyarrow has many types of error.
        raise DataError(f"the Parquet file is damaged ({error})") from error
    frame = frame.iloc[: options.last_row]
    if frame.empty:
        raise DataError("the Parquet file holds no rows")
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns: list[Any] = [frame.iloc[:, j] for j in range(len(names))]
    if row_labels(frame) is not None and (frame.index.names != [None] or frame.index.dtype.kind not in "iu"):
        names = [*(str(name or "") for name in frame.index.names), *names]
        columns = [*map(frame.index.get_level_values, range(frame.index.nlevels)), *columns]
    return Table(names, [Row(i, list(row)) for i, row in enumerate(zip(*map(_typed_cells, columns), strict=True), 1)])


def _typed_cells(column: Any) -> list[Cell]:
    codes, values = pd.factorize(column)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.to_timestamp()
    cells = [*(_cell(value) for value in values.tolist()), "NaN"]  # A missing value has the code -1.
    return [cells[code] for code in codes]


def read_xlsx(raw: bytes, options: DataOptions, notes: list[str]) -> Grid:
    """Read one worksheet. A formula gives its stored result, or its own text if it has none."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            check_limits(bytes_when_unpacked=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Styles and extensions that it does not keep.
            rows = _read_cells(raw, options, notes)
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise DataError(f"the file is not a readable .xlsx workbook ({error}); save it again as .xlsx") from error
    width = max(map(len, rows), default=0)
    check_limits(cells=width * len(rows))
    return Grid([Row(i, row + [""] * (width - len(row))) for i, row in enumerate(rows, 1)])


def _read_cells(raw: bytes, options: DataOptions, notes: list[str]) -> list[list[Cell]]:
    with _open(raw, results=False) as book:
        sheet = _choose(book.worksheets, options.sheet)
        if len(book.worksheets) > 1 and options.sheet is None:
            notes.append(f"read sheet {sheet.title!r}; --sheet chooses another")
        rows, total = [], 0
        for i, values in enumerate(islice(sheet.values, options.last_row), 1):
            total += len(values)
            check_limits(rows=i, columns=len(values), cells=total)
            rows.append([_cell(value) for value in values])
    if any(str(cell).startswith("=") for row in rows for cell in row):
        with _open(raw, results=True) as book:
            for row, results in zip(rows, book[sheet.title].rows, strict=False):
                for j, result in enumerate(results):
                    if result.value is not None or result.data_type != "n":
                        row[j] = _cell(result.value)
    return rows


def _open(raw: bytes, results: bool) -> closing[Any]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(raw), read_only=True, data_only=results, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs store a wrong size.
    return closing(book)


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    if wanted is None:
        found = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)] or sheets
    else:
        found = [sheet for sheet in sheets if sheet.title.casefold() == str(wanted).casefold()]
        found = found or [sheet for i, sheet in enumerate(sheets, 1) if str(i) == str(wanted)]
    if len(found) != 1:
        raise DataError(f"pass --sheet with one of the workbook's sheets: {', '.join(repr(s.title) for s in sheets)}")
    return found[0]


def _has_numbers(sheet: Any) -> bool:
    cells = (_cell(value) for row in islice(sheet.values, 200) for value in row if value is not None)
    return any(is_number(cell) or str(cell).startswith("=") for cell in cells)


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(getattr(value, "text", value)).strip()  # Array formulas have `text`.
