"""The observed series, and its construction from tensors, arrays and pandas objects."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .names import INDEX_NAMES, names_series

CLOCKS_BACK = "may lie in the hour that comes twice when the clocks go back; if so, give the times with their offsets"


class DataError(ValueError):
    """Data that cannot be used, or that could mean more than one thing."""


@dataclass(frozen=True)
class Standardization:
    """The map ``(y - mean) / sd``, with one mean and one sd for each column."""

    mean: tuple[float, ...]
    sd: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Series:
    """Observations ``y_1..y_T``, oldest first.

    Attributes:
        values: ``(T, n)`` float64, NaN where missing.
        names: The ``n`` column names.
        index: The user's dates or numbers; ``1..T`` if there are none.
        times: ``(T,)`` time stamps: a numeric index as it is, dates as days since 1970-01-01. None without an index.
        covariates: ``(T, k)`` float64, with nothing missing.
        covariate_names: The ``k`` covariate names.
        standardization: The map that has been applied to ``values``.
        notes: What was skipped or reordered in reading.
        open_end: Whether the last row came from a line without an end, which may still be growing.
        row_numbers: A pandas index of whole numbers without a name, which may count rows or be the times.
    """

    values: np.ndarray
    names: tuple[str, ...]
    index: pd.Index
    times: np.ndarray | None = None
    covariates: np.ndarray | None = None
    covariate_names: tuple[str, ...] = ()
    standardization: Standardization | None = None
    notes: tuple[str, ...] = ()
    open_end: bool = False
    row_numbers: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.values)

    def without_times(self) -> Series:
        return replace(self, index=pd.RangeIndex(1, len(self) + 1, name="t"), times=None)


def as_series(data: Any, *, times: Any = None, covariates: Any = None) -> Series:
    """Check and copy a tensor, array, list, pandas object or `Series`.

    Args:
        data: ``(T,)`` or ``(T, n)`` observations; NaN, None and ``pd.NA`` are missing. A pandas index of dates or
            numbers is kept, unless it is a plain row count. A first column named t, time or date, or holding
            dates, is the index.
        times: ``T`` numbers or dates, or the name of a frame's column, in place of the index. They never go back;
            rows at one time are replicates.
        covariates: ``(T,)`` or ``(T, k)`` values, one row for each observation, or the names of a frame's columns.
            If they carry an index and the observations do too, the two must agree. A column of numbers is a
            covariate whatever its name.
    """
    if isinstance(data, pd.DataFrame):
        if named := column_names(covariates):
            covariates, data = take_columns(data, named, "covariates")
        if isinstance(times, str):
            column, data = take_columns(data, [times], "times")
            times = column[times]
    labels = row_labels(data)
    if isinstance(data, Series):
        series = data
    else:
        data, index = _split_index(data)
        values, names = _matrix(data, "data", prefix="y")
        series = Series(values, names, pd.RangeIndex(1, len(values) + 1, name="t"))
        if times is None and isinstance(data, pd.Series | pd.DataFrame) and (index is None or index is labels):
            series = _numbered(series, data.index, dropped=index is None)
        times = index if times is None else times
    if times is not None:
        index, stamps = _time_axis(times, len(series))
        series = replace(series, index=index, times=stamps)
        if isinstance(data, Series):
            series = replace(series, row_numbers=None)
        else:
            _refuse_panel(series)
    if covariates is not None:
        covariates, index = _split_index(covariates, numbers=False)
        values, names = _matrix(covariates, "covariates", prefix="u")
        if len(values) != len(series):
            raise DataError(f"covariates has {len(values)} rows but data has {len(series)}; give one for each step")
        if index is not None:
            _check_aligned(index, series, labels)
        _refuse(np.isnan(values), "covariates", names, "is missing; covariates need a value at every step")
        series = replace(series, covariates=values, covariate_names=names)
    return series


def column_names(value: Any) -> list[str]:
    """The names that an argument holds; none if it holds values."""
    names = list(value) if isinstance(value, list | tuple) else [value]
    return names if all(isinstance(name, str) for name in names) else []


def take_columns(frame: pd.DataFrame, names: Sequence[Any], what: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns that the argument `what` names, and the others."""
    for name in names:
        if not isinstance(name, str | int) or sum(name == other for other in frame.columns) != 1:
            raise DataError(f"{what}= must name one of the columns {list(frame.columns)}, not {name!r:.60}")
    return frame[list(names)], frame.drop(columns=list(names))


