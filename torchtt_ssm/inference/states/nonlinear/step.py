"""One step of the Gaussian frame, which is assumed-density filtering."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....models.bound import BoundModel, finite
from ..protocol import Increment
from .algebra import Gaussian, identity, paired_points
from .observation import fit
from .prediction import Prediction, curvature, predict
from .rows import Rows
from .signals import Signals, find_signals

PIT_PAIRS = 32


class FrameStep(NamedTuple):
    prediction: Prediction
    update: Gaussian  # the filtered law, whitened by the predicted one
    filtered: Gaussian
    increment: Increment


def noise_width(model: BoundModel) -> int:
    """How many coordinates had noise at the first step."""
    return sum(kind != "determined" for kind in model.kinds(1))


def frame_step(rows: Rows, previous: Gaussian | None, width: int, relevance: Tensor, pit: bool = False) -> FrameStep:
    """From the law of x_{t-1}, or from None to that of x_0. `width` is as for `predict`."""
    prediction = predict(rows, previous, width)
    filtered = predicted = prediction.law
    update = Gaussian(torch.zeros_like(predicted.mean), identity(predicted.root).expand_as(predicted.root))
    log_likelihood = error = missed = invalid = torch.zeros_like(relevance)
    cdf = None
    if rows.datum is not None and not rows.datum.empty:
        signals = find_signals(rows, predicted, relevance)
        law, log_likelihood, error, missed, invalid = fit(signals, relevance)
        seen = ~rows.datum.y.isnan().all(-1)
        log_likelihood, update = log_likelihood.masked_fill(~seen, 0.0), signals.embedded(law)
        filtered = Gaussian(predicted.at(update.mean[:, None])[:, 0], predicted.root @ update.root)
        cdf = _pit(signals) if pit else None
    error = (error + curvature(prediction, filtered, rows.model.dtype)).nan_to_num(1.0).clamp(0, 1)
    log_likelihood = finite(log_likelihood + (-prediction.invalid).log1p())
    figures = log_likelihood, error, missed, invalid.maximum(prediction.invalid)
    log_likelihood, error, missed, invalid = map(rows.unless_ended, figures)
    return FrameStep(prediction, update, filtered, Increment(log_likelihood, error, missed, invalid, cdf))


def _pit(signals: Signals) -> Tensor | None:
    mean = signals.predicted.mean
    u = paired_points(signals.dim + PIT_PAIRS - 1, signals.dim, mean.device)
    return signals.rows.pit(signals.states(u), mean.new_full((len(mean), len(u)), 1 / len(u)))
