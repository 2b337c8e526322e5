"""Finding, by calling it, that a law is normal with an affine mean and a fixed scale.

Such a law is out = offset + matrix x + noise w, for standard normal w. The matrices are read once, from points so far
out that no offset rounds them. Every step then calls the model at five points of each row. The first gives the
offset; the others must agree with the matrices, which are read again if they do not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.contract import ModelError
from ....models.devices import trial
from .matrices import Matrix

Evaluate = Callable[[Tensor, Tensor], Tensor]
"""From states (P, m, n) and noise (P, k, 1), the law's values (P, k, n), all in float64."""

POINTS = 5
NEAR = 4.0  # sds: the rows' second points fill this range between them
TAIL, FAR = -30.0, 1e4  # sds, on opposite sides: beyond any outlier's pull, and beyond any offset's rounding
NOISES = (0.0, 1.0, TAIL, FAR, 2.0**40)  # the last point moves the noise alone, so that it shows the least scale
KNOWN = 1e-9  # of its value: a coordinate with a smaller sd is moved all the same, as the matrices must hold anywhere
PATTERNS = 16  # of signs, which the steps take in turn
SLACK = {torch.float32: 2e-6, torch.float64: 1e-13}  # the rounding of a sum of a hundred terms, over their size
HUGE = {torch.float32: 2.0**60, torch.float64: 2.0**300}  # leaves room for a coefficient of 1e20 or more
NEARER = (2.0**24, 1.0)  # for a still larger one
HIDDEN = 1e-3  # of a point's move: the most that is put down to rounding in terms that cancel inside the model
MANY_CELLS = 16  # beyond these, a law is first read as if its cells were independent
GOLDEN = (math.sqrt(5) - 1) / 2


