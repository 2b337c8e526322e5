"""Transforms and standardisation of the observed columns."""

from dataclasses import replace

import numpy as np

from .series import DataError, Series, Standardization

LOGARITHMS = ("log", "log-returns")
DIFFERENCES = ("diff", "log-returns")  # the transforms that use up the first row


def transform(values: np.ndarray, name: str) -> np.ndarray:
    """Apply ``log``, ``diff`` (``y_t - y_{t-1}``) or ``log-returns`` (both). A gap spoils the next difference too."""
    if name in LOGARITHMS:
        values = np.log(values)
    if name in DIFFERENCES:
        values = np.diff(values)
    return values


def moments(values: np.ndarray, names: tuple[str, ...]) -> Standardization:
    """Each column's mean and sample sd over the values that are present."""
    columns = [column[~np.isnan(column)] for column in values.T]
    for name, column in zip(names, columns, strict=True):
        if len(np.unique(column)) < 2:
            raise DataError(f"column {name!r} needs two different values for --standardize")
    return Standardization(tuple(float(c.mean()) for c in columns), tuple(float(c.std(ddof=1)) for c in columns))


def standardize(series: Series, stored: Standardization | None = None) -> Series:
    """Apply ``stored``, or else the series' own `moments`."""
    stored = stored or moments(series.values, series.names)
    if len(stored.mean) != len(series.names):
        raise DataError(f"{len(series.names)} column(s) were read, but the standardisation is for {len(stored.mean)}")
    return replace(series, values=(series.values - stored.mean) / stored.sd, standardization=stored)


def undo(values: np.ndarray, name: str, scale: Standardization | None, last: np.ndarray | None = None) -> np.ndarray:
    """Values (..., steps, n) before their standardisation and transform. Differences go on from the `last` row (n,)."""
    if scale is not None:
        values = values * scale.sd + scale.mean
    if name in DIFFERENCES:
        assert last is not None
        values = values.cumsum(-2) + (last if name == "diff" else np.log(last))
    with np.errstate(over="ignore"):
        return np.exp(values) if name in LOGARITHMS else values
