"""A Gaussian frame for the states at each row: the conditional preconditioner, and how it is found."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import torch
from torch import Tensor

from .....tt.approximation import grid
from .....tt.bases import Basis, Hermite
from ...gaussian.algebra import eigh

MOMENT_NODES = 8  # on each axis, for a scalar state
MOMENT_PASSES = 4
NEWTON_STEPS = 12
NEGLIGIBLE = 0.003  # the relevance of the rows that may be left unsettled

LogTarget = Callable[[Tensor], Tensor]
"""Maps points (n, K, D) to log-densities (n, K)."""


@dataclass(frozen=True, eq=False)
class Frames:
    """x = mean + root u, with `mean` (n, D) and a lower-triangular `root` (n, D, D).

    Points are (n, K, k), in the leading k coordinates.
    """

    mean: Tensor
    root: Tensor

    def select(self, rows: Tensor | slice) -> "Frames":
        return self if len(self.mean) == 1 else Frames(self.mean[rows], self.root[rows])

    def color(self, u: Tensor) -> Tensor:
        k = u.shape[-1]
        if k == 1:
            return torch.addcmul(self.mean[:, None, :1], self.root[:, :1, :1], u)
        if k == 2 and u.dim() == 2:  # one product for all rows, which leaves each coordinate contiguous
            rows = self.root[:, :2, :2].transpose(0, 1).reshape(-1, 2)
            return torch.addmm(self.mean[:, :2].T.reshape(-1, 1), rows, u.T).view(2, -1, len(u)).permute(1, 2, 0)
        return (u @ self.root[:, :k, :k].mT).add_(self.mean[:, None, :k])

    def whiten(self, x: Tensor) -> Tensor:
        k = x.shape[-1]
        centred = x - self.mean[:, None, :k]
        if k == 1:
            return centred / self.root[:, :1, :1]
        if k == 2:  # a batch of tiny solves is slower
            first = centred[..., 0] / self.root[:, :1, 0]
            second = torch.addcmul(centred[..., 1], first, self.root[:, 1:2, 0], value=-1) / self.root[:, 1:2, 1]
            return torch.stack([first, second]).permute(1, 2, 0)
        return torch.linalg.solve_triangular(self.root[:, :k, :k].mT, centred, upper=True, left=False)

    def log_volume(self, first: int = 0, last: int | None = None) -> Tensor:
        """log |dx / du| over a range of coordinates, (n, 1)."""
        return self.root.diagonal(dim1=1, dim2=2)[:, first:last].log().sum(1, keepdim=True)

    def compose(self, inner: "Frames") -> "Frames":
        """These frames, moved and scaled by frames that are given in their whitened coordinates."""
        return Frames(self.color(inner.mean[:, None])[:, 0], self.root @ inner.root)


def gaussians(mean: Tensor, covariance: Tensor) -> Frames:
    """Frames from moments. Where these are not usable, a standard normal stands in."""
    covariance = covariance.clone()
    covariance.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12)
    root, info = torch.linalg.cholesky_ex(covariance)
    root = root.to(mean.dtype)
    usable = (0 * (root[:, -1] + mean).sum(1) + info == 0)[:, None]  # zero times an infinity is NaN
    identity = torch.eye(mean.shape[1], dtype=mean.dtype, device=mean.device)
    return Frames(torch.where(usable, mean, 0.0), torch.where(usable[..., None], root, identity))


@lru_cache(maxsize=64)
def cells(basis: Basis, dim: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The grid (K, dim) of the basis' nodes, and the log of the volume (K,) that each point stands for."""
    u, log_weights = grid((basis,) * dim, dtype, device)
    return u, log_weights - basis.domain.log_weight(u).sum(1)