@lru_cache(maxsize=32)
def _patterns(dim: int, device: torch.device) -> Tensor:
    """(PATTERNS, POINTS, dim, 1), of sizes from 1/2 to 1. The tail and the far point lie on one line."""
    with torch.inference_mode(False):
        index = torch.arange(PATTERNS // 2 * POINTS * dim, dtype=torch.float64, device=device) + 1
        unit = (index.square() * GOLDEN).frac().view(-1, POINTS, dim, 1) - 0.5
        unit[:, 3] = unit[:, 2]
        unit = unit + unit.sign() / 2
        return torch.stack([unit, -unit], 1).flatten(0, 1)


@lru_cache(maxsize=32)
def _reaches(rows: int, device: torch.device) -> Tensor:
    """(POINTS, 1, n) in sds."""
    with torch.inference_mode(False):
        reaches = torch.tensor([0.0, 0.0, TAIL, FAR, 0.0], dtype=torch.float64, device=device).repeat(rows, 1)
        reaches[:, 1] = NEAR * (torch.arange(1, rows + 1, dtype=torch.float64, device=device) * GOLDEN).frac()
        return reaches.T.contiguous()[:, None]


@lru_cache(maxsize=32)
def _noises(dim: int, device: torch.device) -> Tensor:
    """(POINTS, dim, 1), exact in float32."""
    with torch.inference_mode(False):
        sizes = torch.tensor(NOISES, dtype=torch.float64, device=device)[:, None, None]
        return (_patterns(dim, device)[2] * sizes).float().double()


@dataclass(frozen=True, eq=False)
class Affine:
    """What was read of a law with k cells, in float64.

    Attributes:
        offset: (k, n) its value at zero, at the step where it was read.
        matrix: Its slope in x.
        size: The absolute values of `matrix`.
        mixing: The property `noise`; None if the cells were read as independent, as its size is their number squared.
        columns: The cells that have noise.
        scale: (k, n) the slope of each cell in its own noise.
        sd: (k, n) of each cell, given x.
        correlated: Whether any noise reaches another cell.
        singular: Whether any cell of any row lacks noise of its own.
        mixed: The property `probed`; None if `mixing` is, as it is then quickly made and ten times the size of `scale`.
    """

    offset: Tensor
    matrix: Matrix
    size: Matrix
    mixing: Tensor | None
    columns: tuple[int, ...]
    scale: Tensor
    sd: Tensor
    correlated: bool
    singular: bool
    mixed: Tensor | None

    @property
    def probed(self) -> tuple[Tensor, Tensor]:
        """The noise (POINTS, k, n) at the points of the check, and the size of its terms."""
        if self.mixed is not None:
            return self.mixed[0], self.mixed[1]
        terms = _noises(len(self.scale), self.scale.device) * self.scale
        return terms, terms.abs()

    @cached_property
    def noise(self) -> Tensor:
        """(r, k, n) the law's slope in the noise of each of `columns`."""
        return self.scale.T.diag_embed(dim1=0, dim2=1)[list(self.columns)] if self.mixing is None else self.mixing

    @classmethod
    def read(
        cls, evaluate: Evaluate, dim: int, like: Tensor, dtype: torch.dtype, careful: bool = False, apart: bool = False
    ) -> "Affine":
        """`like` is (k, n). If `careful`, a slope that overflows far out is read nearer.

        If the cells are taken to have their noises `apart`, one point moves all of these at once.
        """
        cells, rows = like.shape
        units = torch.eye(dim + cells + 1, dtype=like.dtype, device=like.device)[:, 1:, None]
        units = torch.cat([units[: dim + 1], units[dim + 1 :].sum(0, keepdim=True)]) if apart else units

        def slopes(step: float) -> tuple[Tensor, Tensor]:
            values = evaluate((step * units[:, :dim]).expand(-1, -1, rows), step * units[:, dim:])
            moves = values[1:] - values[0]
            if not moves.requires_grad:  # equal points may round differently at different places of a batch
                moves = moves.masked_fill_(moves.abs() < SLACK[dtype] * values[0].abs(), 0.0)
            return values[0].clone(), moves / step

        offset, found = slopes(HUGE[dtype])
        for step in NEARER if careful else ():
            found = torch.where(found.isfinite(), found, slopes(step)[1])
        plain = found.detach()
        high, low = (
            plain.nan_to_num(-math.inf, -math.inf, -math.inf).amax(2),
            plain.nan_to_num(math.inf, math.inf, math.inf).amin(2),
        )
        scale = found[dim] if apart else found[dim:].diagonal().T
        summary = torch.cat([torch.where(high == low, high, math.nan), (scale == 0).any(1)[None]]).T.tolist()
        matrix = Matrix.of(found[:dim].transpose(0, 1), [line[:dim] for line in summary])
        singular = any(line[-1] for line in summary)
        if apart:
            noisy = tuple(i for i, line in enumerate(summary) if line[dim] != 0)
            return cls(offset, matrix, matrix.abs(), None, noisy, scale, scale.abs(), False, singular, None)
        reached = [(i, j) for i, line in enumerate(summary) for j, value in enumerate(line[dim:-1]) if value != 0]
        columns = sorted({j for _, j in reached})
        noise, noises = found[dim:][columns], _noises(cells, like.device)[:, columns, 0]
        terms = noise.detach().flatten(1)
        probed = torch.stack([noises @ terms, noises.abs() @ terms.abs()]).view(2, POINTS, cells, rows)
        correlated = any(i != j for i, j in reached)
        sd = noise.detach().square().sum(0).sqrt()
        return cls(
            offset, matrix, matrix.abs(), noise, tuple(columns), scale.contiguous(), sd, correlated, singular, probed
        )


class Checked(NamedTuple):
    """A law at one step.

    Attributes:
        affine: Its matrices.
        mean: (k, n) at the centre given.
        broken: (n,) the rows at which the model has no finite value, or None if there are none.
        bent: (POINTS, k, n) where the model and the matrices disagree, or None if they agree everywhere.
    """

    affine: Affine
    mean: Tensor
    broken: Tensor | None = None
    bent: Tensor | None = None


class Probes(NamedTuple):
    """Where one step checks a law.

    Attributes:
        centre: (m, n) of the state's mass.
        spread: (m, n) its sds, roughly.
        wanted: (k, n) or (n,), the cells that count.
        theta: (n, D) in the model's dtype.
    """

    t: int
    centre: Tensor
    spread: Tensor
    wanted: Tensor
    theta: Tensor

    def check(self, evaluate: Evaluate, cells: int, known: Affine | None) -> Checked:
        """The matrices are the `known` ones if those still hold."""
        (dim, rows), device, dtype = self.centre.shape, self.centre.device, self.theta.dtype
        level = self.centre.detach().abs()
        reach = torch.where(self.spread <= KNOWN * level, level + 1, self.spread) * _reaches(rows, device)
        points = torch.addcmul(self.centre, _patterns(dim, device)[self.t % PATTERNS], reach).to(dtype).double()
        values = evaluate(points, _noises(cells, device))
        seen, at = (values.detach(), points.detach()) if values.requires_grad else (values, points)
        moves, changes, sizes = at - at[0], seen - seen[0], seen.abs()

        def excess(affine: Affine) -> Tensor:
            """NaN, or positive, where a value is not what the matrices give."""
            noise, terms = affine.probed
            size = affine.size(at.abs()).add_(sizes).add_(terms)
            gap = affine.matrix(moves).detach().add_(noise).sub_(changes).abs_()
            return gap.sub_(size + size[0], alpha=SLACK[dtype])

        def holds(affine: Affine) -> bool:
            return float(torch.where(self.wanted, excess(affine).amax(0), 0.0).max()) <= 0

        def result(affine: Affine, *faults: Tensor) -> Checked:
            rounded = 0 if dtype == torch.float64 else affine.matrix((self.centre - points[0])[None])[0]
            return Checked(affine, values[0] if dtype == torch.float64 else values[0] + rounded, *faults)

        if known is not None and not values.requires_grad and holds(known):
            return result(known)
        if (
            cells > MANY_CELLS
            and not values.requires_grad
            and holds(affine := self._read(evaluate, seen[0], apart=True))
        ):
            return result(affine)
        if holds(affine := self._read(evaluate, seen[0])):
            return result(affine)
        affine = self._read(evaluate, seen[0], careful=True)
        moved = affine.size(moves.abs()) + affine.probed[1]
        terms = torch.cat([at.abs(), self.theta.detach().T.abs().expand(POINTS, -1, -1)], 1).amax(1, keepdim=True)
        hidden = torch.minimum(SLACK[dtype] * terms, HIDDEN * (moved + affine.sd)) + SLACK[dtype] ** 0.5 * affine.sd
        hidden = hidden + torch.finfo(dtype).tiny  # a smaller number has lost digits
        limit = SLACK[dtype] * torch.finfo(dtype).max
        overflows = (moved > limit) & affine.matrix.dense.isfinite().all(1) | ~(at.abs() < limit).all(1, keepdim=True)
        broken = ((overflows.any(0) | ~(sizes < limit).any(0)) & self.wanted).any(0)
        return result(affine, broken, ~(excess(affine) <= hidden) & self.wanted & ~broken)

    def _read(self, evaluate: Evaluate, like: Tensor, careful: bool = False, apart: bool = False) -> Affine:
        try:
            with trial(like.device):
                return Affine.read(evaluate, len(self.centre), like, self.theta.dtype, careful, apart)
        except ModelError:
            raise
        except (RuntimeError, ValueError, IndexError):  # a linear law, which worked near the mass, works anywhere
            return Affine.read(lambda x, w: like.expand(len(x), -1, -1), len(self.centre), like, self.theta.dtype)
