"""The few linear combinations of the state through which an observation may depend on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...vector import Rows
from ..algebra import Gaussian, identity, paired_points

MOST_SIGNALS = 2  # a search for more costs as much as working in all coordinates
NEGLIGIBLE = 1e-3  # of a log-density, or of the rows' relevance


class Signals(NamedTuple):
    """The observation as a function of r variables, which the prediction makes standard normal."""

    rows: Rows
    reach: Gaussian  # the predicted mean, and (n, m, r) how the state moves with each
    basis: Tensor | None  # (n, m, r), orthonormal in the whitened prediction; None for all m coordinates

    @property
    def dim(self) -> int:
        return self.reach.root.shape[2]

    def select(self, rows: Tensor) -> "Signals":
        return Signals(
            self.rows.select(rows), self.reach.select(rows), None if self.basis is None else self.basis[rows]
        )

    def states(self, u: Tensor) -> Tensor:
        return self.rows.natural(self.reach.at(u))

    def log_likelihood(self, u: Tensor) -> Tensor:
        """(n, P), at `u` of shape (P, r) or (n, P, r)."""
        return self.rows.log_likelihood(self.states(u))


def find_signals(rows: Rows, predicted: Gaussian, relevance: Tensor, most: int = 0) -> Signals:
    """Gradients of the log-likelihood span the signals, once it does not change across them at other points.

    Up to `most` are looked for in any case, and up to `MOST_SIGNALS` if the observation has no more cells.
    """
    whole, dim = Signals(rows, predicted, None), predicted.root.shape[2]
    if rows.model.observation_dim <= (few := min(MOST_SIGNALS, dim - 1)):
        most = max(most, few)
    if not most:
        return whole
    probes = paired_points(dim + 8, dim, relevance.device)[: max(most, MOST_SIGNALS) + 3] / 2
    steps, tests = torch.finfo(rows.model.dtype).eps ** 0.5 * identity(probes), probes[-3:]
    basis = probes.new_zeros(len(relevance), dim, 0)
    for probe in probes[:most]:
        values = whole.log_likelihood(torch.cat([probe + steps, probe[None], tests]))
        gradient = (values[:, :dim] - values[:, dim, None]).nan_to_num(0.0, 0.0, 0.0)[..., None]
        gradient = gradient / gradient.abs().amax(1, keepdim=True).clamp_min(1e-300) + 1e-12 * probe[:, None]
        for _ in range(2):  # the second pass removes what rounding left
            gradient = gradient - basis @ (basis.mT @ gradient)
            gradient = gradient / gradient.norm(dim=1, keepdim=True)
        basis = torch.cat([basis, gradient], 2)
        found = Signals(rows, Gaussian(predicted.mean, predicted.root @ basis), basis)
        same = found.log_likelihood(tests @ basis).isclose(values[:, dim + 1 :], NEGLIGIBLE, NEGLIGIBLE, True)
        if bool(relevance @ (~same.all(1)).double() < NEGLIGIBLE):
            return found
    return whole
