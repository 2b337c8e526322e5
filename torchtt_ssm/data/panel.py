"""Many series with the same columns, and their construction from pandas frames in long format."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .batches import is_batch, label_of, parts_of
from .header import Header
from .names import INDEX_NAMES, time_word
from .series import (
    DataError,
    Series,
    Standardization,
    as_index,
    as_series,
    column_names,
    holds_dates,
    row_labels,
    take_columns,
)
from .transforms import moments, standardize


@dataclass(frozen=True, eq=False)
class Panel(Mapping[str, Series]):
    """Series by label, in the order of their first rows.

    They may differ in length and in time stamps. They share their columns, their covariates, the kind of their
    stamps and their standardisation.

    Attributes:
        series: The series by label. The panel itself is a mapping of the same.
        notes: What was skipped or reordered in reading.
    """

    series: Mapping[str, Series]
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.series:
            raise DataError("a panel needs at least one series")
        first, shared = next(iter(self)), _shared(self.header)
        for label, series in self.items():
            for what, value in _shared(Header.of(series)).items():
                if value != shared[what]:
                    raise DataError(
                        f"the series of a panel must agree in their {what}, "
                        f"but {first!r} has {shared[what]} and {label!r} has {value}"
                    )

    def __getitem__(self, label: str) -> Series:
        return self.series[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self.series)

    def __len__(self) -> int:
        return len(self.series)

    @property
    def header(self) -> Header:
        """What the series share: `names`, `covariate_names`, the `kind` of index and the `standardization`."""
        return Header.of(next(iter(self.values())))

    def standardized(self, stored: Standardization | None = None) -> Panel:
        """Apply one map to all series: `stored`, or else the mean and sd of all their rows together."""
        stored = stored or moments(np.vstack([series.values for series in self.values()]), self.header.names)
        return replace(self, series={label: standardize(series, stored) for label, series in self.items()})


def _shared(header: Header) -> dict[str, Any]:
    return {
        "columns": list(header.names),
        "covariates": list(header.covariate_names),
        "kind of time stamps": header.kind,
        "standardisation": header.standardization,
    }


def rows_by_label(labels: Iterable[str]) -> dict[str, np.ndarray]:
    """The positions of each label, with the labels in the order in which they first appear."""
    codes, distinct = pd.factorize(np.fromiter(labels, object))
    return dict(zip(distinct, np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()), strict=False))


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Inside, a refusal of data or arguments names the series."""
    try:
        yield
    except ValueError as error:
        if type(error) not in (ValueError, DataError):
            raise
        raise type(error)(f"series {label!r}: {error}") from None


def as_panel(data: Any, by: Any = None, *, times: Any = None, covariates: Any = None) -> Panel:
    """Check and copy many series.

    Args:
        data: A pandas frame in long format, whose other columns are all observed; the rows of different series may
            take turns. Without `by`, a `Panel`, a mapping or list of whatever `as_series` takes, a tensor
            ``(B, T, n)``, or a `TensorDataset` of observations and covariates. `times` and `covariates` then serve all
            series, or have an item for each.
        by: The column or index level that holds the series' labels, or a list of them.
        times: The column or level of the time stamps, or a stamp for each row. Default: a column of dates or one
            named as a time, or else the frame's index. Within a series, times must not go back.
        covariates: The names of columns, or ``(rows,)`` or ``(rows, k)`` values.
    """
    if by is None:
        if not (isinstance(data, Mapping | list | tuple) or is_batch(data)):
            raise DataError(
                "many series are an array (B, T, n), a data set, or a mapping or a list of series. Pass one series as "
                "[y], and an array (B, T) as y[..., None]. For a frame in long format, give by= to as_panel"
            )
        if isinstance(data, Panel) and times is None and covariates is None:
            return data
        return _panel([(label_of(part[0]), *part[1:]) for part in parts_of(data, times, covariates)])
    if not isinstance(data, pd.Series | pd.DataFrame):
        raise DataError(f"by= needs a pandas frame in long format, not {type(data).__name__}")

    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if isinstance(covariates, pd.Series | pd.DataFrame):
        if row_labels(covariates) is not None and not covariates.index.equals(frame.index):
            raise DataError("covariates has another index than data; reindex it, or pass its to_numpy()")
        covariates = covariates.reset_index(drop=True)
    keys = list(by) if isinstance(by, list | tuple) else [by]
    named = column_names(covariates)
    levels = [name for name in frame.index.names if name in [*keys, *named, *([times] * isinstance(times, str))]]
    if levels := [name for name in levels if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=levels)
    labels, frame = take_columns(frame, keys, "by")
    if (gaps := labels.isna().any(axis=1).to_numpy()).any():
        raise DataError(f"row {gaps.argmax() + 1} has no label in {by!r}, so its series is unknown")
    if named:
        covariates, frame = take_columns(frame, named, "covariates")
        covariates = covariates.reset_index(drop=True)
    groups = rows_by_label(label_of(*row) for row in labels.itertuples(index=False))
    index, frame = _times(frame, times)
    if covariates is not None and not isinstance(covariates, pd.Series | pd.DataFrame):
        covariates = pd.DataFrame(as_series(covariates).values)
    for what, given in (("times", index), ("covariates", covariates)):
        if given is not None and len(given) != len(frame):
            raise DataError(f"{what} has {len(given)} rows but data has {len(frame)}; give one for each row")

    def part(table: Any, rows: np.ndarray) -> Any:
        return None if table is None else table.iloc[rows].reset_index(drop=True)

    return _panel(
        [(k, part(frame, at), None if index is None else index[at], part(covariates, at)) for k, at in groups.items()]
    )


def _panel(parts: Sequence[tuple[str, Any, Any, Any]]) -> Panel:
    series: dict[str, Series] = {}
    for label, data, times, covariates in parts:
        if label in series:
            raise DataError(f"two series have the label {label!r}")
        with naming(label):
            series[label] = as_series(data, times=times, covariates=covariates)
    if any(part.times is None for part in series.values()):  # Slices of one frame all count rows.
        series = {label: part if part.row_numbers is None else part.without_times() for label, part in series.items()}
    return Panel(series)


def _times(frame: pd.DataFrame, times: Any) -> tuple[pd.Index | None, pd.DataFrame]:
    """The rows' time stamps, and the frame without their column."""
    if times is None and frame.shape[1] > 1 and not holds_dates(frame.index):
        found = [name for name, column in frame.items() if holds_dates(column)]
        found += [name for name in frame.columns if str(name).lower() in INDEX_NAMES and name != "T"]
        found += [name for name in frame.columns if time_word(str(name))]
        times = found[0] if found else None
    if isinstance(times, str | int):
        column, frame = take_columns(frame, [times], "times")
        times = column[times]
    elif times is None:
        if isinstance(frame.index, pd.MultiIndex):
            raise DataError(f"the index has the levels {frame.index.names}; name each in by= or times=")
        if frame.index.name is None and frame.index.dtype.kind in "iu":  # row numbers, as sorting leaves them
            return None, frame
        times = frame.index
    return as_index(times, "times"), frame
