"""The functional tensor train."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import kernels
from .bases import Basis


@dataclass(frozen=True, eq=False)
class Train:
    """f(x) = G_1(x_1) ... G_D(x_D), with G_k(x) = sum_j cores[k][:, j, :] bases[k](x)[j].

    The first rank may exceed one. The train is then a family of functions, and `start` picks a combination.
    """

    bases: tuple[Basis, ...]
    cores: tuple[Tensor, ...]

    def __post_init__(self) -> None:
        if not self.cores or len(self.bases) != len(self.cores):
            raise ValueError(f"a train needs one basis for each core, got {len(self.bases)} and {len(self.cores)}")
        following = [core.shape[0] for core in self.cores[1:]] + [1]
        for k, (basis, core, rank) in enumerate(zip(self.bases, self.cores, following, strict=True)):
            if core.shape[1:] != (basis.size, rank):
                raise ValueError(f"core {k} must have shape (rank, {basis.size}, {rank}), got {tuple(core.shape)}")

    @classmethod
    def interpolate(cls, bases: Sequence[Basis], cores: Sequence[Tensor]) -> "Train":
        """From cores of sqrt(weight) * value at the bases' nodes. Orthogonality carries over."""
        return cls(tuple(bases), tuple(b.tables(c).analysis @ c for b, c in zip(bases, cores, strict=True)))

    @property
    def dim(self) -> int:
        return len(self.cores)

    @property
    def ranks(self) -> list[int]:
        return [core.shape[0] for core in self.cores] + [1]

    def to(self, *args: Any, **kwargs: Any) -> "Train":
        return Train(self.bases, tuple(core.to(*args, **kwargs) for core in self.cores))

    def partial(self, x: Tensor, start: Tensor | None = None) -> Tensor:
        """G_1(x_1) ... G_k(x_k) for points (N, k), as (rank, N). `start` is (first rank, N)."""
        left = x.new_ones(1, len(x)) if start is None else start
        for basis, core, column in zip(self.bases, self.cores, x.unbind(1), strict=False):
            left = kernels.contract(left, basis(column), core)
        return left

    def __call__(self, x: Tensor) -> Tensor:
        """Values (N,) at points (N, D)."""
        if x.dim() != 2 or x.shape[1] != self.dim:
            raise ValueError(f"expected points of shape (N, {self.dim}), got {tuple(x.shape)}")
        return self.partial(x)[0]

    def integrate(self, first: int = 0) -> Tensor:
        """The integral against the bases' weights over coordinates `first` and up, as a vector (ranks[first],)."""
        right = self.cores[0].new_ones(1)
        for basis, core in zip(self.bases[first:][::-1], self.cores[first:][::-1], strict=True):
            right = core @ right @ basis.tables(core).integrals
        return right

    def norm(self) -> Tensor:
        """The L2 norm under the bases' weights."""
        return torch.linalg.vector_norm(self.orthogonalize().cores[0])

    def reverse(self) -> "Train":
        """The same function of the coordinates in the opposite order."""
        return Train(self.bases[::-1], tuple(kernels.reverse(self.cores)))

    def orthogonalize(self) -> "Train":
        return Train(self.bases, tuple(kernels.orthogonalize(self.cores)))

    def round(self, rank: int, tolerance: float = 0.0) -> "Train":
        return Train(self.bases, tuple(kernels.truncate(self.cores, rank, tolerance)))
