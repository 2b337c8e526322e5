"""One step's density of (x_t, x_{t-1}) given theta."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .....transport.rosenblatt import rosenblatt
from .....transport.squared import DEFENSIVE, clip, log_weight
from .....tt.kernels import contract
from .....tt.train import Train
from .frames import Frames

ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Tilt:
    """The factor exp(slope . (x_t - centre)) at each row; both are (n, 1, m). See `lookahead`."""

    slope: Tensor
    centre: Tensor

    def log_factor(self, x: Tensor, rows: Tensor | slice = ALL) -> Tensor:
        return ((x - self.centre[rows]) * self.slope[rows]).sum(-1)


@dataclass(frozen=True, eq=False)
class Slice:
    """At row i, u = frames.whiten(x) has the density weight(u) ((loadings[i] @ train(u))^2 + defensive).

    The train is right-orthonormal and the rows of `loadings` (n, rank) have norm one.
    """

    frames: Frames
    loadings: Tensor
    train: Train
    tilt: Tilt | None = None  # a factor that the density includes

    def select(self, rows: Tensor) -> "Slice":
        return self if len(self.loadings) == 1 else Slice(self.frames.select(rows), self.loadings[rows], self.train)

    def ratio(self, u: Tensor, rows: Tensor | slice = ALL) -> Tensor:
        """The marginal density over the weight, (B, K), at whitened points (B, K, k) of the rows `rows`."""
        (first, *cores), basis = self.train.cores, self.train.bases[0]
        loadings, u = self.loadings if len(self.loadings) == 1 else self.loadings[rows], clip(self.train, u)
        mixed = (loadings @ first.flatten(1)).view(len(loadings), *first.shape[1:]).mT
        functions = basis(u.permute(2, 0, 1).contiguous()).unbind(1)  # all coordinates share one basis
        left = mixed @ functions[0].transpose(0, 1)
        if u.shape[-1] == 1:
            return left.square_().sum(1).add_(DEFENSIVE)
        left = left.transpose(0, 1).flatten(1)
        for core, values in zip(cores, functions[1:], strict=False):
            left = contract(left, values.flatten(1), core)
        return left.square_().sum(0).view(u.shape[:2]).add_(DEFENSIVE)

    def log_prob(self, x: Tensor, rows: Tensor | slice = ALL) -> Tensor:
        """The log marginal density (B, K) of the leading coordinates, at points (B, K, k) of the rows `rows`."""
        frames = self.frames.select(rows)
        u = frames.whiten(x)
        return self.ratio(u, rows).log() + log_weight(self.train, u) - frames.log_volume(0, x.shape[-1])

    def sample(self, uniform: Tensor, given: Tensor) -> tuple[Tensor, Tensor]:
        """For one row or N, the coordinates (N, k) after those `given` (N, j), and their log-density (N,)."""
        count, first, dtype = len(uniform), given.shape[1], given.dtype
        shape = (1, count) if len(self.loadings) == 1 else (count, 1)
        known = self.frames.whiten(given.reshape(*shape, first)).flatten(0, 1) if first else given
        start = self.loadings.T.expand(-1, count)
        u, log_density = rosenblatt(self.train, DEFENSIVE, clip(self.train, known), uniform, invert=True, start=start)
        x = self.frames.color(torch.cat([known, u.to(dtype)], 1).view(*shape, -1)).flatten(0, 1)
        return x[:, first:], log_density.sum(1) - self.frames.log_volume(first, x.shape[1])[:, 0]
