"""The Kalman filter's two moves, on a Gaussian in square-root form."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.datum import Datum
from . import roots
from .affine import Affine, Checked
from .matrices import Matrix
from .roots import Cell

RESOLUTION = 1e-14  # of the terms of an exact cell: a smaller sd is rounding, so earlier data have fixed the cell
MOST_ROUNDING = 1e-5  # of those terms, in the mean of a fixed cell; after a start that wide, nothing can be told


class Corrected(NamedTuple):
    mean: Tensor  # (m, n)
    root: Tensor  # (q, m, n)
    log_likelihood: Tensor  # (n,)
    cells: list[Cell]
    floor: Tensor | None  # (k, n) the sd that each exact cell last had


def most_latents(dim: int) -> int:
    """A root grows by a latent for each noise until it has this many, which spreads the cost of `triangular`."""
    return dim + max(dim // 2, 4) * (dim > 1)


def columns_of(datum: Datum) -> tuple[Tensor, Tensor | None]:
    """y and which of its cells are present, (k, n) or (k, 1)."""
    y, present = datum.y.double(), datum.present
    return torch.atleast_2d(y).T, None if present is None else torch.atleast_2d(present).T


def pit(observed: Checked, root: Tensor, y: Tensor) -> Tensor:
    """The predictive CDF (n, k) of each cell alone."""
    affine = observed.affine
    loadings = affine.matrix.line(0, root)[:, None] if len(y) == 1 else affine.matrix(root)
    sd = torch.addcmul(roots.variance(loadings), affine.sd, affine.sd).sqrt()
    return (torch.special.ndtr((y - observed.mean) / sd).nan_to_num(0.5) + 0 * y).T


def _decorrelated(affine: Affine, residuals: Tensor, present: Tensor | None) -> tuple[Matrix, Tensor, Tensor]:
    """Each cell less what the noise of the earlier present cells explains: its matrix, residual and scale."""
    noise, dense = affine.noise, affine.matrix.dense.expand(-1, -1, residuals.shape[1])
    both = torch.cat([residuals[:, None], dense], 1)
    if present is not None:
        filler = torch.eye(len(both), dtype=both.dtype, device=both.device)[..., None] * ~present
        noise = torch.cat([noise.where(present, 0.0), filler.expand(-1, -1, both.shape[2])])
        noise, both = roots.triangular(noise)[0], both.where(present[:, None], 0.0)
    scale = noise.diagonal().T
    both = roots.solve(noise, both) * scale[:, None]
    return Matrix.general(both[:, 1:]), both[:, 0], scale.abs()


def _renewed(matrix: Matrix, fresh: Tensor, scales: Tensor, present: Tensor | None, dtype: torch.dtype) -> list[Tensor]:
    """For each cell, the rows (n,) at which the noise `fresh` moves it even if the cells before it are known."""
    root, found = fresh.detach().clone(), []
    least = torch.finfo(dtype).eps ** 0.5 * matrix.abs()(roots.variance(root).sqrt()[None])[0]
    for i, scale in enumerate(scales.unbind(0)):
        cell = Cell.of(matrix.line(i, root), torch.zeros_like(scale), scale)
        found.append(cell.sd > least[i])
        root = cell.masked(~(found[i] if present is None else found[i] & present[i])).condition(root)[1]
    return found


def correct(
    observed: Checked,
    mean: Tensor,
    root: Tensor,
    y: Tensor,
    present: Tensor | None,
    dtype: torch.dtype,
    floor: Tensor | None,
    fresh: Tensor | None = None,
) -> Corrected:
    """Condition on the cells of y one at a time, overwriting `root`. `dtype` is the model's.

    An exact cell that earlier data have fixed has a probability, one or zero, where any other has a density. Rounding
    must not pass for that, or it would outweigh every honest row. `fresh` is the root of this step's noise alone.
    """
    affine = observed.affine
    matrix, residuals, scales = affine.matrix, y - observed.mean, affine.scale
    if affine.correlated:
        matrix, residuals, scales = _decorrelated(affine, residuals, present)
    if affine.singular:
        size = terms = affine.size(mean.detach().abs()[None])[0].add_(y.abs().nan_to_num_())
        if len(y) > 1:  # an earlier cell of this step may fix a later one
            size = size + roots.variance(matrix(root.detach()).detach()).sqrt()
        floor = torch.zeros_like(size) if floor is None else floor
        size, floor = size + floor, floor.clone()
    cells, moved, costs, renewed = [], None, [], list[Tensor]()
    for i, (residual, scale) in enumerate(zip(residuals.unbind(0), scales.unbind(0), strict=True)):
        cell = Cell.of(matrix.line(i, root), residual if moved is None else residual - matrix.line(i, moved), scale)
        if present is not None:
            cell = cell.masked(~present[i])
        if affine.singular and floor is not None:
            exact = cell.scale == 0
            fixed = exact & (cell.sd <= RESOLUTION * size[i])
            if bool(fixed.any()):
                if fresh is not None:
                    renewed = renewed or _renewed(matrix, fresh, scales, present, dtype)
                    fixed = fixed & ~renewed[i]
                slack = torch.finfo(dtype).eps ** 0.75 * size[i]
                slack = slack.where(y[i] == 0, slack.minimum(MOST_ROUNDING * terms[i]))  # a zero has no scale
                costs.append(torch.zeros_like(residual).masked_fill(fixed & (cell.residual.abs() > slack), math.inf))
                cell = cell.masked(fixed)
            floor[i] = torch.where(exact ^ fixed, cell.sd.detach(), floor[i])
        move, root, cost = cell.condition(root)
        moved = move if moved is None else moved + move
        cells.append(cell)
        costs.append(cost)
    log_likelihood = -len(y) * roots.LOG_ROOT_TWO_PI - sum(costs[1:], costs[0])
    if present is not None and present.shape[1] > 1:
        log_likelihood = log_likelihood * present.any(0)  # exactly zero without an observation
    return Corrected(mean if moved is None else mean + moved, root, log_likelihood, cells, floor)