def locate(target: LogTarget, frames: Frames, relevance: Tensor, noisy: bool) -> Frames:
    """Move predicted frames onto the target. A `noisy` prediction came from samples, whose noise has to go."""
    if frames.mean.shape[1] > 2:
        return newton(target, frames, relevance, 0.05 if noisy else 0.3)
    for done in range(MOMENT_PASSES):
        inner, distance = _match_moments(target, frames)
        far, near = (torch.stack([distance > 2.5, distance > 1.5]).to(relevance) @ relevance).tolist()
        if far > NEGLIGIBLE and not done:
            frames = newton(target, frames, relevance, 0.5)
            continue
        frames = frames.compose(inner)
        if near <= NEGLIGIBLE and (done or not noisy):
            break
    return frames


def _match_moments(target: LogTarget, frames: Frames) -> tuple[Frames, Tensor]:
    """The target's moments by quadrature, in whitened coordinates, and how far they are from (0, I)."""
    u, log_cells = cells(Hermite(MOMENT_NODES), 2, frames.mean.dtype, frames.mean.device)
    weights = (target(frames.color(u)) + log_cells).softmax(1)
    mean = weights @ u
    centred = (weights @ (u[:, :, None] * u[:, None]).flatten(1)).view(-1, 2, 2) - mean[:, :, None] * mean[:, None]
    determinant = (centred[:, 0, 0] * centred[:, 1, 1] - centred[:, 0, 1].square()).clamp_min(1e-9)
    # A target narrower than the grid's spacing is approached by degrees.
    floor = (0.1 - 5 * determinant).clamp_min(0)
    distance = torch.maximum(mean.norm(dim=1), determinant.log().abs()).nan_to_num(0.0)
    return gaussians(mean, centred + torch.diag_embed(floor[:, None].expand(-1, 2))), distance


@cache
def _stencil(dim: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The origin, then the unit vectors and their pairwise sums, then the negatives of these."""
    identity = torch.eye(dim, dtype=dtype, device=device)
    rows, columns = torch.triu_indices(dim, dim, 1, device=device)
    half = torch.cat([identity, identity[rows] + identity[columns]])
    return torch.cat([identity.new_zeros(1, dim), half, -half]), rows, columns


def newton(target: LogTarget, frames: Frames, relevance: Tensor, tolerance: float) -> Frames:
    """Newton's method with differences taken one standard deviation apart. It is exact for a Gaussian."""
    dim = frames.mean.shape[1]
    u, rows, columns = _stencil(dim, frames.mean.dtype, frames.mean.device)
    for _ in range(NEWTON_STEPS):
        values = target(frames.color(u)).double()
        plus, minus = values[:, 1:].chunk(2, 1)
        bend = 2 * values[:, :1] - plus - minus
        precision = torch.diag_embed(bend[:, :dim])
        precision[:, columns, rows] = (bend[:, dim:] - bend[:, rows] - bend[:, columns]) / 2
        # Where the stencil meets zero density, or a flow on its way to blowing up, step to its best point and zoom.
        broken = ~(bend.abs().amax(1) < 1e30)
        closer = 4 * torch.eye(dim, dtype=values.dtype, device=values.device)
        curvature, axes = eigh(torch.where(broken[:, None, None], closer, precision))
        curvature = curvature.clamp(0.25, 1e8)
        covariance = axes / curvature[:, None] @ axes.mT
        gradient = (plus - minus)[:, :dim] / 2
        shift = torch.where(broken[:, None], u[values.argmax(1)], (covariance @ gradient[..., None])[..., 0]).to(
            u.dtype
        )
        length = (shift * gradient).sum(1).abs().sqrt().nan_to_num(1.0, 1.0)
        distance = torch.maximum(length, curvature.log().abs().amax(1))
        long, unsettled = torch.stack(
            [(length > 2).any(), relevance @ (distance > tolerance).to(relevance) > NEGLIGIBLE]
        ).tolist()
        if long:
            fractions = torch.logspace(0, -9, 7, base=2, dtype=u.dtype, device=u.device)[:, None]
            best = target(frames.color(fractions * shift[:, None])).argmax(1)
            shift = torch.where((length > 2)[:, None], fractions[best] * shift, shift)
        frames = frames.compose(gaussians(shift, covariance))
        if not unsettled:
            break
    return frames
