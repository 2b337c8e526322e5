"""From a series to the rows that the inference reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.series import DataError, Series, as_series
from ..models.contract import Step
from ..models.datum import Datum
from ..models.simulation import schedule


def rows_of(series: Series, like: Tensor, last: Datum | None = None) -> list[Datum]:
    """The series as the steps that follow `last`, moved to the run's device in one copy."""
    steps = schedule(len(series), series.times, series.covariates, like, None if last is None else last.step)
    values = torch.tensor(series.values, dtype=like.dtype, device=like.device)
    missing, present = np.isnan(series.values), ~values.isnan()
    some, every = missing.any(1).tolist(), missing.all(1).tolist()
    rows = []
    for k, step in enumerate(steps):
        step = Step(step.t, step.time, step.dt, step.covariates, None if last is None else last.y)
        last = Datum(step, values[k].clone(), present[k].clone() if some[k] else None, every[k])
        rows.append(last)
    return rows


def one_row(y: Any, time: Any, covariates: Any, position: int | None) -> Series:
    """One step as a series.

    The label of a pandas row is its time stamp, unless it is `position`: then it only counts the rows.
    """
    if isinstance(y, pd.Series) and (len(y) != 1 or isinstance(y.index[0], str)):
        counts = y.name is None or (isinstance(y.name, int | np.integer) and y.name == position)
        stamped = not counts and not (isinstance(y.name, str) and time is not None)
        y = _as_row(y).set_axis(pd.Index([y.name]) if stamped else pd.RangeIndex(1))
    elif not isinstance(y, pd.Series | pd.DataFrame):
        y = _as_row(y)
    series = as_series(
        y, times=None if time is None else [time], covariates=None if covariates is None else _as_row(covariates)
    )
    if len(series) != 1:
        raise DataError(f"update takes one step, and got {len(series)} rows; fit takes many")
    return series


def _as_row(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.to_frame().T.infer_objects()
    if isinstance(values, list | tuple):
        return [values]
    if np.ndim(values) == 0:
        return [[np.nan if values is np.ma.masked else values]]
    return values[None] if np.ndim(values) == 1 else values


def first_change(old: Sequence[Datum], new: Sequence[Datum]) -> int | None:
    """The position of the first row whose values, covariates or time stamp differ."""

    def cells(rows: Sequence[Datum]) -> Tensor:
        return torch.stack([r.y if r.step.covariates is None else torch.cat([r.y, r.step.covariates]) for r in rows])

    same = cells(old).isclose(cells(new), rtol=0, atol=0, equal_nan=True).all(1).tolist()
    return next((k for k, ok in enumerate(same) if not ok or old[k].step.time != new[k].step.time), None)


def starts_with(series: Series, old: Sequence[Datum]) -> bool:
    """Whether the series has the values of these rows first, and their first time stamp if it has stamps."""
    if not 0 < len(old) <= len(series) or (series.times is not None and series.times[0] != old[0].step.time):
        return False
    known = torch.stack([row.y for row in old])
    values = known.new_tensor(series.values[: len(old)])
    return known.shape == values.shape and bool(known.isclose(values, rtol=0, atol=0, equal_nan=True).all())