def _numbered(series: Series, index: pd.Index, dropped: bool) -> Series:
    """Keep whole numbers without a name, since the rows before these may have taken them the other way."""
    if index.name is not None or index.dtype.kind not in "iu":
        return series
    note = f"took the index from {index[0]} for row numbers; if it is the time, give it a name"
    return replace(series, row_numbers=index, notes=(note,) if dropped and index[0] >= 1000 else ())


def time_stamps(index: pd.Index) -> np.ndarray:
    """Numbers as they are; dates as days since 1970-01-01 (UTC if they have a zone); durations in days."""
    if isinstance(index, pd.DatetimeIndex):
        dates = (index.tz_convert(None) if index.tz else index).to_numpy()
        return (dates - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    if index.dtype.kind == "m":
        return np.asarray(index) / np.timedelta64(1, "D")
    return index.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)


def clocks_go_back(earlier: Any, later: Any) -> bool:
    """Whether a row's local time repeats or falls by less than an hour, in a night in which clocks may change."""
    if (
        not isinstance(later, pd.Timestamp)
        or later.tz
        or not pd.Timedelta(0) <= earlier - later < pd.Timedelta(hours=1)
    ):
        return False
    return later.hour in (23, 0, 1, 2, 3) and later.month in (3, 4, 9, 10, 11)


def repeated_by_clocks(again: pd.Index, rows: int) -> bool:
    """Whether the times that come `again` among so many rows are few, and all in an hour that the clocks may repeat."""
    few = 0 < 4 * len(again) <= rows
    return few and all(clocks_go_back(time, time) and time != time.normalize() for time in again)


def holds_dates(values: pd.Series | pd.Index) -> bool:
    return values.dtype.kind == "M" or pd.api.types.infer_dtype(values) in ("date", "datetime", "period")


def _split_index(data: Any, numbers: bool = True) -> tuple[Any, pd.Index | None]:
    """The values and their index. A first column of numbers can be it only if `numbers`, and the rows have no dates."""
    if isinstance(data, pd.DataFrame) and data.shape[1] > 1:
        first = data.iloc[:, 0]
        named = str(first.name).strip().lower() in INDEX_NAMES
        text = pd.api.types.infer_dtype(first) == "string"
        if holds_dates(first) or (named and (text or (numbers and not holds_dates(data.index)))):
            return data.iloc[:, 1:], pd.Index(first)
    return data, row_labels(data)


def row_labels(data: Any) -> pd.Index | None:
    """The index of a pandas object, unless it only counts the rows."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return None
    # A slice of a default index still counts rows, so pieces of one frame agree with the whole.
    counts_rows = isinstance(data.index, pd.RangeIndex) and data.index.name is None and data.index.step == 1
    return None if counts_rows else data.index


def _check_aligned(index: pd.Index, series: Series, labels: pd.Index | None) -> None:
    """Refuse covariates whose `index` is neither the data's own pandas `labels` nor its times."""
    if series.times is None or (labels is not None and index.equals(labels)):
        return
    if len(index) == 1 and index.name is None and not holds_dates(index):
        return  # A single row's label may be its position, or any name.
    ours = series.index
    if index.dtype.kind in "iu" and index.name is None:  # What a filter leaves of a row count is no time.
        if labels is None or labels.dtype.kind not in "iu":
            return
        ours = labels
    differs = time_stamps(as_index(index, "the index of covariates")) != time_stamps(ours)
    if differs.any():
        row = int(differs.argmax())
        raise DataError(
            f"row {row + 1} of covariates is at {index[row]}, but that of data is at {ours[row]}; "
            "reindex the covariates, or pass their to_numpy() to match them by position"
        )


def from_tensor(data: Any) -> Any:
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        return (data.double() if data.is_floating_point() else data).numpy()
    if isinstance(data, list | tuple):
        return [from_tensor(item) for item in data]
    return data


