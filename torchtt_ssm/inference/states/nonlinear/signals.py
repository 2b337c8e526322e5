"""The few linear combinations of the state through which an observation may depend on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .algebra import Gaussian, identity, paired_points
from .rows import Rows

MOST_SIGNALS = 2  # a search for more costs as much as working in all coordinates
NEGLIGIBLE = 1e-3  # of a log-density, or of the rows' relevance


class Signals(NamedTuple):
    """The observation as a function of r variables, which the prediction makes standard normal."""

    rows: Rows
    predicted: Gaussian
    basis: Tensor | None  # (n, m, r), orthonormal in the whitened prediction; None for all m coordinates

    @property
    def dim(self) -> int:
        return (self.predicted.root if self.basis is None else self.basis).shape[2]

    def states(self, u: Tensor) -> Tensor:
        mean, root = self.predicted
        return self.rows.natural(Gaussian(mean, root if self.basis is None else root @ self.basis).at(u))

    def log_likelihood(self, u: Tensor) -> Tensor:
        """(n, P), at `u` of shape (P, r) or (n, P, r)."""
        return self.rows.log_likelihood(self.states(u))

    def embedded(self, law: Gaussian) -> Gaussian:
        """A law of the signals, as one of the whitened prediction."""
        if self.basis is None:
            return law
        change = self.basis @ (law.root - identity(law.root)) @ self.basis.mT
        return Gaussian((self.basis @ law.mean[..., None])[..., 0], change + identity(change))


def find_signals(rows: Rows, predicted: Gaussian, relevance: Tensor) -> Signals:
    """Gradients of the log-likelihood span the signals, once it does not change across them at other points."""
    whole, dim = Signals(rows, predicted, None), predicted.mean.shape[1]
    most = min(MOST_SIGNALS, dim - 1)
    if rows.model.observation_dim > most:
        return whole
    probes = paired_points(dim + 8, dim, relevance.device)[: MOST_SIGNALS + 3] / 2
    steps, tests = torch.finfo(rows.model.dtype).eps ** (1 / 3) * identity(probes), probes[MOST_SIGNALS:]
    basis = probes.new_zeros(len(relevance), dim, 0)
    for probe in probes[:most]:
        values = whole.log_likelihood(torch.cat([probe + steps, probe - steps, tests]))
        gradient = (values[:, :dim] - values[:, dim : 2 * dim]).nan_to_num(0.0, 0.0, 0.0)[..., None]
        gradient = gradient / gradient.abs().amax(1, keepdim=True).clamp_min(1e-300) + 1e-12 * probe[:, None]
        for _ in range(2):  # the second pass removes what rounding left
            gradient = gradient - basis @ (basis.mT @ gradient)
            gradient = gradient / gradient.norm(dim=1, keepdim=True)
        basis = torch.cat([basis, gradient], 2)
        found = Signals(rows, predicted, basis)
        same = found.log_likelihood(tests @ basis).isclose(values[:, 2 * dim :], NEGLIGIBLE, NEGLIGIBLE, True)
        if bool(relevance @ (~same.all(1)).double() < NEGLIGIBLE):
            return found
    return whole
