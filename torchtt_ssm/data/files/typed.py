"""Files whose values have types: NumPy arrays and Parquet. Their numbers and dates never become text."""

from __future__ import annotations

import io
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ..options import DataOptions
from ..series import DataError, as_index, row_labels
from .limits import check_limits
from .table import Table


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
    array = array[: options.last_row]
    return Table.of([""] * array.shape[1], list(array.T), np.arange(1, len(array) + 1))


def read_parquet(source: bytes | Path, options: DataOptions) -> Table:
    """Read a Parquet file, or a folder of its parts. An index that pandas stored comes first."""
    try:
        from pyarrow import parquet
    except ImportError as error:
        raise DataError("reading Parquet needs pyarrow: pip install 'torchtt-ssm[parquet]'") from error
    parts: dict[Any, dict[str, str]] = _parts(source) if isinstance(source, Path) else {io.BytesIO(source): {}}
    try:
        sizes = Counter[str]()
        for about in map(parquet.read_metadata, parts):  # The size is checked before anything is unpacked.
            unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
            sizes.update(rows=about.num_rows, cells=about.num_rows * about.num_columns, bytes_when_unpacked=unpacked)
            check_limits(False, columns=about.num_columns, **sizes)
        frames = [_frame(part).assign(**keys) for part, keys in parts.items()]
    except DataError:
        raise
    except Exception as error:  # pyarrow has many types of error.
        raise DataError(f"the Parquet file is damaged ({error})") from error
    if any(set(part.columns) != set(frames[0].columns) for part in frames):
        raise DataError("the Parquet files of the folder differ in their columns; name the files one by one")
    frame = (pd.concat(frames) if len(frames) > 1 else frames[0]).iloc[: options.last_row]
    if frame.empty:
        raise DataError("the Parquet file holds no rows")
    names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    columns: list[Any] = [frame.iloc[:, j] for j in range(len(names))]
    if row_labels(frame) is not None and (frame.index.names != [None] or frame.index.dtype.kind not in "iu"):
        names = [*(str(name or "") for name in frame.index.names), *names]
        columns = [*map(frame.index.get_level_values, range(frame.index.nlevels)), *columns]
    return Table.of(names, [*map(_typed, columns)], np.arange(1, len(frame) + 1))


def _parts(folder: Path) -> dict[Path, dict[str, str]]:
    """The files of a data set in the order of the numbers in their paths, each with its folders' ``name=value``."""
    parts = {}
    for path in folder.rglob("*"):
        names = path.relative_to(folder).parts
        if path.is_file() and not any(name.startswith(("_", ".")) for name in names):
            with path.open("rb") as file:
                if file.read(4) != b"PAR1":
                    raise DataError(f"it is a folder, and {path.name} in it is not Parquet; name the files to read")
            pairs = (unquote(name).split("=", 1) for name in names[:-1] if "=" in name)
            parts[path] = {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
    if not parts:
        raise DataError("it is a folder without Parquet files; name the file to read")
    order = sorted(parts, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))
    return {path: parts[path] for path in order}


def _frame(source: Any) -> pd.DataFrame:
    """Lists and records are not read. Their columns hold a word in their place, and so keep the others' numbers."""
    import pyarrow as pa
    from pyarrow import parquet

    pa.array(pd.array([pd.Period("2000")]))  # This makes pandas register its periods as a type of Arrow.
    schema = parquet.read_schema(source)
    flat = [field for field in schema if not pa.types.is_nested(field.type)]
    # As dictionaries, a long text that many rows share is held once.
    texts = [field.name for field in flat if str(field.type).endswith(("string", "binary"))]
    with parquet.ParquetFile(source, read_dictionary=texts) as file:
        table = file.read([field.name for field in flat] if len(flat) < len(schema) else None)
    for j, field in enumerate(schema):
        if pa.types.is_nested(field.type):
            table = table.add_column(j, field.name, pa.repeat("a list or a record", table.num_rows).dictionary_encode())
        elif pa.types.is_decimal(field.type):  # By way of text, each gives the nearest float, or all its digits.
            text = table[j].cast(pa.string())
            table = table.set_column(j, field.name, text.cast(pa.float64()) if field.type.scale else text)
    # Whole numbers beside a gap must not become floats. Pandas stores its own types, which a mapper would override.
    whole = None if schema.pandas_metadata else {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
    return table.to_pandas(date_as_object=False, split_blocks=True, integer_object_nulls=True, types_mapper=whole)


def _typed(column: Any) -> Any:
    """The `data` of a `Column`."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype.kind != "O":
        column = pd.Series(np.asarray(column))
    kind = column.dtype.kind
    if kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        index: Any = as_index(column, "dates")
        return index.as_unit("us")
    if kind in "iu" and not column.hasnans:
        return column.to_numpy(dtype=f"{kind}8")
    if kind == "f" or (kind in "iu" and not (np.abs(column.dropna()) > 2**53).any()):
        return (
            column.to_numpy(dtype=np.float64)
            if isinstance(column.dtype, np.dtype)
            else column.to_numpy(float, na_value=np.nan)
        )
    codes, values = pd.factorize(column)
    return np.array([*(str(value).strip() for value in values.tolist()), ""], object)[codes]  # A gap has the code -1.
