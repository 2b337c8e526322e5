"""Fitting a `Density` to an unnormalised log-density."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..tt.approximation import approximate
from ..tt.bases import Basis, Hermite, Lagrange
from ..tt.domains import Algebraic, Gaussian
from . import weights
from .density import Density, Layer
from .points import Uniforms, normal_points
from .preconditioners import Conditional, Linear, Preconditioner, best_fit
from .squared import DEFENSIVE, SquaredTrain

LogDensity = Callable[[Tensor], Tensor]
"""Maps points (N, D) to log-densities (N,), which may be -inf but not NaN."""

STRETCH = 0.25
LOST_MASS = 0.01
TEST_POINTS = 2048


class Fit(NamedTuple):
    density: Density
    log_normalizer: float
    ess: float  # of the density as a proposal for its target


def spread(preconditioner: Preconditioner, count: int, dim: int, like: Tensor, width: float) -> tuple[Tensor, Tensor]:
    """Fixed points (count, dim) that follow the preconditioner, widened and with longer tails, and their density.

    A quarter of a conditional map's points follow its linear part, and find the ends of a ridge that it misses.
    """
    domain = Gaussian(0.45 / math.sqrt(dim))
    parts = [(preconditioner, count, width)]
    if isinstance(preconditioner, Conditional):
        parts = [(preconditioner, count - count // 4, width), (preconditioner.linear, count // 4, 1.25 * width)]
    x = torch.cat([m.color(s * domain.expand(normal_points(n, dim, like.dtype, like.device)))[0] for m, n, s in parts])
    terms = []
    for part, size, scale in parts:
        u, log_slope = part.whiten(x)
        terms.append((domain.log_weight(u / scale) + log_slope).sum(1) + math.log(size / count / scale**dim))
    return x, torch.stack(terms).logsumexp(0)


def home_in(log_density: LogDensity, start: Linear | Conditional, count: int, rounds: int = 60) -> Linear | Conditional:
    """Move `start` onto a target by tempered importance sampling, until it needs no tempering and stops gaining."""
    mean = (start.linear if isinstance(start, Conditional) else start).mean
    current, before, first = start, 0.0, None
    for _ in range(rounds):
        x, log_proposal = spread(current, count, len(mean), mean, 1.1)
        log_weights = log_density(x) - log_proposal
        first = first or (x, log_weights)
        exponent = weights.temper(log_weights, 0.1)
        power, ess = torch.stack([exponent, weights.ess(log_weights)]).tolist()
        if not ess:
            raise ValueError("the density is zero at every point tried; start nearer to its mass")
        current = (best_fit if power > 0.1 else Linear.fit)(x, (exponent * log_weights).softmax(0))
        if power == 1 and (ess > 0.55 or abs(ess - before) < 0.08 * ess):
            break
        before = ess
    assert first is not None
    # Closing in on the sharpest mode must not lose the mass that the first points saw elsewhere.
    far = current.whiten(first[0])[0].norm(dim=1) > math.sqrt(len(mean)) + 4
    near = current.whiten(x)[0].norm(dim=1) <= math.sqrt(len(mean)) + 4
    both = torch.cat([first[1].masked_fill(~far, -math.inf), log_weights.masked_fill(~near, -math.inf)]).softmax(0)
    return best_fit(torch.cat([first[0], x]), both) if bool(both[:count].sum() > LOST_MASS) else current


def fit_train(
    log_density: LogDensity,
    preconditioner: Preconditioner,
    bases: Sequence[Basis],
    like: Tensor,
    *,
    rank: int,
    tolerance: float,
    sweeps: int,
    start: Density | None = None,
    defensive: float = DEFENSIVE,
) -> Density:
    """One squared train behind a given preconditioner."""

    def half_log_ratio(u: Tensor) -> Tensor:
        x, log_slope = preconditioner.color(u)
        reference = sum(basis.domain.log_weight(column) for basis, column in zip(bases, u.unbind(1), strict=True))
        return (log_density(x) - log_slope.sum(1) - reference).nan_to_num(-math.inf, -math.inf, -math.inf) / 2

    warm = None if start is None else start.squared.train
    train, _, _ = approximate(
        half_log_ratio, bases, like, rank=rank, tolerance=tolerance, sweeps=sweeps, start=warm, log=True
    )
    return Density(preconditioner, SquaredTrain.normalize(train, defensive))


def assess(log_density: LogDensity, density: Density) -> Fit:
    """Judge a density by importance sampling from it."""
    uniform = Uniforms(TEST_POINTS, density.like.device).take(density.squared.train.dim)
    x, log_proposal = density.inverse(uniform)
    log_weights = log_density(x) - log_proposal.sum(1)
    return Fit(density, *torch.stack([weights.log_mean(log_weights), weights.ess(log_weights)]).tolist())


def fit_density(log_density: LogDensity, start: Linear | Conditional, target_ess: float, rank: int = 32) -> Fit:
    """Refine the preconditioner, the basis and the number of layers until the ESS is reached. Returns the best."""
    mean = (start.linear if isinstance(start, Conditional) else start).mean
    dim, tolerance = len(mean), math.sqrt(1 - target_ess) / 8
    preconditioner: Preconditioner = home_in(log_density, start, 1024 * min(2 * dim, 16))
    small, large = {1: (48, 96), 2: (24, 48), 3: (16, 32)}.get(dim, (8, 14))
    ladder: list[tuple[Basis, bool]] = [(Hermite(size, Gaussian(STRETCH)), False) for size in (small, large)]
    if dim <= 3:  # for narrow, separated modes
        ladder.append((Lagrange({1: 1024, 2: 192, 3: 96}[dim], Algebraic(2.0)), False))
    ladder += [(Hermite(size), True) for size in (small, large)]
    best: Fit | None = None
    for basis, layered in ladder:
        if layered and best is not None:
            preconditioner = Layer(best.density)
        bases = [basis] * dim
        # The defensive term follows the tolerance, so that a tail which the train misses keeps its weights bounded.
        density = fit_train(
            log_density, preconditioner, bases, mean, rank=rank, tolerance=tolerance, sweeps=3, defensive=tolerance**2
        )
        fit = assess(log_density, density)
        if best is None or fit.ess > best.ess:
            best = fit
        if best.ess >= target_ess:
            break
    assert best is not None
    return best
