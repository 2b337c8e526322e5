"""A train from values at scattered points, for a function that is too costly to evaluate where a cross would ask."""

import heapq
import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from . import kernels
from .bases import Basis
from .train import Train

DECAY = 0.6  # of a coefficient's expected size, for each degree
COUPLING = 0.6  # degrees that each further coordinate of a term counts for


class Regression(NamedTuple):
    train: Train
    error: float  # the sum of squared residuals when each point is left out


@lru_cache(maxsize=32)
def _terms(dim: int, size: int, count: int) -> tuple[tuple[float, tuple[int, ...]], ...]:
    """At most `count` multi-indices of low order, with their orders. Those of one order come together or not at all."""

    def order(index: tuple[int, ...]) -> float:
        # With many coordinates, terms in several of them are so numerous that each can matter little.
        return round(sum(index) + COUPLING * math.log(dim) * max(sum(map(bool, index)) - 1, 0), 6)

    found: list[tuple[float, tuple[int, ...]]] = []
    frontier = [(0.0, (0,) * dim, 0)]
    while frontier and len(found) <= count:
        value, index, last = heapq.heappop(frontier)
        found.append((value, index))
        for j in range(last, dim):
            if index[j] + 1 < size:
                raised = (*index[:j], index[j] + 1, *index[j + 1 :])
                heapq.heappush(frontier, (order(raised), raised, j))
    return tuple(term for term in found if len(found) <= count or term[0] < found[-1][0])


def regress(basis: Basis, x: Tensor, scales: Tensor, values: Tensor, terms: int, rank: int) -> Regression:
    """The train f for which `scales` f(`x`) is nearest to `values`, with x (N, D) and the rest (N,).

    It is a ridge regression on at most `terms` products of basis functions. The penalty pulls towards f = 1, the
    more for a higher order, and its strength is the one that predicts left-out points best.
    """
    orders, indices = zip(*_terms(x.shape[1], basis.size, terms), strict=True)
    index, sizes = torch.tensor(indices, device=x.device), DECAY ** x.new_tensor(orders)
    features = sizes[:, None] * scales
    for column, degrees in zip(basis.clip(x).unbind(1), index.unbind(1), strict=True):
        features = features * basis(column)[degrees]
    energy, axes = torch.linalg.eigh(features @ features.T)
    rotated, wanted = axes.T @ features, values - scales
    inverse = 1 / (energy.clamp_min(0) + torch.logspace(-9, 2, 23, dtype=x.dtype, device=x.device)[:, None])
    solutions = inverse * (rotated @ wanted)
    errors = ((wanted - solutions @ rotated) / (1 - inverse @ rotated.square())).square().sum(1).nan_to_num(math.inf)
    error, best = errors.min(0)
    coefficients = sizes * (axes @ solutions[best])
    coefficients[0] += 1
    cores = _sparse_cores(index, coefficients, basis.size, rank, math.sqrt(float(error) / x.shape[1]) / 4)
    return Regression(Train((basis,) * x.shape[1], tuple(cores)), float(error))


def _sparse_cores(index: Tensor, coefficients: Tensor, size: int, rank: int, tolerance: float) -> list[Tensor]:
    """The cores of a tensor that is zero but at `index` (F, D), by the usual sweep on its non-zero rows alone."""
    cores, rest = [], coefficients[:, None]
    for _ in range(index.shape[1] - 1):
        degrees, (index, row) = index[:, -1], index[:, :-1].unique(dim=0, return_inverse=True)
        unfolding = rest.new_zeros(len(index), size, rest.shape[1]).index_put_((row, degrees), rest).flatten(1)
        rows = kernels.row_space(unfolding, rank, tolerance)
        cores.append(rows.reshape(len(rows), size, -1))
        rest = unfolding @ rows.T
    return [rest.new_zeros(size, rest.shape[1]).index_put_((index[:, 0],), rest)[None], *reversed(cores)]
