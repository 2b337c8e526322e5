"""Fitting a mixture of Gaussians to weighted points: by their moments, or by expectation maximisation (EM)."""

import torch
from torch import Tensor

from .mixture import Mixture, triangular_root

EM_STEPS = 6  # only to place the components


def coefficients(dim: int) -> int:
    """Of one component."""
    return (dim + 1) * (dim + 2) // 2


def match_gaussian(x: Tensor, weights: Tensor) -> Mixture:
    """The moments of points (N, d) under weights that sum to one. A trace of their own spread keeps it regular."""
    mean = weights @ x
    centred = x - mean
    typical = centred.abs().sort(0).values[(len(x) - 1) // 2]  # CUDA has no deterministic median along an axis
    trace = torch.diag(1e-6 * typical)  # which a few wild points do not move
    return Mixture.gaussian(mean, triangular_root(torch.cat([centred * weights.sqrt()[:, None], trace])))


def kmeans_mixture(u: Tensor, weights: Tensor, size: int, effective: float) -> Mixture:
    """From whitened points: centres that are spread as by k-means++, then a few steps of EM."""
    dim, nearest, centres = u.shape[1], torch.ones_like(weights), []
    for k in range(size):
        centres.append(u[torch.multinomial(weights * nearest + 1e-300, 1)])
        distance = (u - centres[-1]).square().sum(1)
        nearest = torch.minimum(nearest, distance) if k else distance
    identity = torch.diag(u.new_ones(dim)).expand(size, -1, -1)
    mixture = Mixture(u.new_zeros(size).log_softmax(0), torch.cat(centres) / 2, identity)
    return expectation_maximization(mixture, u, weights, effective, EM_STEPS)


def expectation_maximization(mixture: Mixture, u: Tensor, weights: Tensor, effective: float, steps: int) -> Mixture:
    """Steps of EM from `mixture`, on whitened points (N, d) whose weights sum to one and are worth `effective`."""
    identity = torch.diag(u.new_ones(mixture.dim))
    shrinkage = (mixture.dim + 2) / effective  # towards the pooled covariance, as if by that many points
    for _ in range(steps):
        shares = mixture.log_terms(mixture.residuals(u)).softmax(0) * weights + 1e-300
        mass = shares.sum(1)
        means = shares @ u / mass[:, None]
        centred = u.T - means[..., None]
        scatter = (centred * shares[:, None]) @ centred.mT
        covariance = (scatter + shrinkage * (scatter.sum(0) + 1e-9 * identity)) / (mass + shrinkage)[:, None, None]
        mixture = Mixture(mass.log(), means, torch.linalg.cholesky_ex(covariance)[0])
    return mixture
