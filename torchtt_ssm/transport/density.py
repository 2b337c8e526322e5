"""A squared train behind a preconditioner, and such a density as the preconditioner of another."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..tt.domains import Gaussian
from .preconditioners import Preconditioner
from .rosenblatt import EDGE
from .squared import SquaredTrain

POINT_WIDTH = 2048  # the working numbers that callers set aside for a density at one point, when they size a block


@dataclass(frozen=True, eq=False)
class Density:
    """The law of x = preconditioner.color(u), for u drawn from `squared`.

    Everything is lower triangular, so each method also works on leading coordinates alone.
    """

    preconditioner: Preconditioner
    squared: SquaredTrain

    @property
    def like(self) -> Tensor:
        return self.squared.train.cores[0]

    def log_prob(self, x: Tensor) -> Tensor:
        """The log marginal density (N,) at points (N, k)."""
        u, log_slope = self.preconditioner.whiten(x)
        return self.squared.log_prob(u) + log_slope.sum(1)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Uniforms and conditional log-densities of the sampler, each (N, k) in float64."""
        u, log_slope = self.preconditioner.whiten(x)
        uniform, log_density = self.squared.forward(u)
        return uniform, log_density + log_slope

    def inverse(self, uniform: Tensor, given: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Points (N, k) after those `given` (N, j), and their conditional log-densities (N, k) in float64."""
        known = self.like.new_zeros(len(uniform), 0) if given is None else self.preconditioner.whiten(given)[0]
        u, log_density = self.squared.inverse(uniform, known)
        x, log_slope = self.preconditioner.color(torch.cat([known, u.to(known.dtype)], 1))
        return x[:, known.shape[1] :], log_density + log_slope[:, known.shape[1] :]


@dataclass(frozen=True, eq=False)
class Layer:
    """The nonlinear preconditioner of section 5.3 of Zhao and Cui: it makes `density` standard normal."""

    density: Density

    def whiten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not x.shape[1]:
            return x, x
        uniform, log_density = self.density.forward(x)
        u = Gaussian().from_unit(uniform.clamp(EDGE, 1 - EDGE))
        return u.to(x.dtype), (log_density - Gaussian().log_weight(u)).to(x.dtype)

    def color(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if not u.shape[1]:
            return u, u
        x, log_density = self.density.inverse(Gaussian().to_unit(u.double()))
        return x, (log_density - Gaussian().log_weight(u)).to(u.dtype)
