"""From a series to the rows that the inference reads."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..inference.recursion import Datum
from ..io.series import Series
from ..models.simulation import schedule


def rows_of(series: Series, like: Tensor, last: Datum | None = None) -> list[Datum]:
    """The series as the steps that follow `last`, moved to the run's device in one copy."""
    steps = schedule(len(series), series.times, series.covariates, like, None if last is None else last.step)
    values = torch.tensor(series.values, dtype=like.dtype, device=like.device)
    missing, present = np.isnan(series.values), ~values.isnan()
    rows = []
    for k, step in enumerate(steps):
        step = replace(step, previous=None if last is None else last.y)
        last = Datum(step, values[k].clone(), present[k].clone() if missing[k].any() else None, bool(missing[k].all()))
        rows.append(last)
    return rows