def _matrix(data: Any, what: str, prefix: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return ``(T, n)`` float64 values and their column names."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        try:
            array = np.asanyarray(from_tensor(data))
        except ValueError as error:
            raise DataError(f"the rows of {what} differ in length; use NaN for a missing value") from error
        if array.ndim not in (1, 2):
            raise DataError(f"{what} must have shape (T,) or (T, n), not {array.shape} ({type(data).__name__})")
        data = pd.DataFrame(array)
    if 0 in data.shape:
        raise DataError(f"{what} is empty: it has shape {data.shape}")
    names = tuple(name if isinstance(name, str) else f"{prefix}{j + 1}" for j, name in enumerate(data.columns))
    values = np.column_stack([_floats(data.iloc[:, j], what, name) for j, name in enumerate(names)])
    _refuse(np.isinf(values), what, names, "is infinite; use NaN for a missing value")
    return values, names


def _floats(column: pd.Series, what: str, name: str) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    if column.dtype.kind == "O":
        try:
            return np.array([np.nan if pd.isna(cell) else float(cell) for cell in column])
        except (TypeError, ValueError) as error:
            advice = f"; if it tells series apart, pass by={name!r}" if what == "data" else ""
            raise DataError(f"column {name!r} of {what} is not numeric: {error}{advice}") from error
    raise DataError(f"column {name!r} of {what} is not numeric: it holds {column.dtype}, not real numbers")


def _refuse(bad: np.ndarray, what: str, names: tuple[str, ...], problem: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise DataError(f"row {row + 1}, column {names[column]!r} of {what} {problem}")


def as_index(times: Any, what: str) -> pd.Index:
    """Times as an index of numbers, dates or durations."""
    if isinstance(times, pd.MultiIndex):
        raise DataError(f"{what} has the levels {list(times.names)}; if one tells series apart, name it in by=")
    index = pd.Index(from_tensor(times)).infer_objects()
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "Mm":
        arrow = index.array.__arrow_array__()  # type: ignore[attr-defined]
        return pd.Index(arrow.to_pandas(date_as_object=False), name=index.name)
    if index.dtype.kind in "iufMm":
        return index
    try:
        return iso_dates(index)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{what} must be numbers, dates or text like 2024-01-31, not {index[0]!r}; "
            "convert them with pandas.to_datetime, or drop the index"
        ) from error


def iso_dates(stamps: pd.Index) -> pd.DatetimeIndex:
    """Dates from text in ISO form or from Python's dates. Offsets that differ give UTC, unless all are at midnight."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # Before pandas 3, such offsets warn and give objects.
        with suppress(ValueError):
            if isinstance(dates := pd.to_datetime(stamps, format="ISO8601"), pd.DatetimeIndex):
                return dates
    texts = stamps.astype(str).str
    dates = pd.to_datetime(stamps, format="ISO8601", utc=True)
    if not (zoned := texts.contains(r":.*(?:Z|[+-]\d\d:?\d*)$") | dates.isna()).all():
        raise DataError(f"the time of row {np.argmin(zoned) + 1} has no offset from UTC, but other rows have one")
    if texts.contains(r"[T ]00:00(?::00)?[Z+-]").all():
        return pd.DatetimeIndex(pd.to_datetime(texts[:10]), name=stamps.name)
    return pd.DatetimeIndex(dates)


def _time_axis(times: Any, length: int) -> tuple[pd.Index, np.ndarray]:
    times = from_tensor(times)
    if np.shape(times) != (length,):
        raise DataError(f"times must have shape ({length},), one for each step, not {np.shape(times)}")
    index = as_index(times, "times")
    stamps = time_stamps(index)
    if not np.isfinite(stamps).all():
        raise DataError(f"the time of row {np.argmin(np.isfinite(stamps)) + 1} is missing or infinite")
    if (falls := np.diff(stamps) < 0).any():
        row = int(falls.argmax()) + 1
        if clocks_go_back(index[row - 1], index[row]):
            raise DataError(f"row {row + 1} ({index[row]}) {CLOCKS_BACK}, as tz_localize(zone, ambiguous='infer') does")
        raise DataError(
            f"times must increase, but row {row + 1} ({index[row]}) follows {index[row - 1]}; "
            "sort the rows, or if they hold many series, name the column of their labels in by="
        )
    return index, stamps


def _refuse_panel(series: Series) -> None:
    """Rows at one time are replicates, unless a column says that they belong to different series."""
    if len(series.names) > 1 and series.index.has_duplicates:
        for name, values in zip(series.names, series.values.T, strict=True):
            if names_series(name) and (values == values.round()).all() and 1 < len(set(values)) < len(values):
                raise DataError(f"times repeat, and column {name!r} tells series apart; pass by={name!r}")
