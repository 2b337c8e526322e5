"""From the independent filters of each series to its figures, and to their measured error.

A series has R filters, each at its own draw of the parameters. With Z_r(t) for the likelihood of steps 1..t by filter
r, the evidence is the mean of the Z_r(t). The filtering law at t mixes those of the filters in proportion to Z_r(t),
and the smoothing law mixes theirs in proportion to Z_r(T).

A series' error stands for the largest standard error among its figures, in nats for the evidence and in sds for the
states. It is the largest of:

    the evidence's       from the scatter of the Z_r(T), but at least what the weights within the filters show
    the worst step's     of the filtering law, from the weights and the scatter of the particles within the filters
    any coordinate's     from the scatter of the filters' means and sds, on average over the steps, as one step alone
                         would give too few degrees of freedom
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.calling.bound import BoundModel
from ..states.particles.effort import evidence_variance, mixed_moments
from ..states.particles.moving import ancestors, normalised, pick

WORST_STEP = 2.2  # the variance of a figure at a series' worst step, over its mean over the steps
STARTS = 256  # draws of the parameters and the last state that each series keeps, for its forecasts


class Filters(NamedTuple):
    """R independent filters of each of n series, over T steps. Figures are in float64.

    Moments are the means and the variances of w values: the coordinates, and the indicators of the discrete ones.
    """

    log_likelihoods: Tensor  # (n, R, T), of the steps up to each
    filtered: Tensor  # (n, R, T, 2, w)
    smoothed: Tensor  # (n, R, T, 2, w)
    starts: Tensor  # (n, R, J, D + m), equally weighted draws of the parameters and of the series' last state
    squares: Tensor  # (n, R, T), the variance of a filtered mean that the filter shows, in its law's variances
    noise: Tensor  # (n, R), the variance of the whole log-likelihood that the filter shows
    missed: Tensor  # (n, R), the nats by which it may be too low without that variance showing it

    def rows(self, rows: Tensor) -> "Filters":
        return Filters(*(part[rows] for part in self))

    @classmethod
    def join(cls, parts: Sequence["Filters"], axis: int = 0) -> "Filters":
        return cls(*(torch.cat(fields, axis) for fields in zip(*parts, strict=True)))

    def pooled(self, groups: int, dtype: torch.dtype, work: Sequence[float] | None = None) -> "Filters":
        """As fewer and larger filters, of which the g-th mixes filters g, g + `groups`, and so on.

        Those of a group count by the `work` that each has had, or equally. `dtype` is that of the states.
        """
        parts = Filters(*(part.unflatten(1, (-1, groups)) for part in self))  # with the axes (n, k, groups)
        work = work or [1.0] * parts.noise.shape[1]
        log_weights = parts.log_likelihoods + (parts.noise.new_tensor(work) / sum(work)).log()[:, None, None]
        shares = normalised(log_weights.transpose(1, 3)).transpose(1, 3)
        final, draws = shares[..., -1], parts.starts.shape[3]
        laws = [
            torch.stack(mixed_moments(law[..., 0, :], law[..., 1, :], weights[..., None], dtype)[:2], 3)
            for law, weights in ((parts.filtered, shares), (parts.smoothed, final[..., None]))
        ]
        chosen = ancestors(final.mT.flatten(0, 1).repeat_interleave(draws, 1) / draws, -(-STARTS // groups))
        starts = pick(parts.starts.transpose(1, 2).flatten(2, 3).flatten(0, 1), chosen).unflatten(0, (-1, groups))
        squares, noise = (shares.square() * parts.squares).sum(1), (final.square() * parts.noise.expm1()).sum(1).log1p()
        return Filters(log_weights.logsumexp(1), laws[0], laws[1], starts, squares, noise, parts.missed.amax(1))

    def error(self, lengths: Tensor, dtype: torch.dtype) -> Tensor:
        """(n,) for series of these `lengths`. It is infinite for one that the model cannot explain."""
        own = torch.arange(self.squares.shape[2], device=lengths.device) < lengths[:, None]
        shares = normalised(self.log_likelihoods.mT).mT
        variances = [evidence_variance(self.log_likelihoods[..., -1], self.noise, self.missed)[0]]
        variances.append((shares.square() * self.squares).sum(1).where(own, 0.0).amax(1))
        for law, weights in ((self.filtered, shares), (self.smoothed, shares[..., -1:])):
            errors = mixed_moments(law[..., 0, :], law[..., 1, :], weights[..., None], dtype)[2]
            variances.append(WORST_STEP * errors.where(own[..., None], 0.0).sum(1).amax(1) / lengths)
        return torch.stack(variances).amax(0).sqrt().nan_to_num(math.inf, math.inf)


def moments(model: BoundModel, x: Tensor, weights: Tensor | None = None) -> Tensor:
    """(..., 2, w) for states (..., K, m) and weights (..., K) that sum to one, or are equal."""
    x = torch.cat([x.double(), model.indicators(x)], -1) if model.probability_names else x.double()
    x = x.nan_to_num(0.0, 0.0, 0.0)  # a state without weight may be anything
    weights = x.new_full((1, x.shape[-2]), 1 / x.shape[-2]) if weights is None else weights[..., None, :]
    mean = weights @ x
    return torch.cat([mean, weights @ x.sub_(mean).square_().clamp_max_(1e300)], -2)


def starts_of(theta: Tensor, last: Tensor) -> Tensor:
    """`Filters.starts`, from theta (n, R, D) and the last states (n, R, J, m)."""
    return torch.cat([theta[:, :, None].expand(-1, -1, last.shape[2], -1), last], 3)
