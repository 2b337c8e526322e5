"""A law for the parameters: a mixture of Gaussians, behind an autoregressive map where that helps.

It is fitted to importance-weighted points at which the target's density is known, by the descent of
`transport/descent.py`. Richer laws are tried in turn, for as long as they are expected to do better at fresh points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...transport.composition import Composition
from ...transport.descent import Sample, descend
from ...transport.mixture import Mixture, triangular_root
from ...transport.mixture_fitting import coefficients, kmeans_mixture, match_gaussian
from ...transport.preconditioners import Preconditioner
from .autoregressive import Autoregressive, fit_autoregressive

SIZES = (2, 4, 7, 12)  # of the mixtures that are tried in turn, after one Gaussian
COVERING = 4  # components at most, over the points that a fit leaves out
LEAST_GAIN = 0.8  # a richer law must cut the estimated divergence to this share
FEWEST_EFFECTIVE = 1.0  # points for each coefficient


@dataclass(frozen=True, eq=False)
class Flow:
    """The law of x with x[:, map.order] = map.color(v), for v drawn from `mixture`. Without a map, x is v."""

    mixture: Mixture
    map: Autoregressive | None = None

    @property
    def preconditioner(self) -> Preconditioner:
        """It makes the `ordered` points of this law standard normal."""
        return self.mixture if self.map is None else Composition(self.map, self.mixture)

    def ordered(self, x: Tensor) -> Tensor:
        """Points (N, d) with their coordinates in the sequence in which the map is triangular."""
        return x if self.map is None else x[:, self.map.order]

    def restored(self, x: Tensor) -> Tensor:
        """The inverse of `ordered`."""
        return x if self.map is None else x[:, self.map.order.argsort()]

    def straighten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """v, and log |dv / dx| (N,)."""
        v, log_slopes = (x, x * 0) if self.map is None else self.map.whiten(self.ordered(x))
        return v, log_slopes.sum(1)

    def log_prob(self, x: Tensor) -> Tensor:
        v, log_jacobian = self.straighten(x)
        return self.mixture.log_prob(v) + log_jacobian

    def distance(self, x: Tensor) -> Tensor:
        return self.mixture.distance(self.straighten(x)[0])

    def stratified(self, count: int) -> tuple[Tensor, "Flow"]:
        """Sobol points (count, d), and the law that they follow once each component's share is a whole number."""
        v, mixture = self.mixture.stratified(count)
        return v if self.map is None else self.restored(self.map.color(v)[0]), Flow(mixture, self.map)


def fit_flow(sample: Sample, goal: float, steps: int) -> tuple[Flow, float]:
    """The simplest law within the divergence `goal` of the target, or the best that the points can support.

    Returns it with its divergence, as that is expected at fresh points. Each candidate gets `steps` of descent.
    """
    dim, used = sample.x.shape[1], 0
    mixture, best = _fit_mixture(sample, 1, goal, steps)
    flow = Flow(mixture)
    if best > goal and (found := fit_autoregressive(sample, goal / 2, steps)) and found[1] < LEAST_GAIN * best:
        flow, best, used = Flow(Mixture.standard(dim, sample.x), found[0]), found[1], coefficients(dim)
        v, log_jacobian = flow.straighten(sample.x)
        sample = sample.mapped(v, log_jacobian)
    for size in SIZES:
        if best <= goal or (used + size * coefficients(dim)) * FEWEST_EFFECTIVE > sample.effective:
            break
        mixture, divergence = _fit_mixture(sample, size, goal, steps)
        if (divergence := divergence * sample.inflation(used)) < LEAST_GAIN * best:
            flow, best = Flow(mixture, flow.map), divergence
        elif size > 2:  # two components may see nothing in a shape that four resolve
            break
    return flow, best


