"""One step of the Gaussian frame, which is assumed-density filtering."""

from typing import NamedTuple

import torch
from torch import Tensor

from .....models.calling.bound import finite
from ...protocol import Increment
from ...vector import Rows
from ..algebra import Gaussian, identity, paired_points
from .modes import other_share
from .observation import fit
from .prediction import Form, Prediction, curvature, predict
from .signals import Signals, find_signals

PIT_PAIRS = 32
MODE_WEIGHT = 10.0  # a far mode moves the moments much more than its mass suggests


class Update(NamedTuple):
    """What an observation says of r signals, which the prediction makes standard normal. Without one, r is zero."""

    basis: Tensor  # (n, m, r), orthonormal in the whitened prediction
    law: Gaussian  # of the signals, given the observation

    def filtered(self, predicted: Gaussian) -> Gaussian:
        reach, (mean, root) = predicted.root @ self.basis, self.law
        moved = predicted.mean + (reach @ mean[..., None])[..., 0]
        return Gaussian(moved, torch.baddbmm(predicted.root, reach @ (root - identity(root)), self.basis.mT))


class FrameStep(NamedTuple):
    prediction: Prediction
    update: Update
    filtered: Gaussian
    increment: Increment


def frame_step(rows: Rows, previous: Gaussian | None, form: Form, relevance: Tensor, pit: bool = False) -> FrameStep:
    """From the law of x_{t-1}, or from None to that of x_0."""
    prediction = predict(rows, previous, form)
    filtered = predicted = prediction.law
    update = Update(predicted.root[..., :0], Gaussian(predicted.mean[:, :0], predicted.root[:, :0, :0]))
    log_likelihood = error = missed = invalid = torch.zeros_like(relevance)
    cdf, ess, own_error = None, error + 1, error
    if rows.datum is not None and not rows.datum.empty:
        signals = find_signals(rows, predicted, relevance)
        law, log_likelihood, own_error, missed, invalid, ess = fit(signals, relevance)
        error = own_error
        if pit:  # a step that is reported; a replay repeats steps that have passed this search
            share = other_share(signals, law, relevance)
            error, missed = error.maximum(MODE_WEIGHT * share), missed.maximum(share)
        seen = ~rows.datum.y.isnan().all(-1)
        basis = identity(predicted.root).expand_as(predicted.root) if signals.basis is None else signals.basis
        log_likelihood, update = log_likelihood.masked_fill(~seen, 0.0), Update(basis, law)
        filtered = update.filtered(predicted)
        cdf = _pit(signals) if pit else None
    bent = curvature(prediction, filtered, rows.model.dtype).nan_to_num(1.0).clamp(0, 1)
    error, overlap = (error + bent).nan_to_num(1.0).clamp(0, 1), 1 - bent / 2
    # The prediction's residual acts as a shift, whose ESS is the eighth power of its Bhattacharyya coefficient.
    closeness = torch.stack([ess * overlap**8, 1 - (1 - own_error / 2) * overlap])
    log_likelihood = finite(log_likelihood + (-prediction.invalid).log1p())
    figures = log_likelihood, error, missed, invalid.maximum(prediction.invalid)
    log_likelihood, error, missed, invalid = map(rows.unless_ended, figures)
    return FrameStep(
        prediction, update, filtered, Increment(log_likelihood, error, missed, invalid, cdf, fit=closeness)
    )


def _pit(signals: Signals) -> Tensor | None:
    mean = signals.reach.mean
    u = paired_points(signals.dim + PIT_PAIRS - 1, signals.dim, mean.device)
    return signals.rows.pit(signals.states(u), mean.new_full((len(mean), len(u)), 1 / len(u)))
