"""Forecasts in the units that the data had before they were transformed and standardised."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.options import DataOptions
from ..data.series import Standardization
from ..data.transforms import DIFFERENCES, undo
from ..inference.forecast import Forecast


def undo_transform(
    forecast: Forecast, transform: str = "none", standardization: Standardization | None = None, last: Any = None
) -> Forecast:
    """The forecast with its observations in the data's original units, draw by draw. States stay as they are.

    Args:
        forecast: What `Posterior.forecast` returned.
        transform: The one that the data were read with: none, log, diff or log-returns.
        standardization: That of the series or of the learner, if the data were standardised.
        last: For diff and log-returns, the last value of each observed column before the transform.
    """
    DataOptions(transform=transform)  # type: ignore[arg-type]  # It refuses an unknown name.
    draws = forecast.observations
    if transform in DIFFERENCES:
        last = np.asarray(np.nan if last is None else last, dtype=float).reshape(-1)
        usable = np.isfinite(last) & ((last > 0) | (transform == "diff"))
        if last.shape != draws.values.shape[-1:] or not usable.all():
            kind = "known" if transform == "diff" else "positive"
            raise ValueError(f"undoing {transform} needs last, a {kind} value for each observed column; got {last}")
    values = undo(draws.values.double().cpu().numpy(), transform, standardization, last)
    return replace(forecast, observations=replace(draws, values=draws.weights.new_tensor(values)))
