"""Where the parameters of a batch of windows are drawn: adaptive importance sampling, for all windows at once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.states.nonlinear.algebra import Gaussian, identity, root_or, weighted_moments
from ..inference.states.nonlinear.particles import normalised
from ..models.parameters import ParameterSpace
from ..transport.weights import ess

DEGREES = 5  # of the Student law, whose tails cover a fit that is too narrow
PRIOR_DRAWS = 256
LEAST_ESS = 0.3  # the weights are tempered to this before a fit, so that it does not collapse on one draw


class Proposal(NamedTuple):
    """A Student law over the unconstrained parameters for each of G groups, in float64."""

    mean: Tensor  # (G, d)
    root: Tensor  # (G, d, d), lower triangular

    @classmethod
    def of_prior(cls, space: ParameterSpace) -> "Proposal":
        z = space.unconstrain(space.sample(PRIOR_DRAWS)).nan_to_num(0.0, 0.0, 0.0).sort(0).values
        low, middle, high = (z[round(level * PRIOR_DRAWS)][None] for level in (0.16, 0.5, 0.84))
        return cls(middle, ((high - low) / 2).diag_embed())

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Points (G, count, d) and their log-density (G, count)."""
        (groups, dim), like = self.mean.shape, self.mean
        z = torch.randn(groups, count, dim + DEGREES, dtype=like.dtype, device=like.device)
        z = z[..., :dim] * z[..., dim:].square().mean(2, keepdim=True).rsqrt()
        power = (DEGREES + dim) / 2
        constant = math.lgamma(power) - math.lgamma(DEGREES / 2) - dim * math.log(DEGREES * math.pi) / 2
        volume = self.root.diagonal(dim1=1, dim2=2).log().sum(1, keepdim=True)
        return Gaussian(*self).at(z), constant - volume - power * (z.square().sum(2) / DEGREES).log1p()

    def refitted(self, z: Tensor, log_weights: Tensor) -> "Proposal":
        """Moved towards the weighted points. The old covariance counts as much as d + 1 of them."""
        powers = torch.logspace(0, -24, 49, base=2, dtype=z.dtype, device=z.device)[:, None]
        power = (powers * (ess(powers[..., None] * log_weights) >= LEAST_ESS)).amax(0).clamp_min(2.0**-24)
        weights = normalised(power[:, None] * log_weights)
        (mean, covariance), old = weighted_moments(z, weights), self.root @ self.root.mT
        move = (mean - self.mean)[..., None] * (1 - power).sqrt()[:, None, None]  # keeps pace with a far posterior
        share = 1 / (1 + (z.shape[2] + 1) * weights.square().sum(1))[:, None, None]
        covariance = share * (covariance + move @ move.mT) + (1 - share) * old
        return Proposal(mean, root_or(covariance, self.root * identity(old)))
