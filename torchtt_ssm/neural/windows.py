"""Stretches of a series, as the items of a DataLoader."""

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import TensorDataset

from ..data.batches import is_batch
from ..data.panel import as_panel
from ..data.series import DataError, Series, as_series
from ..learning.rows import rows_of
from ..models.calling.stacks import Excerpt
from ..models.contract import Step
from ..models.datum import Datum
from ..numerics.internals import register_collation


class Window:
    """The rows `start:stop` of a series, which are its steps `start + 1` to `stop`. `windows` makes them.

    Attributes:
        burn_in: How many rows before `start` are filtered too, to find the state. They add nothing to the score.
        label: That of its series, if `windows` was given many.
    """

    label: str | None = None  # for a window that was pickled without one

    # No dataclass, which Lightning's precision plugins would take apart.
    def __init__(self, series: Series, start: int, stop: int, burn_in: int, label: str | None = None) -> None:
        self._series, self.start, self.stop, self.burn_in, self.label = series, start, stop, burn_in, label

    def __repr__(self) -> str:
        return f"Window(start={self.start}, stop={self.stop}, burn_in={self.burn_in})"

    def __len__(self) -> int:
        return self.stop - self.start


# A DataLoader then batches windows as a plain list, whatever their lengths.
register_collation(Window, lambda batch, *, collate_fn_map=None: list(batch))


def windows(
    data: Any, length: int | None = None, *, burn_in: int = 5, times: Any = None, covariates: Any = None
) -> list[Window]:
    """Cut one series, or each of many, into windows that score each row once.

    The model sees each step as it is in the whole series, with the same `t`, `time`, `dt`, covariates and `previous`.
    The state before a window's burn-in is given the initial law, which must be wide enough to cover it.

    Args:
        data: Whatever `SequentialLearner.fit` takes, as are `times` and `covariates`. Many series are a mapping, a
            tensor (B, T, n), a list of tensors (T, n), or a `TensorDataset` of observations, covariates and times.
        length: The most rows that a window scores; they are shared out evenly. None makes one window.
        burn_in: The rows before each window that let the filter forget the initial law.
    """
    if (length is not None and length < 1) or burn_in < 0:
        raise ValueError(f"length must be at least 1 and burn_in at least 0, got {length} and {burn_in}")
    data = _gathered(data)
    if isinstance(data, Mapping) or is_batch(data) or (isinstance(data, list | tuple) and _axes(data[:1]) == 3):
        panel = as_panel(data, times=times, covariates=covariates)
        return [window for label, series in panel.items() for window in _cut(series, length, burn_in, label)]
    return _cut(as_series(data, times=times, covariates=covariates), length, burn_in)


