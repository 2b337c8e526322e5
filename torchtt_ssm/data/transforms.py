"""Transforms and standardisation of the observed columns."""

from dataclasses import replace

import numpy as np

from .cells import Column
from .series import DataError, Series, Standardization


def transform(values: np.ndarray, column: Column, name: str) -> np.ndarray:
    """Apply ``log``, ``diff`` (``y_t - y_{t-1}``) or ``log-returns`` (both). A gap spoils the next difference too."""
    if name in ("log", "log-returns"):
        if (bad := values <= 0).any():
            raise column.error(int(bad.argmax()), f"is not positive, as --transform {name} needs; check --columns")
        values = np.log(values)
    if name in ("diff", "log-returns"):
        if len(values) < 2:
            raise DataError(f"--transform {name} needs at least two rows")
        values = np.diff(values)
    return values


def standardize(series: Series, stored: Standardization | None = None) -> Series:
    """Apply ``stored``, or else each column's mean and sample sd over the values that are present."""
    if stored is None:
        columns = [values[~np.isnan(values)] for values in series.values.T]
        for name, values in zip(series.names, columns, strict=True):
            if len(np.unique(values)) < 2:
                raise DataError(f"column {name!r} needs two different values for --standardize")
        stored = Standardization(tuple(float(c.mean()) for c in columns), tuple(float(c.std(ddof=1)) for c in columns))
    if len(stored.mean) != len(series.names):
        raise DataError(f"{len(series.names)} column(s) were read, but the standardisation is for {len(stored.mean)}")
    return replace(series, values=(series.values - stored.mean) / stored.sd, standardization=stored)
