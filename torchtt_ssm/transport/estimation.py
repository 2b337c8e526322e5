"""A squared train from weighted draws, whose density is not known.

A train has too many coefficients to be fitted to a few thousand draws directly. So a smooth law with few coefficients
is fitted first, by maximum likelihood: a triangular map that straightens the draws, and behind it a mixture of
Gaussians. The map's degree and the mixture's size are those that score best on draws kept aside for validation. That
law has a known density, which cross approximation turns into a train behind the same map.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..tt.bases import Hermite, Lagrange
from ..tt.domains import Algebraic, Gaussian
from . import conditional, mixture_fitting
from .composition import Composition
from .density import Density
from .descent import Sample
from .fitting import STRETCH, Attempt, fit_in_turn
from .mixture import Mixture
from .preconditioners import Linear, Preconditioner

VALIDATION_SHARE = 0.2
SIZES = (2, 3, 5, 8, 12)  # of the mixtures that are tried beside one Gaussian
DRAWS_PER_COEFFICIENT = 4  # effective ones; a richer map or mixture is not tried
EM_STEPS = 50
TARGET_ESS = 0.99  # of the train as a proposal for the smooth law
FINE_COORDINATES = 8  # up to which a basis that resolves narrow, separated modes is affordable


class _Smooth(NamedTuple):
    """The law of x = map.color(v), for v drawn from `mixture`."""

    map: Preconditioner
    mixture: Mixture

    def score(self, sample: Sample) -> float:
        """The mean log-density at the draws."""
        v, log_slope = self.map.whiten(sample.x)
        return float((sample.weights @ (self.mixture.log_prob(v) + log_slope.sum(1))).nan_to_num(-torch.inf))


def estimate_density(x: Tensor, log_weights: Tensor) -> Density:
    """The law of draws (N, D) in float64, with finite log weights (N,)."""
    dim, zeros = x.shape[1], torch.zeros_like(log_weights)
    everything, cut = Sample(x, log_weights, zeros), round((1 - VALIDATION_SHARE) * len(x))
    outer, mixture = _select(
        *(Sample(x[rows], log_weights[rows], zeros[rows]) for rows in (slice(cut), slice(cut, None)))
    )
    mixture = _improved(mixture, outer.whiten(x)[0], everything)
    moments = mixture.collapsed()
    attempts = [Attempt([Hermite(size, Gaussian(STRETCH))] * dim, rank) for size, rank in ((16, 12), (32, 24))]
    if dim <= FINE_COORDINATES:
        attempts.append(Attempt([Lagrange(512 if dim <= 2 else 128, Algebraic(2.0))] * dim, 24))
    inner = fit_in_turn(mixture.log_prob, Linear(moments.means[0], moments.roots[0]), attempts, x, TARGET_ESS).density
    return Density(Composition(outer, inner.preconditioner), inner.squared)


def _select(training: Sample, validation: Sample) -> _Smooth:
    """Mixtures are tried behind the linear map too, as a curved one that spans two modes distorts both."""
    dim, affordable = training.x.shape[1], training.effective / DRAWS_PER_COEFFICIENT
    standard = Mixture.standard(dim, training.x)
    degrees = [degree for degree in (1, 2) if dim > 1 and conditional.coefficients(dim, degree) <= affordable]
    curved = [_Smooth(conditional.fit_conditional(training, degree, 0.0, 0)[0], standard) for degree in degrees]
    laws = [_Smooth(Linear.fit(training.x, training.weights), standard)]
    laws += [max(curved, key=lambda law: law.score(validation))] if curved else []
    for outer in [law.map for law in laws]:
        v = outer.whiten(training.x)[0]
        for size in SIZES:
            if size * mixture_fitting.coefficients(dim) <= affordable:
                start = mixture_fitting.kmeans_mixture(v, training.weights, size, training.effective)
                laws.append(_Smooth(outer, _improved(start, v, training)))
    return max(laws, key=lambda law: law.score(validation))


def _improved(mixture: Mixture, v: Tensor, sample: Sample) -> Mixture:
    return mixture_fitting.expectation_maximization(mixture, v, sample.weights, sample.effective, EM_STEPS)
