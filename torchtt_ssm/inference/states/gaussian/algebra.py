"""Small batched Gaussians in float64."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.points import normal_points

JITTER = 1e-10  # of each variance, so that a singular covariance has a root; it shapes proposals, never a weight


class Gaussian(NamedTuple):
    mean: Tensor  # (n, m)
    root: Tensor  # (n, m, m), any square root of the covariance

    def at(self, z: Tensor) -> Tensor:
        """The points (n, P, m) for standard normal `z`, (P, m) or (n, P, m)."""
        if z.dim() == 3 and z.shape[2] == 1:  # a batched product of such thin matrices takes several times as long
            return torch.addcmul(self.mean[..., None], self.root, z.mT).mT
        moved = self.root @ z.mT if z.dim() == 3 else (self.root.flatten(0, 1) @ z.T).unflatten(0, self.mean.shape)
        return moved.add_(self.mean[..., None]).mT

    def select(self, rows: Tensor) -> "Gaussian":
        return Gaussian(self.mean[rows], self.root[rows])

    def replaced(self, rows: Tensor, other: "Gaussian") -> "Gaussian":
        return Gaussian(self.mean.index_copy(0, rows, other.mean), self.root.index_copy(0, rows, other.root))


def total(terms: Tensor) -> Tensor:
    """The sum along the last axis. Along a short one that is contiguous, torch's own takes several times as long."""
    return terms @ terms.new_ones(terms.shape[-1]) if terms.is_contiguous() else terms.sum(-1)


def identity(like: Tensor) -> Tensor:
    """For matrices as wide as the last axis of `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def root_or(matrix: Tensor, otherwise: Tensor) -> Tensor:
    """The Cholesky factor, or `otherwise` for a matrix that has none."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(((failed == 0) & root.sum((1, 2)).isfinite())[:, None, None], root, otherwise)


def lower_inverse(root: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, identity(root).expand_as(root), upper=False)


def eigh(matrices: Tensor, most: int = 16_384) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.eigh`, in batches of at most `most` matrices, since cuSOLVER fails from about 32,000."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], torch.ones_like(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(most)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def jittered_root(covariance: Tensor, mean: Tensor, dtype: torch.dtype) -> Tensor:
    """A coordinate without variance gets as much as rounding to `dtype` would give it."""
    variance = covariance.diagonal(dim1=1, dim2=2)
    extra = JITTER * variance + (8 * torch.finfo(dtype).eps * mean).square() + 1e-60
    return root_or(covariance + extra.diag_embed(), (variance + extra).sqrt().diag_embed())


def weighted_moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (n, m) and covariance (n, m, m) of `points` (n, P, m), for `weights` (n, P) that sum to one."""
    points, weights = points.mT.contiguous(), weights[:, None]
    mean = (points * weights).sum(2, keepdim=True)
    centred = points - mean
    return mean[..., 0], (centred * weights) @ centred.mT


@lru_cache(maxsize=64)
def paired_points(pairs: int, dim: int, device: torch.device) -> Tensor:
    """(2 pairs, dim), with the moments of a standard normal law up to the third."""
    with torch.inference_mode(False):
        half = normal_points(pairs, dim, torch.float64, device)
        return torch.cat([half, -half])
