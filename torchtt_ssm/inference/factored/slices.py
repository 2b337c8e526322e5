"""One step's density of (x_t, x_{t-1}) given theta, at the nodes and between them."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ...transport.points import normal_points
from ...transport.rosenblatt import rosenblatt
from ...transport.squared import DEFENSIVE, clip, log_weight
from ...tt.approximation import grid
from ...tt.bases import Basis, Hermite
from ...tt.kernels import contract
from ...tt.train import Train
from .frames import Frames

CLOUD_POINTS = 1536
ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Slice:
    """At node i, u = frames.whiten(x) has the density weight(u) ((loadings[i] @ train(u))^2 + defensive).

    The train is right-orthonormal and the rows of `loadings` (n, rank) have norm one.
    """

    frames: Frames
    loadings: Tensor
    train: Train

    def ratio(self, u: Tensor, rows: Tensor | slice = ALL) -> Tensor:
        """The marginal density over the weight, (B, K), at whitened points (B, K, k) of the nodes `rows`."""
        (first, *cores), (basis, *bases) = self.train.cores, self.train.bases
        loadings, u = self.loadings if len(self.loadings) == 1 else self.loadings[rows], clip(self.train, u)
        mixed = (loadings @ first.flatten(1)).view(len(loadings), *first.shape[1:]).mT
        left = mixed @ basis(u[..., 0]).transpose(0, 1)
        if u.shape[-1] == 1:
            return left.square_().sum(1).add_(DEFENSIVE)
        left = left.transpose(0, 1).flatten(1)
        for basis, core, column in zip(bases, cores, u.flatten(0, 1).T[1:], strict=False):
            left = contract(left, basis(column), core)
        return left.square_().sum(0).view(u.shape[:2]).add_(DEFENSIVE)

    def log_prob(self, x: Tensor, rows: Tensor | slice = ALL) -> Tensor:
        """The log marginal density (B, K) of the leading coordinates, at points (B, K, k) of the nodes `rows`."""
        frames = self.frames.select(rows)
        u = frames.whiten(x)
        return self.ratio(u, rows).log() + log_weight(self.train, u) - frames.log_volume(0, x.shape[-1])

    def cloud(self) -> tuple[Tensor, Tensor]:
        """A quadrature for x_t at each node: points (n, Q, m) and weights (n, Q)."""
        count, like = len(self.loadings), self.loadings
        u, weights = _rule(self.train.bases[0], self.train.dim // 2, count, like.dtype, like.device)
        weights = self.ratio(u.expand(count, -1, -1)) * weights
        return self.frames.color(u), weights / weights.sum(1, keepdim=True)

    def blend(self, weights: Tensor) -> "Slice":
        """The slice at N other parameter values, from their interpolation weights (N, n)."""
        count, dim = self.frames.mean.shape
        if count == 1:
            return self
        scale = self.frames.root.diagonal(dim1=1, dim2=2)
        table = torch.cat(
            [self.frames.mean, scale.log(), (self.frames.root / scale[:, None]).flatten(1), self.loadings], 1
        )
        table = table.nan_to_num(0.0, 0.0, 0.0)
        # Centring keeps the rounding error in proportion to the variation between nodes.
        centre = table.median(0).values
        mean, log_scale, slopes, loadings = torch.addmm(centre, weights, table - centre).split(
            [dim, dim, dim * dim, self.loadings.shape[1]], 1
        )
        root = slopes.view(-1, dim, dim) * log_scale.exp()[:, None]
        return Slice(Frames(mean, root), torch.nn.functional.normalize(loadings, dim=1), self.train)

    def sample(self, uniform: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        """For a blended slice, the coordinates (N, k) after those `given` (N, j), and their log-density (N,)."""
        count, first, dtype = len(uniform), given.shape[1], given.dtype
        shape = (1, count) if len(self.loadings) == 1 else (count, 1)
        known = self.frames.whiten(given.reshape(*shape, first)).flatten(0, 1) if first else given
        start = self.loadings.T.expand(-1, count)
        u, log_density = rosenblatt(self.train, DEFENSIVE, clip(self.train, known), uniform, invert=True, start=start)
        x = self.frames.color(torch.cat([known, u.to(dtype)], 1).view(*shape, -1)).flatten(0, 1)
        return x[:, first:], log_density.sum(1) - self.frames.log_volume(first, x.shape[1])[:, 0]


@lru_cache(maxsize=64)
def _rule(basis: Basis, dim: int, nodes: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """Points (Q, dim) and weights (Q,) for integrals against the weight of `basis`."""
    count = max(CLOUD_POINTS // nodes, 24 * dim)
    if isinstance(basis, Hermite) and dim == 1:
        s = torch.linspace(-5.2, 5.2, max(count, 2 * basis.size), dtype=dtype, device=device)
        return basis.domain.expand(s)[:, None], (-0.5 * s.square()).softmax(0)
    if basis.size**dim <= 4 * count or dim == 1:
        exact = basis if basis.size**dim >= count or not isinstance(basis, Hermite) else None
        size = min(max(round(count ** (1 / dim)), basis.size), 24)
        points, log_weights = grid((exact or Hermite(size, basis.domain),) * dim, dtype, device)  # type: ignore[arg-type]
        return points, log_weights.exp()
    points = normal_points(4 * count, dim, dtype, device)
    log_weights = basis.domain.log_weight(points).sum(1) + 0.5 * points.square().sum(1)
    return points, log_weights.softmax(0)
