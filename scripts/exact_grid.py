"""Exact posteriors of a scalar autoregression with two unknown scales, on grids. NumPy and SciPy alone.

x_t = decay x_{t-1} + drift e_t, in deviations from a known centre. Scales lie on even grids in their logarithms.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, special

Array = np.ndarray
Filtered = tuple[Array, Array, Array]  # a step's log score, state mean and state variance, each (drifts, noises)


class Exact(NamedTuple):
    log_evidence: Array  # (T,)
    means: Array  # (T, 3) of the drift, the noise and x_t
    sds: Array
    marginals: list[Array]  # the last step's masses along each axis
    edge: float  # the largest share of any step's mass or variance that lies at the ends of an axis


def integrate(axes: list[Array], priors: list[Any], steps: Iterable[Filtered]) -> Exact:
    """An axis of one value is a known scale, and has no prior."""
    log_mass = sum(
        (np.zeros(1) if len(axis) == 1 else prior.logpdf(axis) + np.log(axis * np.log(axis[1] / axis[0]))).reshape(
            shape
        )
        for axis, prior, shape in zip(axes, priors, [(-1, 1), (1, -1)], strict=True)
    )
    rows, edge = [], 0.0
    for score, mean, variance in steps:
        log_mass = log_mass + score
        mass = np.exp(log_mass - (evidence := special.logsumexp(log_mass)))
        cells = (axes[0][:, None], 0.0), (axes[1][None], 0.0), (np.nan_to_num(mean), np.nan_to_num(variance))
        means = [(mass * value).sum() for value, _ in cells]
        shares = [mass * (within + (value - m) ** 2) for (value, within), m in zip(cells, means, strict=True)]
        for share in (mass, *shares):
            ends = [np.take(share, [0, -1], k).sum() for k in (0, 1) if len(axes[k]) > 1]
            edge = max(edge, sum(ends) / max(share.sum(), 1e-300) * (share.sum() > 1e-20 * max(np.square(means[:2]))))
        rows.append((evidence, means, np.sqrt([share.sum() for share in shares])))
    evidences, all_means, sds = map(np.array, zip(*rows, strict=True))
    return Exact(evidences, all_means, sds, [mass.sum(1), mass.sum(0)], edge)


def cdf(axis: Array, mass: Array, values: Array) -> Array:
    """Of a marginal, whose logarithm a spline carries onto a finer grid."""
    fine = np.linspace(*np.log(axis[[0, -1]]), 20_000)
    mass = np.exp(interpolate.Akima1DInterpolator(np.log(axis), np.log(mass + 1e-300))(fine[1:-1]))
    return np.interp(np.log(values), fine[1:-1], (mass.cumsum() - mass / 2) / mass.sum())


def kalman(y: Array, axes: list[Array], decay: float, start: tuple[float, float]) -> Iterator[Filtered]:
    drift, noise = np.meshgrid(*axes, indexing="ij")
    mean, variance = start[0] + 0 * drift, start[1] ** 2 + 0 * drift
    for value in y:
        mean, variance, score = decay * mean, decay**2 * variance + drift**2, 0 * drift
        if not np.isnan(value):
            total = variance + noise**2
            score = -(np.log(2 * np.pi * total) + (value - mean) ** 2 / total) / 2
            mean, variance = (noise**2 * mean + variance * value) / total, variance * noise**2 / total
        yield score, mean, variance


def cells(low: float, high: float, width: float, reach: float) -> Array:
    """Edges that are `width` apart from `low` to `high`, and then ever wider out to `reach` beyond them."""
    core = np.linspace(low, high, int((high - low) / width) + 2)
    tail = np.cumsum(width * 1.07 ** np.arange(1, 2 + np.log(1 + 0.07 * reach / width) / np.log(1.07)))
    return np.r_[low - tail[::-1], core, high + tail]


def point_mass(
    y: Array,
    axes: list[Array],
    decay: float,
    start: tuple[float, float],
    edges: Array,
    log_likelihood: Callable[[float, Array, Array], Array],
) -> Iterator[Filtered]:
    """`log_likelihood(y_t, x, noise)` broadcasts. Each cell's mass moves as a whole from its midpoint."""
    x, drifts = (edges[1:] + edges[:-1]) / 2, axes[0][:, None, None]

    def moved(centres: Array, sds: Array) -> Array:
        u = (edges - centres) / sds
        right = u > 0
        return np.diff(special.ndtr(-abs(u)) * (1 - 2 * right)) + np.diff(right)  # each tail keeps its digits

    kernels = moved(decay * x[:, None], drifts)
    mass = moved(np.full(1, decay * start[0]), np.hypot(decay * start[1], drifts)) + np.zeros((len(axes[1]), 1))
    for value in y:
        peak = 0.0
        if not np.isnan(value):
            terms = log_likelihood(value, x, axes[1][:, None])
            mass = mass * np.exp(terms - (peak := terms.max())) + 1e-300
        total = mass.sum(-1)
        mass = mass / total[..., None]
        mean = mass @ x
        yield np.log(total) + peak, mean, (mass * (x - mean[..., None]) ** 2).sum(-1)
        mass = mass @ kernels
