"""The filtering density p(x_t | theta, y_1..y_t) at the nodes, in the forms that the next step needs."""

from functools import lru_cache

import torch
from torch import Tensor

from ....transport.points import normal_points
from ....transport.squared import DEFENSIVE, log_weight
from ....tt.approximation import grid
from ....tt.bases import Basis, Hermite
from ....tt.domains import LOG_ROOT_TWO_PI
from .slices import Slice

CLOUD_POINTS = 1280
TABLE_STRIDE = 4
STEEPEST_TAIL = 2.0  # nats for each standard deviation, on top of the Gaussian's


class Belief:
    """A slice's marginal, with a quadrature for it: `points` (n, Q, m), `weights` and `log_density` (n, Q)."""

    def __init__(self, source: Slice) -> None:
        self.source, frames, like = source, source.frames, source.loadings
        count, basis, dim = len(like), source.train.bases[0], source.train.dim // 2
        size = max(CLOUD_POINTS // count, 24 * dim)
        self._table: Tensor | None = None
        if dim == 1 and isinstance(basis, Hermite):
            # The next step asks for thousands of values, and looking them up is far cheaper than the train.
            self._reach, line, functions = _line(basis, TABLE_STRIDE * max(size, basis.size), like.dtype, like.device)
            mixed = (like @ source.train.cores[0].mT.flatten(1)).view(-1, basis.size)
            self._table = (mixed @ functions).view(count, -1, len(line)).square_().sum(1).add_(DEFENSIVE).log_()
            self._table -= frames.log_volume(0, 1) + LOG_ROOT_TWO_PI
            u = line[::TABLE_STRIDE, None]
            self.log_density = self._table[:, ::TABLE_STRIDE] - 0.5 * u.square().T
            self.weights = self.log_density.softmax(1)
            self._table = _for_lookup(self._table, self._reach)
        else:
            u, log_weights = _rule(basis, dim, size, like.dtype, like.device)
            log_ratio = source.ratio(u.expand(count, -1, -1)).log()
            self.log_density = log_ratio + log_weight(source.train, u) - frames.log_volume(0, dim)
            self.weights = (log_ratio + log_weights).softmax(1)
        self.points = frames.color(u)

    def log_prob(self, x: Tensor, rows: Tensor | slice) -> Tensor:
        """The log-density (B, K) at points (B, K, m) of the nodes `rows`."""
        if self._table is None:
            return self.source.log_prob(x, rows)
        table, u = self._table[rows], self.source.frames.select(rows).whiten(x)[..., 0]
        cells = table.shape[1] - 1
        position = (u * ((cells - 2) / (2 * self._reach))).add_(cells / 2).nan_to_num_(0.0)
        start = position.floor().clamp_(0, cells - 1)
        cell = start.long()
        value = torch.lerp(table.gather(1, cell), table[:, 1:].gather(1, cell), position.sub_(start))
        return value.addcmul_(u, u, value=-0.5)


def _for_lookup(table: Tensor, reach: float) -> Tensor:
    """The values to join by straight lines.

    They are moved so that each line has the curve's own mean, or the evidence would drift by a little at every step.
    A cell more at each end carries on the trend inside: a tail is seldom exactly Gaussian.
    """
    cells = table.shape[1] - 1
    table[:, 1:-1].sub_(table.diff(n=2).clamp_(-1, 1), alpha=1 / 12)
    gap, limit = cells // 10, STEEPEST_TAIL * 2 * reach / cells
    outer, inner = (table[:, k : cells - k + 1 : cells - 2 * k] for k in (gap // 2, gap // 2 + gap))
    ends = ((outer - inner) / gap).clamp_(-limit, limit).add_(table[:, ::cells])
    return torch.cat([ends[:, :1], table, ends[:, 1:]], 1)


@lru_cache(maxsize=64)
def _line(basis: Hermite, cells: int, dtype: torch.dtype, device: torch.device) -> tuple[float, Tensor, Tensor]:
    """Half the length of an even grid, the grid, and the basis on it."""
    reach = max(basis.reach, 5.0)
    line = torch.linspace(-reach, reach, cells + 1, dtype=dtype, device=device)
    return reach, line, basis(basis.clip(line))


@lru_cache(maxsize=64)
def _rule(basis: Basis, dim: int, count: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """About `count` points (Q, dim), and log weights (Q,), for integrals against the weight of `basis`."""
    if dim > 1 and basis.size**dim > 4 * count:
        points = normal_points(4 * count, dim, dtype, device)
        return points, basis.domain.log_weight(points).sum(1) + 0.5 * points.square().sum(1)
    if isinstance(basis, Hermite):
        basis = Hermite(min(max(round(count ** (1 / dim)), basis.size), 24))
    points, log_weights = grid((basis,) * dim, dtype, device)
    repeats = max(count // len(points), 1)  # each copy gets its own draw from the transition
    return points.repeat(repeats, 1), log_weights.repeat(repeats)
