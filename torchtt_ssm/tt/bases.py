"""Univariate bases, each orthonormal under its domain's weight and exact for constants.

A basis is a small immutable value. Its tables are built once for each dtype and device.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .domains import Bounded, Domain, Gaussian

NORMAL, INTERVAL = Gaussian(), Bounded()


class Tables(NamedTuple):
    nodes: Tensor  # (size,) quadrature nodes, at which functions are interpolated
    weights: Tensor  # (size,) their weights, summing to one
    analysis: Tensor  # (size, size), orthogonal: coefficients = analysis @ (sqrt(weights) * values)
    integrals: Tensor  # (size,) the integral of each function against the weight
    edges: Tensor  # (cells + 1,) a fine partition of the unit interval, always in float64
    at_edges: Tensor  # (size, cells + 1) the functions there


@dataclass(frozen=True)
class Basis(ABC):
    size: int
    domain: Domain

    def __post_init__(self) -> None:
        if self.size < 1:
            raise ValueError(f"a basis needs at least one function, got size {self.size}")

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """The functions at `x`, with shape (size, *x.shape)."""

    @abstractmethod
    def _rule(self) -> tuple[Tensor, Tensor]:
        """Nodes and weights of a quadrature that is exact for products of two functions."""

    @property
    def _cells(self) -> int:
        return max(64, 8 * self.size)

    def _partition(self) -> tuple[Tensor, Tensor]:
        """Increasing points, dense enough to follow a product of two functions linearly, and the functions there."""
        points = self.domain.from_unit(_grid(0, 1, _aligned(self._cells)).clamp(1e-9, 1 - 1e-9))
        return points, self(points)

    def clip(self, x: Tensor) -> Tensor:
        """Pull `x` back to where an interpolant can be trusted."""
        return x

    def smoothest_first(self, core: Tensor) -> Tensor:
        """A core (rank, size, next rank) in an orthonormal basis of the same span whose functions grow rougher."""
        return core

    def tables(self, like: Tensor) -> Tables:
        return _tables(self, like.dtype, like.device)


@lru_cache(maxsize=512)
@torch.inference_mode(False)  # cached tensors must also serve callers that differentiate
def _tables(basis: Basis, dtype: torch.dtype, device: torch.device) -> Tables:
    nodes, weights = basis._rule()
    values, (points, at_points) = basis(nodes), basis._partition()
    edges = basis.domain.to_unit(points)
    edges[0], edges[-1] = 0.0, 1.0
    head = (part.to(device, dtype) for part in (nodes, weights, values * weights.sqrt(), values @ weights))
    return Tables._make((*head, edges.to(device), at_points.to(device, dtype)))


def _aligned(edges: int) -> int:
    """The number of cells for about this many edges. Matrix kernels are fastest on a multiple of twelve columns."""
    return 12 * round(edges / 12) - 1


def _grid(low: float, high: float, cells: int) -> Tensor:
    return torch.linspace(low, high, cells + 1, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class _Family:
    """Orthonormal polynomials with x p_k = b_{k+1} p_{k+1} + b_k p_{k-1}: Hermite's, or Legendre's on (-1, 1)."""

    hermite: bool
    size: int

    def b(self, k: int) -> float:
        return math.sqrt(k) if self.hermite else k / math.sqrt(4 * k * k - 1)

    def __call__(self, x: Tensor) -> Tensor:
        factors, scales = _recurrence(self, x.dtype, x.device)
        rows = [torch.ones_like(x), x][: self.size]
        for factor in factors:
            rows.append(torch.addcmul(rows[-2], x, rows[-1], value=factor))
        return torch.stack(rows).mul_(scales.view(-1, *[1] * x.dim()))

    def rule(self) -> tuple[Tensor, Tensor]:
        band = torch.tensor([self.b(k) for k in range(1, self.size)], dtype=torch.float64, device="cpu")
        nodes = torch.linalg.eigvalsh(torch.diag(band, -1))
        return nodes, 1 / self(nodes).square().sum(0)


@cache
@torch.inference_mode(False)
def _recurrence(family: _Family, dtype: torch.dtype, device: torch.device) -> tuple[list[float], Tensor]:
    """Rescale p_k = scales[k] h_k so that one fused operation gives h_{k+1} = h_{k-1} + factors[k - 1] x h_k."""
    scales, factors = [1.0, 1 / family.b(1)], []
    for k in range(1, family.size - 1):
        scales.append(-family.b(k) / family.b(k + 1) * scales[k - 1])
        factors.append(scales[k] / (family.b(k + 1) * scales[k + 1]))
    return factors, torch.tensor(scales[: family.size], dtype=dtype, device=device)


@cache
@torch.inference_mode(False)
def _monomials(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix from a polynomial's values at the Gauss-Hermite nodes to its coefficients of 1, x, x^2 and so on."""
    family, columns = _Family(True, size), torch.eye(size, dtype=torch.float64, device="cpu")
    for k in range(1, size - 1):
        columns[k + 1] = (columns[k].roll(1) - family.b(k) * columns[k - 1]) / family.b(k + 1)
    nodes, weights = family.rule()
    return (columns.T @ (family(nodes) * weights)).to(device, dtype)


