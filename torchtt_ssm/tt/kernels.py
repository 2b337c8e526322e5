"""Operations on lists of cores, each of shape (rank, size, next rank).

Batches keep the sample axis last, so that every small axis is looped over by a vectorised kernel.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

SKETCH_MARGIN = 8


def contract(left: Tensor, functions: Tensor, core: Tensor) -> Tensor:
    """Carry partial products (rank, N) through a core, given its basis at the points, (size, N)."""
    rank, size, following = core.shape
    if rank == 1:
        return (core[0].T @ functions) * left
    if following < size:
        mixed = core.transpose(1, 2).reshape(-1, size) @ functions
        return mixed.view(rank, following, -1).mul_(left[:, None]).sum(0)
    return core.reshape(-1, following).T @ (left.contiguous()[:, None] * functions).flatten(0, 1)


def reverse(cores: Sequence[Tensor]) -> list[Tensor]:
    return [core.permute(2, 1, 0).contiguous() for core in reversed(cores)]


def orthogonalize(cores: Sequence[Tensor]) -> list[Tensor]:
    """The same tensor, with every core but the first right-orthonormal."""
    cores = list(cores)
    for k in range(len(cores) - 1, 0, -1):
        q, r = torch.linalg.qr(cores[k].flatten(1).T)
        cores[k] = q.T.reshape(-1, *cores[k].shape[1:])
        cores[k - 1] = cores[k - 1] @ r.T
    return cores


def row_space(matrix: Tensor, rank: int, tolerance: float) -> Tensor:
    """At most `rank` orthonormal rows that span those of `matrix` up to a relative Frobenius error."""
    if min(matrix.shape) > 1.5 * (rank + SKETCH_MARGIN):
        sketch = torch.randn(rank + SKETCH_MARGIN, len(matrix), dtype=torch.float32, device=matrix.device)
        span = torch.linalg.qr((sketch.to(matrix.dtype) @ matrix).T).Q.T
        return row_space(matrix @ span.T, rank, tolerance) @ span
    if matrix.shape[1] > 2 * len(matrix):
        q, r = torch.linalg.qr(matrix.T)
        return row_space(r.T, rank, tolerance) @ q.T
    # The Gram matrix resolves relative errors down to 1e-8, at a fraction of the cost of an SVD.
    precise = matrix.double()
    energy, vectors = torch.linalg.eigh(precise.T @ precise)
    lost = energy.cumsum(0)
    tolerance = max(tolerance, 5e-8, 4 * torch.finfo(matrix.dtype).eps)
    kept = min(max(int((lost > tolerance**2 * lost[-1]).sum()), 1), rank, len(matrix))
    return vectors[:, -kept:].T.to(matrix.dtype)


def decompose(tensor: Tensor, rank: int, tolerance: float) -> list[Tensor]:
    """Cores of a dense tensor, all but the first right-orthonormal."""
    cores, rest = [], tensor.reshape(-1, 1)
    for size in tensor.shape[:0:-1]:
        unfolding = rest.reshape(-1, size * rest.shape[1])
        rows = row_space(unfolding, rank, tolerance)
        cores.append(rows.reshape(len(rows), size, -1))
        rest = unfolding @ rows.T
    return [rest[None], *reversed(cores)]


def truncate(cores: Sequence[Tensor], rank: int, tolerance: float) -> list[Tensor]:
    """Round to at most `rank`, or to a relative error of `tolerance`. The result is right-orthonormal."""
    cores = reverse(orthogonalize(reverse(cores)))
    for k in range(len(cores) - 1, 0, -1):
        unfolding = cores[k].flatten(1)
        rows = row_space(unfolding, rank, tolerance / (len(cores) - 1) ** 0.5)
        cores[k - 1] = cores[k - 1] @ (unfolding @ rows.T)
        cores[k] = rows.reshape(len(rows), *cores[k].shape[1:])
    return cores