def _cut(series: Series, length: int | None, burn_in: int, label: str | None = None) -> list[Window]:
    count = -(-len(series) // (length or len(series)))
    edges = [len(series) * k // count for k in range(count + 1)]
    return [Window(series, start, stop, min(burn_in, start), label) for start, stop in pairwise(edges)]


def _gathered(data: Any, axes: int = 3) -> Any:
    """A batch of a `TensorDataset` as a data set again, and other data as they are.

    A `DataLoader` gives such a batch as a list of tensors: the observations, with at least `axes` axes, and then any
    covariates and times.
    """
    tensors = isinstance(data, list | tuple) and 1 <= len(data) <= 3 and all(isinstance(part, Tensor) for part in data)
    if tensors and data[0].ndim >= axes and all(part.shape[:2] == data[0].shape[:2] for part in data):
        return TensorDataset(*(part.detach().cpu() for part in data))
    return data


def batch_windows(batch: Any) -> list[Window]:
    """What a `DataLoader` gives of windows, of a tensor (B, T, n) or of a `TensorDataset`, as windows."""
    items = list(batch) if isinstance(batch, list | tuple) else [batch]
    if all(isinstance(item, Window) for item in items):
        return items
    # Observations (B, T) are series of one column, but (B, 1) are the rows of a single series.
    data = _gathered(batch, axes=2 if getattr(items[0], "shape", ())[1:] != (1,) else 3)
    if is_batch(data):
        return windows(data)
    found = [tuple(item.shape) if isinstance(item, Tensor) else type(item).__name__ for item in items[:4]]
    raise TypeError(
        "a batch must hold windows, as from DataLoader(windows(y)), or whole series, as from "
        f"DataLoader(TensorDataset(y, covariates)) with y of shape (B, T, n) and covariates (B, T, k); got {found}"
    )


def as_windows(
    data: Any, times: Any, covariates: Any, width: Callable[[Step], int], like: Tensor
) -> Window | list[Window]:
    """One series as a window, or several as a list. `width` is that of the model's observation, given a first step.

    A list of vectors is the rows of one series if they are as wide as the observation, and else a list of series.
    """
    if isinstance(data, Window):
        if times is not None or covariates is not None:
            raise ValueError("a window has its own times and covariates; give them to windows()")
        return data
    data = _gathered(data)
    if isinstance(data, Mapping) or is_batch(data):
        return windows(data, times=times, covariates=covariates)
    if not isinstance(data, list | tuple) or not data or not any(map(_axes, data)):
        return windows(data, times=times, covariates=covariates)[0]
    if all(_axes(item) == 1 for item in data) and len({len(item) for item in data}) == 1:
        with suppress(DataError):
            one = windows(data, times=times, covariates=covariates)[0]
            if width(window_rows(Window(one._series, 0, 1, 0), like)[0].step) == len(data[0]):
                return one
    given = [[None] * len(data) if part is None else part for part in (times, covariates)]
    if any(len(part) != len(data) for part in given):
        raise ValueError(f"for a list of {len(data)} series, times and covariates must be lists with an item for each")
    found = []
    for k, (item, stamps, inputs) in enumerate(zip(data, *given, strict=True)):
        try:
            own = as_windows(item, stamps, inputs, width, like) if isinstance(item, Window) else None
            found += (
                [own] if isinstance(own, Window) else _cut(as_series(item, times=stamps, covariates=inputs), None, 0)
            )
        except DataError as error:
            raise DataError(f"series {k + 1}: {error}") from None
    return found


def _axes(item: Any) -> int:
    """Its number of axes, which is zero for a cell."""
    if isinstance(item, list | tuple):
        return 1 + max(map(_axes, item), default=0)
    return 2 if isinstance(item, Window | Series) else getattr(item, "ndim", 0)


def series_of(window: Window) -> Series:
    """The whole series that a window is cut from."""
    return window._series


def observed(window: Window) -> int:
    """How many of the scored rows hold an observation."""
    return int((~np.isnan(window._series.values[window.start : window.stop])).any(1).sum())


def window_rows(window: Window, like: Tensor) -> list[Datum]:
    """The rows of the burn-in and of the window, as `rows_of` gives them for the whole series."""
    series, first = window._series, window.start - window.burn_in
    low = max(first - 1, 0)  # one row more, for `dt` and `previous`
    cut = slice(low, window.stop)
    part = replace(
        series,
        values=series.values[cut],
        times=np.arange(low + 1.0, window.stop + 1) if series.times is None else series.times[cut],
        covariates=None if series.covariates is None else series.covariates[cut],
    )
    rows = enumerate(rows_of(part, like)[first - low :], 1)
    return [Datum(Excerpt.of(row.step, t, first + t), row.y, row.present, row.empty) for t, row in rows]


def fingerprint(window: Window) -> tuple[int, int, bytes]:
    """Equal for the copies of a window in different processes."""
    series, cut = window._series, slice(max(window.start - window.burn_in - 1, 0), window.stop)
    parts = (part[cut].tobytes() for part in (series.values, series.times, series.covariates) if part is not None)
    return window.start, window.burn_in, hashlib.blake2b(b"".join(parts)).digest()
