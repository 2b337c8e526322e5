"""Stretches of a series, as the items of a DataLoader."""

import hashlib
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from ..data.series import Series, as_series
from ..learning.rows import rows_of
from ..models.datum import Datum


class Window:
    """The rows `start:stop` of a series, which are its steps `start + 1` to `stop`. `windows` makes them.

    Attributes:
        burn_in: How many rows before `start` are filtered too, to find the state. They add nothing to the score.
    """

    # No dataclass, which Lightning's precision plugins would take apart.
    def __init__(self, series: Series, start: int, stop: int, burn_in: int) -> None:
        self._series, self.start, self.stop, self.burn_in = series, start, stop, burn_in

    def __repr__(self) -> str:
        return f"Window(start={self.start}, stop={self.stop}, burn_in={self.burn_in})"

    def __len__(self) -> int:
        return self.stop - self.start


# A DataLoader then batches windows as a plain list, whatever their lengths.
default_collate_fn_map[Window] = lambda batch, *, collate_fn_map=None: list(batch)


def windows(
    data: Any, length: int | None = None, *, burn_in: int = 5, times: Any = None, covariates: Any = None
) -> list[Window]:
    """Cut one series into windows that score each of its rows once. Add the lists of several series.

    The model sees each step as it is in the whole series, with the same `t`, `time`, `dt`, covariates and `previous`.
    The state before a window's burn-in is given the initial law, which must be wide enough to cover it.

    Args:
        data: Whatever `SequentialLearner.fit` takes, as are `times` and `covariates`.
        length: The most rows that a window scores; they are shared out evenly. None makes one window.
        burn_in: The rows before each window that let the filter forget the initial law.
    """
    if (length is not None and length < 1) or burn_in < 0:
        raise ValueError(f"length must be at least 1 and burn_in at least 0, got {length} and {burn_in}")
    series = as_series(data, times=times, covariates=covariates)
    count = -(-len(series) // (length or len(series)))
    edges = [len(series) * k // count for k in range(count + 1)]
    return [Window(series, start, stop, min(burn_in, start)) for start, stop in pairwise(edges)]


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
    return [renumbered(row, low) for row in rows_of(part, like)[first - low :]]


def renumbered(row: Datum, shift: int) -> Datum:
    return replace(row, step=replace(row.step, t=row.step.t + shift))


def fingerprint(window: Window) -> tuple[int, int, bytes]:
    """Equal for the copies of a window in different processes."""
    series, cut = window._series, slice(max(window.start - window.burn_in - 1, 0), window.stop)
    parts = (part[cut].tobytes() for part in (series.values, series.times, series.covariates) if part is not None)
    return window.start, window.burn_in, hashlib.blake2b(b"".join(parts)).digest()
