"""What a squared train over (x_t, x_{t-1}) leaves when x_{t-1} is integrated out:

    p(x_t, y_1..y_t) = exp(log_scale + shift u - precision u^2 / 2) root(u)^2,        u = (x_t - mean) / sd.

The exponential is the Gaussian filter. `root` is a polynomial of norm one under the standard normal law, and is given
by its values at K Gauss-Hermite nodes. `mean` and `sd` are those of x_t given all the data of its stretch of steps, so
the nodes lie where the later steps of that stretch need them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....transport.rosenblatt import rosenblatt
from ....tt.bases import Hermite
from ....tt.domains import LOG_ROOT_TWO_PI
from ....tt.train import Train

DEFENSIVE = 1e-6  # added to a train's square, so that a density has no zero


def log_filter(u: Tensor, precision: Tensor, shift: Tensor) -> Tensor:
    return torch.addcmul(shift, precision, u, value=-0.5).mul_(u)


class Marginal(NamedTuple):
    """The terms of the module's formula, at n rows. All but `values` are (n,).

    `log_total`, `quadrature` and the samplers are for the last step of a stretch, where the filter is standard normal.
    """

    t: int
    mean: Tensor
    sd: Tensor
    precision: Tensor
    shift: Tensor
    log_scale: Tensor
    values: Tensor  # (K, n) of the root, at the nodes

    @property
    def basis(self) -> Hermite:
        return Hermite(len(self.values))

    @property
    def log_total(self) -> Tensor:
        """log p(y_1..y_t)."""
        return self.log_scale + self.sd.log() + LOG_ROOT_TWO_PI

    def rows(self, rows: Tensor) -> "Marginal":
        return Marginal(self.t, *(part[..., rows] for part in self[1:]))

    def log_joint(self, x: Tensor) -> Tensor:
        """log p(x_t, y_1..y_t) at points (P, n)."""
        u = (x - self.mean) / self.sd
        square = self.basis.interpolate(self.values, self.basis.clip(u)).square_().add_(DEFENSIVE)
        return square.log_().add_(self.log_scale).add_(log_filter(u, self.precision, self.shift))

    def log_gaussian(self, x: Tensor) -> Tensor:
        """The same without the root, up to a constant."""
        return log_filter((x - self.mean) / self.sd, self.precision, self.shift)

    def matched(self) -> "Marginal":
        """For `log_gaussian` alone: with the root's square replaced by the Gaussian factor of the same two moments."""
        nodes, weights = self.basis.tables(self.values)[:2]
        mean, square = torch.stack([weights * nodes, weights * nodes * nodes]) @ self.values.square()
        precision = 1 / square.addcmul_(mean, mean, value=-1)
        return self._replace(precision=self.precision + precision - 1, shift=self.shift.addcmul(mean, precision))

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """The nodes (K, n) and their masses."""
        nodes, weights = self.basis.tables(self.values)[:2]
        return torch.addcmul(self.mean, self.sd, nodes[:, None]), self.values.square().mul_(weights[:, None])

    def sample_whitened(self, rows: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Draws (N,) of u at `rows` (N,), from `uniform` (N, 1), and their log-density."""
        _, weights, analysis = self.basis.tables(self.values)[:3]
        family = Train((self.basis,), ((analysis * weights.sqrt()).T[..., None],))  # of the Lagrange polynomials
        start = self.values.nan_to_num(1.0).index_select(1, rows)
        u, log_density = rosenblatt(family, DEFENSIVE, uniform[:, :0], uniform, invert=True, start=start)
        return u[:, 0], log_density[:, 0]

    def sample(self, rows: Tensor, uniform: Tensor) -> Tensor:
        return torch.addcmul(self.mean[rows], self.sd[rows], self.sample_whitened(rows, uniform)[0])
