"""The law of the next observation given the steps before it, whatever the filter.

Draws of (theta, x_{t-1}) from the last posterior go through the transition, with quasi-random noise. The law of y_t is
the mixture of the observation's laws at these N points. Its moments follow from theirs, by the law of total variance,
and its quantiles from one draw of each.

A PIT that a filter cannot give, as for counts or any law without a CDF, is the rank of y_t among those draws:

    (the draws below y_t + V (1 + the draws equal to y_t)) / (N + 1),       V uniform.

Under the model it is uniform, also for counts, for which this is the randomised PIT.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Normal, TransformedDistribution

from ..models.calling.bound import finite
from ..models.datum import Datum
from ..models.distributions import laws, noise
from ..models.distributions.named import Part
from ..models.distributions.supports import bounds, declared
from ..numerics.points import SOBOL_BLOCK, FixedUniforms, Uniforms
from ..numerics.weights import log_mean
from .parameters.estimates import LEVELS
from .recursion import Recursion
from .states.particles.loop import particle_cost
from .states.problem import Problem
from .states.vector import Move

DRAWS, PANEL_DRAWS = 1024, 512  # they place a 5% quantile to about a twentieth of an sd, and to a twelfth
# A moment is left empty if its standard error is above this share of the sd that the band implies. So it is for one
# that does not exist, since a few far draws then hold it.
ROUGHEST = 0.2
BAND_SDS = 3.29  # the width of a normal law's 90% band
UNDEFINED_SHARE = 0.01  # of the draws, above which there is no prediction


class Prediction(NamedTuple):
    """For each cell of a step. A figure that does not exist is NaN, and so is the PIT of a missing cell."""

    mean: list[float]
    sd: list[float]
    low: list[float]
    high: list[float]
    pit: list[float]

    def completed(self, pit: list[float]) -> list[float]:
        """A filter's own `pit`, which is the more accurate, with this one in the cells that it lacks."""
        return [other if math.isnan(own) else own for own, other in zip(pit, self.pit, strict=True)]


def predict(problem: Problem, before: Recursion | None) -> Prediction:
    """For the step after `before`, or for the first."""
    model, t = problem.model, 1 if before is None else before.t + 1
    figures, members = [], list[int]()
    for own, datum, law, shocks, heavy in _laws(problem, before, t):
        figures.append(_figures(datum, law, shocks, heavy).unflatten(1, (len(own), -1)))
        members += own
    found = torch.cat(figures, 1)
    if members != sorted(members):
        found = found[:, torch.tensor(members, device=model.device).argsort()]
    return Prediction(*found.flatten(1).tolist())


def log_score(problem: Problem, before: Recursion | None) -> float:
    """log p(y_t | y_1..y_{t-1}) of one series by the same mixture, whose tails are lighter than the true ones."""
    ((_, datum, law, shocks, _),) = _laws(problem, before, 1 if before is None else before.t + 1)
    terms = laws.score(law, datum.y.expand(len(shocks), -1), datum.present).double()
    return float(log_mean(finite(terms)))


def _laws(problem: Problem, before: Recursion | None, t: int) -> Iterator[tuple[list[int], Datum, Any, Tensor, Tensor]]:
    """The observation's law at N points of each series, for the series that share a call of the model.

    Yields:
        Those series, their step with N rows for each, the law, standard normal noise (N, n) for drawing from it, and
        what `heavy_tails` says of the transition.
    """
    model, pool, dim = problem.model, problem.pool, problem.model.state_dim
    count, width = DRAWS if pool is None else PANEL_DRAWS, model.noise_width(1)
    fixed = FixedUniforms(count, model.device)
    shocks = torch.special.ndtri(fixed.take(width + model.observation_dim)).to(model.dtype)
    if before is None:
        theta, x = model.parameters.sample(count), None
    else:  # the fixed points would repeat their coordinates for more than a few states
        few = pool is None and 4 * dim + model.observation_dim < SOBOL_BLOCK
        theta, x = before.ensemble(problem, fixed if few else Uniforms(count, model.device))
    if pool is None:
        parts, places = [([0], problem.data[t - 1])], {0: 0}
    else:
        blocks = pool.blocks(problem.rows(32 * count * particle_cost(model)))
        going = [(own, block) for block in blocks if (own := pool.members(block, t))]
        parts = [(own, pool.data(block, count)[t - 1].select(slice(len(own) * count))) for own, block in going]
        places = {k: place for place, k in enumerate(k for k, rows in enumerate(pool.series) if len(rows) >= t - 1)}
    for own, datum in parts:
        p = model.parameters.view(theta.repeat(len(own), 1))
        if x is None:
            start = laws.draw(model.flat.initial(p), len(own) * count).to(model.dtype)
        else:
            start = x if pool is None else torch.cat([x[:, places[k] * dim : (places[k] + 1) * dim] for k in own])
        law = model.flat.transition(model.with_valid_categories(start), p, datum.step)
        moved = Move(law, dim)(shocks[:, :width].repeat(len(own), 1))
        seen = model.flat.observation(model.with_valid_categories(moved), p, datum.step)
        yield own, datum, seen, shocks[:, width:], heavy_tails(law, moved)


