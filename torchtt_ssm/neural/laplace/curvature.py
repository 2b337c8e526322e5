"""The Gauss-Newton curvature of the log posterior, H = J'J + the prior's precision.

J is the Jacobian of the innovations. The data inform far fewer directions of the weights than a network has, and along
the others H is the prior's identity. So H is formed only on the parameters and on a basis of the informed directions,
which a randomised range finder gives (Halko, Martinsson and Tropp 2011). No matrix of P by P arises.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.states.gaussian.algebra import identity, lower_inverse
from .objective import DIRECTIONS, Jacobian, Objective
from .unknowns import Unknowns

MISSED = 0.1  # the trace of J'J that the basis may leave out; an sd is then wrong by 5% at most
FLATTEST = 1e-8  # the precision that stands in where a parameter's log prior is not concave
DIFFERENCE = 1e-3  # the step of a finite difference, in sds given all other unknowns


class Curvature(NamedTuple):
    """H on the span of the `basis`, whose first D rows are the parameters' own axes.

    Attributes:
        basis: (D + k, D + P), with orthonormal rows.
        precision: (D + k, D + k).
        missed: An estimate of the trace of J'J outside the basis.
    """

    basis: Tensor
    precision: Tensor
    missed: float

    @property
    def whitener(self) -> Tensor:
        """The matrix W with W'W = precision^-1."""
        return lower_inverse(torch.linalg.cholesky(self.precision))

    @property
    def covariance(self) -> Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky(self.precision))

    def effective_weights(self, dim: int) -> float:
        """How many directions of the weights the data determine, beside `dim` parameters: P - trace Var(weights)."""
        return float((1 - self.covariance.diagonal()[dim:]).sum())

    def solved(self, gradient: Tensor, damping: float = 0.0) -> Tensor:
        """(H + damping I)^-1 gradient."""
        inside, root = self.basis @ gradient, torch.linalg.cholesky(self.precision + damping * identity(self.precision))
        within = torch.cholesky_solve(inside[:, None], root)[:, 0]
        return within @ self.basis + (gradient - inside @ self.basis) / (1 + damping)

    def coloured(self, v: Tensor) -> Tensor:
        """Standard normal rows `v` (..., D + P) as draws from N(0, H^-1)."""
        inside = v @ self.basis.T
        return v + (inside @ self.whitener - inside) @ self.basis


def curvature_at(objective: Objective, u: Tensor, most: int) -> Curvature:
    """With at most about `most` directions of the weights. With none, it is that of the parameters alone."""
    unknowns, jacobian = objective.unknowns, objective.jacobian(u)
    directions, missed = _informed(unknowns, jacobian, most)
    basis = torch.block_diag(identity(u[: unknowns.dim]), directions)
    slopes = jacobian.pushed(basis)
    prior = torch.block_diag(_prior_precision(unknowns, u), identity(directions.T))
    return Curvature(basis, slopes @ slopes.T + prior, missed)


def _informed(unknowns: Unknowns, jacobian: Jacobian, most: int) -> tuple[Tensor, float]:
    """Orthonormal directions (k, P), and what they miss. For standard normal c, J'c has the covariance J'J."""
    like, count = jacobian.values.detach(), unknowns.weight_count
    if count <= min(most, 2 * DIRECTIONS):
        return torch.eye(count, dtype=like.dtype, device=like.device), 0.0
    found, missed = like.new_zeros(0, count), float("inf")
    while len(found) < most and missed > MISSED:
        c = torch.randn(DIRECTIONS, len(like), dtype=like.dtype, device=like.device)
        sketch = jacobian.pulled(c)[:, unknowns.dim :]
        missed = float((sketch - sketch @ found.T @ found).square().sum(1).mean())
        found = torch.linalg.qr(torch.cat([found, sketch]).T).Q.T
    return found, missed


def _prior_precision(unknowns: Unknowns, u: Tensor) -> Tensor:
    z = u[: unknowns.dim].detach()
    if not unknowns.dim:
        return identity(z)
    hessian = torch.autograd.functional.hessian(unknowns.log_prior, z)
    values, vectors = torch.linalg.eigh(-hessian)
    return (vectors * values.clamp_min(FLATTEST)) @ vectors.T


def volume_slope(objective: Objective, u: Tensor, curvature: Curvature) -> Tensor:
    """The gradient (D,) in z of -log det H_ww / 2, the log volume of the weights that fit about as well as the mode's.

    Integrating the weights out adds that term to the joint density. It is what keeps a noise's sd from being too small
    by the part of the noise that the network has fitted, as in restricted maximum likelihood. It is taken from the
    predictive moments for any law of the observations, since the outer products of scores are too noisy for it.
    """
    dim = objective.unknowns.dim

    def log_volume(at: Tensor) -> Tensor:
        slopes = objective.jacobian(at, "moments").pushed(curvature.basis[dim:])
        return -torch.logdet(slopes @ slopes.T + identity(slopes.T)) / 2

    if not dim:
        return u[:0]
    steps = DIFFERENCE * curvature.precision.diagonal()[:dim].rsqrt()
    return (
        torch.stack([log_volume(u + move) for move in steps[:, None] * curvature.basis[:dim]]) - log_volume(u)
    ) / steps
