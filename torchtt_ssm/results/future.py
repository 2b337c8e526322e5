"""The steps of a forecast: the times and the covariates that a caller gives, or that follow from the data."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.batches import for_each
from ..data.header import Header
from ..data.panel import naming
from ..data.series import as_series
from ..inference.forecast import Forecast, Origin, Start, forecast
from ..inference.paths import Draws
from ..models.calling.bound import BoundModel


class Future(NamedTuple):
    """`horizon` steps. The model also takes one at each of the `skipped` times, which the result leaves out."""

    horizon: int
    times: Any
    covariates: Any
    skipped: np.ndarray

    @classmethod
    def of(cls, header: Header, labels: Sequence[float], horizon: int, times: Any, covariates: Any) -> "Future":
        """After the steps with these `labels`. `times` default to their calendar, if they have one."""
        times = header.following(labels, horizon) if times is None else times
        if (given := covariates if times is None else times) is None:
            return cls(horizon, None, None, np.empty(0))
        future = as_series(np.zeros(len(given)), times=times, covariates=covariates)
        if times is not None and (header.kind != "none" or Header.of(future).kind != "numbers"):
            header.check_stamps(Header.of(future))
        if covariates is not None:
            header.check_covariates(Header.of(future))
        skipped = header.on_the_way(labels, future) if len(future) == horizon else np.empty(0)
        return cls(horizon, None if times is None else future.times, future.covariates, skipped)

    @property
    def steps(self) -> int:
        return self.horizon + len(self.skipped)

    def drawn(self, model: BoundModel, origin: Origin, start: Start) -> Forecast:
        horizon, times, covariates, skipped = self
        if not len(skipped):
            return forecast(model, origin, start, horizon, times, covariates)
        steps = np.sort(np.concatenate([times, skipped]))
        inputs = None if covariates is None else covariates[times.searchsorted(steps)]
        kept = np.flatnonzero(~np.isin(steps, skipped)).tolist()
        if inputs is not None:
            inputs[kept] = covariates  # Replicates have covariates of their own.
        found = forecast(model, origin, start, len(steps), steps, inputs)
        states, observations = (
            Draws(part.values[:, kept], part.weights) for part in (found.states, found.observations)
        )
        return Forecast(states, observations, tuple(times.tolist()))


def forecast_each(
    series: Sequence[str], horizon: int, times: Any, covariates: Any, draw: Callable[[str, Any, Any], Forecast]
) -> dict[str, Forecast]:
    """`draw` gets each label with its own part of the `times` and the `covariates`. An error names the series."""
    lengths, found = dict.fromkeys(series, horizon), {}
    given = for_each("times", times, lengths), for_each("covariates", covariates, lengths)
    for label, stamps, inputs in zip(series, *given, strict=True):
        with naming(label):
            found[label] = draw(label, stamps, inputs)
    return found