def heavy_tails(law: Any, x: Tensor) -> Tensor:
    """(2, N): whether a law states that it has no mean, and no variance, at each of the points `x`."""
    found = torch.zeros(2, len(x), dtype=torch.bool, device=x.device)

    def stated(part: Part) -> Tensor:
        if not (noise.is_gaussian(part.law) or part.categories) and (moments := laws.moments(_unshifted(part.law))):
            lacking = [~moment.expand(len(x), -1).isfinite().all(1) for moment in map(torch.atleast_2d, moments)]
            found.logical_or_(torch.stack(lacking))
        return x[:, part.columns]

    if type(law) is not Normal:
        noise.assemble(law, len(x), x.shape[1], stated)
    return found


def _unshifted(law: Any) -> Any:
    """The base of a law that is only shifted and scaled. It has the same moments to lack, and torch states them."""
    law = laws.elementwise(law)
    affine = type(law) is TransformedDistribution and all(type(part) is AffineTransform for part in law.transforms)
    return _unshifted(law.base_dist) if affine else law


def by_cell(values: Tensor, count: int) -> Tensor:
    """From (S N, n) to (S n, N) in float64, where each of S series has N = `count` rows."""
    return values.double().unflatten(0, (-1, count)).mT.flatten(0, 1)


def _figures(datum: Datum, law: Any, shocks: Tensor, heavy: Tensor) -> Tensor:
    """The fields of `Prediction`, (5, S n), from the law at N rows of each of S series."""
    (count, cells), rows = shocks.shape, heavy.shape[1]
    draws = by_cell(Move(law, cells)(shocks.repeat(rows // count, 1)), count)
    total = (~draws.isnan()).sum(1, keepdim=True)
    low, high = draws.sort(1).values.gather(1, (total * _levels(draws)).long()).T  # NaN sorts last
    y = by_cell(datum.y.expand(rows, cells), count)[:, :1]
    ranks = (draws < y).sum(1) + torch.rand_like(low) * (1 + (draws == y).sum(1))
    pit = (ranks / (total[:, 0] + 1)).masked_fill_(y[:, 0].isnan(), math.nan)
    found = torch.cat([mixture_moments(law, draws, low, high, heavy), torch.stack([low, high, pit])])
    return found.masked_fill_(total[:, 0] < (1 - UNDEFINED_SHARE) * count, math.nan)


def mixture_moments(law: Any, draws: Tensor, low: Tensor, high: Tensor, heavy: Tensor) -> Tensor:
    """The mean and the sd, (2, S n), of each cell under the mixture of its N laws. NaN where one does not exist.

    Args:
        law: The observation's law at N rows of each of S series.
        draws: (S n, N) one draw at each row, as `by_cell` arranges them.
        low: (S n,) their 5% quantile.
        high: Their 95% quantile.
        heavy: What `heavy_tails` says of the transitions that led to the rows.
    """
    count, rows, defined = draws.shape[1], heavy.shape[1], ~draws.isnan()
    cells, total = draws.numel() // rows, defined.sum(1, keepdim=True)
    stated = [by_cell(moment.expand(rows, cells), count) for moment in laws.moments(law) or ()]
    means, variances = stated or (draws, torch.zeros_like(draws))
    mean = means.where(defined, 0.0).sum(1, keepdim=True) / total
    gaps = (means - mean).where(defined, 0.0).square_()
    squares = gaps + variances.where(defined, 0.0)
    variance = squares.sum(1) / total[:, 0]
    unit = torch.where(high > low, (high - low) / BAND_SDS, math.inf)  # a rare count has a band of no width
    errors = torch.stack([gaps.sum(1).sqrt() / unit, squares.norm(dim=1) / (2 * variance + 1e-300)]) / count
    moments = torch.stack([mean[:, 0], variance.sqrt()])
    exists = moments.isfinite() & ((errors <= ROUGHEST) | (high == low))
    inner = laws.elementwise(law)
    unbounded = any(end is None for end in bounds(declared(inner)))
    if unbounded and not getattr(inner, "has_enumerate_support", False):  # else it has moments, whatever the state has
        heavy = heavy if stated else heavy | heavy_tails(law, draws.new_empty(rows, cells))
        exists &= ~heavy.view(2, -1, count).any(2).repeat_interleave(cells, 1)
    return moments.where(exists.cumprod(0).bool(), math.nan)


def _levels(like: Tensor) -> Tensor:
    """`LEVELS`, made without a copy from the host."""
    return torch.linspace(*LEVELS, 2, dtype=like.dtype, device=like.device)