@dataclass(frozen=True)
class Hermite(Basis):
    """Hermite polynomials under a Gaussian weight: the choice for a function that has been whitened."""

    domain: Gaussian = NORMAL

    @property
    def reach(self) -> float:
        """A little beyond the outermost node."""
        return max(2 * math.sqrt(self.size) - 1.2, 3.0)

    def __call__(self, x: Tensor) -> Tensor:
        return _Family(True, self.size)(self.domain.compress(x))

    def interpolate(self, values: Tensor, x: Tensor) -> Tensor:
        """For n polynomials with the `values` (size, n) at the nodes, the values at their own points (P, n).

        This is Horner's rule, which needs no array of the functions.
        """
        s = self.domain.compress(x)
        *lower, before, highest = _monomials(self.size, values.dtype, values.device) @ values
        total = torch.addcmul(before, highest, s)
        for coefficient in reversed(lower):
            torch.addcmul(coefficient, total, s, out=total)
        return total

    def _rule(self) -> tuple[Tensor, Tensor]:
        nodes, weights = _Family(True, self.size).rule()
        return self.domain.expand(nodes), weights

    def _partition(self) -> tuple[Tensor, Tensor]:
        """Beyond the reach the functions grow exponentially, so that a sampler errs towards too long a tail."""
        reach = min(max(self.reach, 5.0), 6.8)
        beyond = _grid(reach, 7.6, 4)[1:]
        cells = _aligned(max(48, 5 * self.size + 10)) - 2 * len(beyond)
        s = torch.cat([-beyond.flip(0), _grid(-reach, reach, cells), beyond])
        inside = s.clamp(-reach, reach)
        return self.domain.expand(s), self(self.domain.expand(inside)) * (s - inside).abs().exp()

    def clip(self, x: Tensor) -> Tensor:
        stretch = self.domain.stretch
        reach = math.sinh(stretch * self.reach) / stretch if stretch else self.reach
        return x.clamp(-reach, reach)


@dataclass(frozen=True)
class Legendre(Basis):
    """Legendre polynomials in the domain's unit coordinate."""

    domain: Domain = INTERVAL

    def __call__(self, x: Tensor) -> Tensor:
        return _Family(False, self.size)(2 * self.domain.to_unit(x) - 1)

    def _rule(self) -> tuple[Tensor, Tensor]:
        nodes, weights = _Family(False, self.size).rule()
        return self.domain.from_unit((nodes + 1) / 2), weights


@dataclass(frozen=True)
class Fourier(Basis):
    """The cosine series in the domain's unit coordinate, which needs no periodicity."""

    domain: Domain = INTERVAL

    def __call__(self, x: Tensor) -> Tensor:
        order = torch.arange(self.size, dtype=x.dtype, device=x.device).view(-1, *[1] * x.dim())
        return torch.cos(math.pi * order * self.domain.to_unit(x)) * (order + 1).clamp_max(2).sqrt()

    def _rule(self) -> tuple[Tensor, Tensor]:
        midpoints = _grid(0, 1, 2 * self.size)[1::2]
        return self.domain.from_unit(midpoints), torch.full_like(midpoints, 1 / self.size)


@dataclass(frozen=True)
class Lagrange(Basis):
    """Piecewise Lagrange polynomials through `points` Gauss nodes on each of `size / points` equal elements.

    The pieces are not tied together, which makes the mass matrix diagonal.
    """

    domain: Domain = INTERVAL
    points: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points < 1 or self.size % self.points:
            raise ValueError(f"a Lagrange basis needs a size that is a multiple of {self.points}, got {self.size}")

    def __call__(self, x: Tensor) -> Tensor:
        elements = self.size // self.points
        position = self.domain.to_unit(x).reshape(-1) * elements
        element = position.detach().floor().clamp_max(elements - 1)
        legendre = _Family(False, self.points)(2 * (position - element) - 1)
        local = (Legendre(self.points).tables(x).analysis.T * math.sqrt(elements)) @ legendre
        inside = element == torch.arange(elements, dtype=x.dtype, device=x.device)[:, None, None]
        return (inside.to(x.dtype) * local).view(self.size, *x.shape)

    def _rule(self) -> tuple[Tensor, Tensor]:
        elements = self.size // self.points
        nodes, weights = _Family(False, self.points).rule()
        unit = _grid(0, 1, elements)[:-1, None] + (nodes + 1) / (2 * elements)
        return self.domain.from_unit(unit.flatten()), weights.repeat(elements) / elements

    def smoothest_first(self, core: Tensor) -> Tensor:
        by_degree = Legendre(self.points).tables(core).analysis @ core.unflatten(1, (-1, self.points))
        return by_degree.transpose(1, 2).flatten(1, 2)

    @property
    def _cells(self) -> int:
        return max(64, 3 * self.size)
