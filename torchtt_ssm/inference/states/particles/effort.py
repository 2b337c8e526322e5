"""How many particles a pass gets: its variance is measured, and falls in proportion to their number.

The variance comes from the scatter of independent filters at the same row. Their own weights would show too little of
it, since resampling leaves particles that share their past.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.calling.bound import finite
from ....numerics.weights import log_mean
from ..problem import Problem
from ..protocol import squared_unit
from .guides import Guide
from .loop import UNTWISTED, Pass, Population, Steps, particle_cost, run
from .moving import counted, normalised

LINES = 4  # of each filter, for the guide
GROWTH = 4.0  # of the particles, from one pass to the next; a large variance does not yet fall in proportion
LEAD = 0.5  # a hard step needs particles that are near it already, so the one before gets this share of its count
HARDEST = 16  # times the usual count, at most
PASSES = 4  # at most, in one search for the particles and the guide


class Effort(NamedTuple):
    """What a pass is given, and what the last one has measured."""

    guide: Guide
    particles: int  # K, of each filter, on average over the steps
    variance: float = math.inf  # of the mean of a row's filters, relative to its square
    needs: tuple[float, ...] = ()  # for the steps from 0 on, the root of the variance of one particle's weight

    def counts(self, first: int, steps: int) -> list[int]:
        """For `steps` steps from `first` on. A sum of v_t / K_t is least, for its cost, at K_t in proportion to the
        root of v_t. Within a factor of two steps get the same number, since every change forces a resampling.
        """
        if self.particles == 1 or first >= len(self.needs) or not (usual := sum(self.needs) / len(self.needs)):
            return [self.particles] * steps
        shares = [need / usual for need in self.needs[first : first + steps]]
        shares += [1.0] * (steps - len(shares))
        for k in reversed(range(steps - 1)):
            shares[k] = max(shares[k], LEAD * shares[k + 1])
        return [math.ceil(self.particles * 2.0 ** round(math.log2(min(max(share, 0.5), HARDEST)))) for share in shares]


def scatter(log_likelihoods: Tensor) -> Tensor:
    """(n,) from zero to one: about the relative variance of the mean of independent likelihoods (n, R)."""
    copies = log_likelihoods.shape[1]
    return (normalised(log_likelihoods).square().sum(1) * copies - 1).clamp_min(0) / max(copies - 1, 1)


def evidence_variance(log_weights: Tensor, noise: Tensor, missed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The variance (n,) of the log of the mean weight of R filters, and the means of `noise` and `missed`.

    The variance is that of the filters' scatter. A few filters can agree by chance, so it is at least what their own
    weights show. A filter that misses mass has too low a weight, so it counts by the weight that it would have had.

    Args:
        log_weights: (n, R), as are the others.
        noise: The variance of a filter's log-likelihood, as far as its own weights show it.
        missed: The nats by which that likelihood may be too low.
    """
    noise = (normalised(log_weights) * noise).sum(1)
    missed = log_mean((log_weights + missed).where(missed < math.inf, missed)) - log_mean(log_weights)
    missed = missed.nan_to_num(0.0, math.inf)
    between = -(1 - scatter(log_weights)).clamp_min(1e-16).log()
    variance = between.maximum((noise.expm1() / log_weights.shape[1]).log1p()) + missed.square()
    return variance.where(log_weights.isfinite().any(1), math.inf), noise, missed


def mixed_moments(means: Tensor, variances: Tensor, shares: Tensor, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """The mean and the variance (n, ..., m) of a mixture of R filters' laws (n, R, ..., m), with these `shares`.

    Also the squared standard errors (n, ..., 2 m) that the filters' scatter shows: of the means in sds, and of the sds
    relative to themselves. `dtype` is that of the states.
    """
    mean, copies = (shares * means).sum(1, keepdim=True), means.shape[1]
    squares = variances + (means - mean).square()
    variance = (shares * squares).sum(1, keepdim=True)
    unit = squared_unit(mean, variance, dtype)
    terms = torch.cat([(means - mean) / unit.sqrt(), (squares - variance) / (2 * unit)], -1) * shares
    return mean[:, 0], variance[:, 0], terms.square().sum(1) * (copies / max(copies - 1, 1))


def relative_variance(log_likelihoods: Tensor, weights: Tensor) -> float:
    """Averaged over the rows. It is unbiased for two filters, whose product estimates the likelihood's square.

    It is infinite if no particle is left.
    """
    found, alive = torch.stack([weights @ scatter(log_likelihoods), log_likelihoods.isfinite().any().double()]).tolist()
    return found / max(1 - found, 1e-3) if alive else math.inf


def row_weights(population: Population, relevance: Tensor, shared: bool) -> Tensor:
    """The rows' relevance times their likelihood."""
    if not shared:  # the likelihoods of different series say nothing of their rows' worth
        return relevance
    return counted(finite(relevance.log() + population.log_likelihoods.logsumexp(1)))


def attempt(
    problem: Problem,
    theta: Tensor,
    start: Population,
    steps: Steps,
    effort: Effort,
    relevance: Tensor,
    keep: int = -1,
    constant: float = UNTWISTED,
) -> tuple[Pass, Effort]:
    """One pass, with the guide that it teaches, and the variance of the likelihood of all steps so far."""
    guide, shared, first = effort.guide, problem.data[0].shared, start.t + 1
    room = problem.rows(4 * start.log_weights.shape[1] * particle_cost(problem.model, len(start.cloud.linear)))
    counts = [min(count, max(room, effort.particles)) for count in effort.counts(first, len(steps))]  # of a hard step
    found = run(problem, theta, start, steps, guide.twists, counts, LINES, keep, guide.watch, constant=constant)
    weights = row_weights(found.last, relevance, shared)
    variance, added = relative_variance(found.last.log_likelihoods, weights), weights @ found.variances.mean(1)
    needs = [math.sqrt(max(share, 0.0) * count) for share, count in zip(added.tolist(), counts, strict=True)]
    guide = guide.learned(problem.model, found, weights if shared else None)
    return found, effort._replace(guide=guide, variance=variance, needs=(*effort.needs[:first], *needs))


def count_for(effort: Effort, allowed: float, fewest: int, most: int) -> int:
    """The particles that would bring the measured variance to `allowed`, as far as one measurement can say."""
    factor = min(max(effort.variance / allowed, 1 / GROWTH), GROWTH)
    return max(min(math.ceil(effort.particles * factor), most), fewest)