def cover(x: Tensor, mass: Tensor, around: Mixture) -> Mixture:
    """A wide mixture over the points that have `mass`. The fewer they are, the more it takes the shape `around`."""
    weights, dim = mass.sqrt() / mass.sqrt().sum(), x.shape[1]
    effective, own = 1 / float(weights @ weights), match_gaussian(x, weights)
    if (size := min(int(effective / (2 * dim + 2)), COVERING)) > 1:
        own = _colored(kmeans_mixture(own.residuals(x)[0].T, weights, size, effective), own)
    borrowed = math.sqrt(dim / (dim + effective)) * around.collapsed().roots.mT.expand_as(own.roots)
    return Mixture(own.log_weights, own.means, triangular_root(torch.cat([own.roots.mT, borrowed], 1)))


def _colored(inner: Mixture, outer: Mixture) -> Mixture:
    """From the standard coordinates of the Gaussian `outer`."""
    return Mixture(inner.log_weights, outer.means + inner.means @ outer.roots[0].T, outer.roots @ inner.roots)


def _fit_mixture(sample: Sample, size: int, goal: float, steps: int) -> tuple[Mixture, float]:
    outer, dim = match_gaussian(sample.x, sample.weights), sample.x.shape[1]
    u = outer.residuals(sample.x)[0].T
    start = kmeans_mixture(u, sample.weights, size, sample.effective) if size > 1 else Mixture.standard(dim, u)
    changes = _Changes(start, u)
    sample = sample.mapped(u, -outer.roots[0].diagonal().log().sum())
    vector, loss = descend(sample, changes.evaluate, size * (1 + dim + dim * dim), goal / 2, steps)
    return _colored(changes.result(vector), outer), loss * sample.inflation(size * coefficients(dim))


class _Changes:
    """Changes to a mixture, measured in each component's own coordinates."""

    def __init__(self, start: Mixture, u: Tensor) -> None:
        self.start, self.base = start, start.residuals(u)
        self.offset = start.log_terms(self.base[..., :1] * 0)
        self.scaling = (start.log_weights.exp() + 0.02).rsqrt()[:, None]  # evens out the components' curvature

    def _unpack(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Log weights (K, 1), and the shifts (K, d, 1) and lower-triangular factors (K, d, d) of the residuals."""
        size, dim = self.start.means.shape
        log_weights, shifts, factors = (vector.view(size, -1) * self.scaling).split([1, dim, dim * dim], 1)
        factors = factors.view(size, dim, dim)
        diagonal = (factors.diagonal(dim1=1, dim2=2) * math.sqrt(0.5)).exp()
        return log_weights, shifts[..., None], factors.tril(-1) + torch.diag_embed(diagonal)

    def evaluate(self, vector: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        log_weights, shifts, factors = self._unpack(vector)
        raised = self.start.log_weights[:, None] + log_weights
        log_weights = log_weights - raised.logsumexp(0)
        diagonal, residuals = factors.diagonal(dim1=1, dim2=2), torch.baddbmm(shifts, factors, self.base)
        terms = self.offset + (log_weights + diagonal.log().sum(1, keepdim=True)) - 0.5 * residuals.square().sum(1)
        peak = terms.amax(0)
        shares = (terms - peak).clamp_min_(-80).exp_()
        total = shares.sum(0)

        def backward(cotangent: Tensor) -> Tensor:
            pull = shares * (cotangent / total)
            pulled, mass = residuals * pull[:, None], pull.sum(1, keepdim=True)
            of_factors = -pulled @ self.base.mT
            of_diagonal = (of_factors.diagonal(dim1=1, dim2=2) * diagonal + mass) * math.sqrt(0.5)
            of_factors = of_factors.tril(-1) + torch.diag_embed(of_diagonal)
            of_weights = mass - raised.softmax(0) * cotangent.sum()
            return (torch.cat([of_weights, -pulled.sum(2), of_factors.flatten(1)], 1) * self.scaling).flatten()

        return total.log() + peak, backward

    def result(self, vector: Tensor) -> Mixture:
        log_weights, shifts, factors = self._unpack(vector)
        roots = torch.linalg.solve_triangular(factors, self.start.roots, upper=False, left=False)
        means = self.start.means - (roots @ shifts)[..., 0]
        return Mixture((self.start.log_weights + log_weights[:, 0]).log_softmax(0), means, roots)
