"""The density of x_t in each new regime, from those that the old regimes lead to."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .....settings import Settings
from ..scalar import effort as efforts
from ..scalar import knots
from ..scalar.belief import Belief
from ..scalar.effort import Effort
from ..scalar.fitting import Fit, fit_graded, where


@dataclass(frozen=True, eq=False)
class Mixture:
    """Of S `parts`, with `log_weights` (S, n) that are normalised."""

    parts: tuple[Belief, ...]
    log_weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return torch.stack([part.log_density(x) for part in self.parts]).add_(self.log_weights[:, None]).logsumexp(0)

    def select(self, rows: Tensor) -> "Mixture":
        return Mixture(tuple(part.select(rows) for part in self.parts), self.log_weights[:, rows])


def merged(
    mixture: Mixture, relevance: Tensor, effort: Effort, tolerance: float, settings: Settings, dtype: torch.dtype
) -> tuple[Belief, Tensor]:
    """One density for each row, and its error (n,)."""
    (means, variances), weights = torch.stack([part.moments() for part in mixture.parts], 1), mixture.log_weights.exp()
    mean = (weights * means).nansum(0)
    sd = (means - mean).square_().add_(variances).mul_(weights).nansum(0).sqrt_()
    size, limit = effort.even_size(settings), efforts.rough(tolerance)
    fit = Fit.at(mixture, knots.even(*knots.usable(mean, sd, dtype), size), True)
    error = (fit.error + fit.log_total.square()).nan_to_num_(1.0).clamp_max_(1)  # the mixture's integral is one
    for part, weight in zip(mixture.parts, weights, strict=True):
        if part.rows is not None:
            error[part.rows] += efforts.SUSPECT * weight[part.rows]
    leniency = efforts.leniency(relevance, len(relevance))
    if float(relevance @ (error - limit).clamp_min_(0)) <= efforts.overlooked(tolerance):
        return Belief(fit.curve), error
    if not len(index := where(error > limit * leniency)):
        return Belief(fit.curve), error
    target, most = mixture.select(index), effort.graded_size(settings)
    x = torch.cat([part.merged(most).knots for part in target.parts]).sort(0).values[:: len(target.parts)]
    scan = Fit.at(target, knots.increasing(x, dtype)).curve
    found = fit_graded(target, scan, most, efforts.overlooked(tolerance) * leniency[index], dtype)
    redone = Belief.of_graded(found.curve, size, limit / 4, dtype)
    return Belief(fit.curve).updated(index, redone), error.index_copy(0, index, found.error)
