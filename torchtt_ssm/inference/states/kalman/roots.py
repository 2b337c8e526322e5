"""Gaussians in square-root form, with the rows' axis last so that tiny matrices cost few calls.

x = mean + sum_j root[j] z_j, for `mean` (m, n), `root` (q, m, n) and standard normal latents z (q, n). A covariance
is never formed, so it cannot lose its sign, and a start 1e12 times wider than the noise keeps four digits.
Each change of `root` also returns how to take a draw of the new latents back to a draw of the old ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
UNIT_SCALE = math.exp(-LOG_ROOT_TWO_PI)  # a normal of this scale has a density of one at its mean
CACHED = 2**18  # numbers; beyond, a call for each latent costs less than a temporary for all of them
GRAM_SCHMIDT_STATES = 16  # beyond this, LAPACK's QR is the faster on a CPU; CUDA makes one call for each row's Q
TINY = 1e-300


def combine(root: Tensor, weights: Tensor) -> Tensor:
    """sum_j root[j] weights[j], (m, n), for `weights` (q, 1, n) or (q, m, n)."""
    if len(root) == 1:
        return root[0] * weights[0]
    if root.numel() <= CACHED or root.requires_grad or weights.requires_grad:
        return (root * weights).sum(0)
    columns, factors = root.unbind(0), weights.unbind(0)
    total = columns[0] * factors[0]
    for column, factor in zip(columns[1:], factors[1:], strict=True):
        total.addcmul_(column, factor)
    return total


def variance(root: Tensor) -> Tensor:
    return combine(root, root)


def triangular(root: Tensor, basis: bool = False) -> tuple[Tensor, Tensor | None]:
    """The same Gaussian from m latents, of which the j-th moves coordinates j onwards.

    With `basis`, also the directions (m, q, n) of the new latents among the q >= m old ones.
    """
    count, dim, _ = root.shape
    if dim > GRAM_SCHMIDT_STATES and root.is_cpu:
        whole = basis or root.requires_grad
        q, r = torch.linalg.qr(root.permute(2, 0, 1), mode="reduced" if whole else "r")
        return r.permute(1, 2, 0).contiguous(), q.permute(2, 1, 0).contiguous() if basis else None
    result, directions = root.new_zeros(dim, *root.shape[1:]), []
    for j in range(dim):  # modified Gram-Schmidt, whose triangle is as accurate as Householder's
        lead = root[:, :1]
        direction = lead * variance(lead).clamp_min(TINY).rsqrt()
        result[j, j:] = shares = combine(root, direction)
        if j + 1 < dim:
            update = Tensor.addcmul_ if j and not root.requires_grad else torch.addcmul
            root = update(root[:, 1:], direction, shares[1:], value=-1)
        directions.append(direction.view(count, -1))
    return result, torch.stack(directions) if basis else None


def widen(directions: Tensor, z: Tensor, fresh: Tensor) -> Tensor:
    """Undo `triangular` for latents z (m, ..., n), with standard normal `fresh` (q, ..., n) for what it dropped.

    One direction at a time, which stays exact when a singular root leaves the directions not quite orthogonal.
    """
    for direction, value in zip(directions.unbind(0)[::-1], z.unbind(0)[::-1], strict=True):
        direction = direction[:, None]
        fresh = fresh.addcmul_(direction, value - combine(fresh, direction))
    return fresh


class Cell(NamedTuple):
    """A scalar observation: `residual` = sum_j loading[j] z_j + scale e, with e standard normal."""

    loading: Tensor  # (q, n)
    residual: Tensor  # (n,)
    scale: Tensor  # (n,)
    sd: Tensor  # (n,) of the residual

    @classmethod
    def of(cls, loading: Tensor, residual: Tensor, scale: Tensor) -> "Cell":
        explained = loading[0].square() if len(loading) == 1 else loading.square().sum(0)
        return cls(loading, residual, scale, torch.addcmul(explained, scale, scale).sqrt())

    def masked(self, ignored: Tensor) -> "Cell":
        """At the `ignored` rows, a cell that tells nothing and has a density of one."""
        loading, residual = (part.masked_fill(ignored, 0.0) for part in self[:2])
        return Cell(loading, residual, *(torch.where(ignored, UNIT_SCALE, part) for part in self[2:]))

    def condition(self, root: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Potter's update, which overwrites `root`: the mean's move, the new root and -log density - log sqrt(2 pi)."""
        direction, surprise = (self.loading / self.sd)[:, None], self.residual / self.sd
        gain = combine(root, direction)
        update = torch.addcmul if gain.requires_grad else Tensor.addcmul_
        root = update(root, gain * (self.sd / (self.sd + self.scale)), direction, value=-1)
        return gain * surprise, root, torch.addcmul(self.sd.log(), surprise, surprise, value=0.5)

    def undo(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """From latents (q, R, n) after `condition`, those before it, in place, and the cell's noise e (R, n)."""
        direction, surprise = (self.loading / self.sd)[:, None], self.residual / self.sd
        along = combine(z, direction)
        z = z.addcmul_(direction, torch.addcmul(surprise, along, self.sd / (self.sd + self.scale), value=-1))
        return z, surprise * (self.scale / self.sd) - along


def log_noise(noise: Tensor, scale: Tensor) -> Tensor:
    """The log-density of `scale * noise` for standard normal `noise`; zero where there is no scale."""
    return torch.where(scale == 0, 0.0, torch.addcmul(-LOG_ROOT_TWO_PI - scale.log(), noise, noise, value=-0.5))


def solve(triangle: Tensor, values: Tensor) -> Tensor:
    """The z (m, ..., n) with sum_j triangle[j] z_j = values, for a root from `triangular`."""
    columns = values.reshape(len(values), -1, values.shape[-1]).permute(2, 0, 1)
    solved = torch.linalg.solve_triangular(triangle.permute(2, 1, 0), columns, upper=False)
    return solved.permute(1, 2, 0).reshape(values.shape)
