"""An autoregressive map, which straightens curved ridges and evens out funnels before a mixture is fitted."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ...transport.descent import Sample, descend, shrunk
from ...transport.mixture import triangular_root

MOST_BENT = 8  # leading coordinates that the others may depend on nonlinearly
SCALE_DRIVERS = 6  # those that set the others' scales
CURVED_DRIVERS = 3  # and of these, the ones whose products do
MANY = 16  # coordinates, beyond which the means stay linear and the points go to the scales
COUNTED = 0.01  # of an even weight. A lighter point says little of the scales about it
BEYOND = 0.5  # by which a log-scale may pass those at the other points; unchecked, it throws a tail out to infinity
SCORING_STEPS = 3  # of weighted maximum likelihood, to start the descent from


class Shape(NamedTuple):
    """How many leading coordinates have nonlinear features for the means, and products for the log-scales."""

    bent: int
    curved: int

    def widths(self, dim: int) -> tuple[list[int], list[int]]:
        """How many features the mean and the log-scale of each coordinate use."""
        of_means = (4 + j if j < self.bent else 1 for j in range(dim - 1))
        of_scales = (2 + j if j < self.curved else int(j < SCALE_DRIVERS) for j in range(dim - 1))
        return list(accumulate(of_means, initial=1)), list(accumulate(of_scales, initial=1))

    def coefficients(self, dim: int) -> int:
        return sum(map(sum, self.widths(dim)))


@dataclass(frozen=True, eq=False)
class Autoregressive:
    """In the sequence `order`, each standardised coordinate has a mean and a log-scale that the earlier ones set.

    It is triangular only in that sequence, so it is a `Preconditioner` of the reordered points x[:, order], and its
    methods take and return those. Far out, means grow at most linearly and scales level off.
    """

    order: Tensor  # (d,)
    centre: Tensor  # (d, 1), in that sequence, as is `scale`
    scale: Tensor
    shape: Shape
    means: Tensor  # (d, features)
    log_scales: Tensor  # (d, features)
    limits: tuple[Tensor, Tensor] | None = None  # (d, 1) the least and the largest log-scale

    def _laws(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the log-scales (k, N) of leading standardised coordinates. None depends on the last row."""
        k, (for_mean, for_scale) = len(w), _features(w, self.shape)
        log_scale = self.log_scales[:k, : len(for_scale)] @ for_scale
        if self.limits is not None:
            log_scale = log_scale.clamp_(self.limits[0][:k], self.limits[1][:k])
        return self.means[:k, : len(for_mean)] @ for_mean, log_scale

    def standardized(self, x: Tensor) -> Tensor:
        return (x.T.contiguous() - self.centre[: x.shape[1]]) / self.scale[: x.shape[1]]

    def whiten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not (k := x.shape[1]):
            return x, x
        mean, log_scale = self._laws(w := self.standardized(x))
        return ((w - mean) * (-log_scale).exp()).T, -(log_scale + self.scale[:k].log()).T

    def color(self, u: Tensor) -> tuple[Tensor, Tensor]:
        if not (k := u.shape[1]):
            return u, u
        w = u.new_zeros(u.T.shape)
        for j, column in enumerate(u.T):
            mean, log_scale = self._laws(w[: j + 1])
            w[j] = torch.addcmul(mean[j], log_scale[j].exp(), column)
        return torch.addcmul(self.centre[:k], self.scale[:k], w).T, -(log_scale + self.scale[:k].log()).T


def _features(w: Tensor, shape: Shape) -> tuple[Tensor, Tensor]:
    """Regressors (F, N) for the means and for the log-scales, in the order of the last coordinate that they use."""
    one, soft = torch.ones_like(w[:1]), 2 * (w[: max(shape.bent, shape.curved)] / 2).tanh()
    products = [soft[: j + 1] * soft[j] for j in range(len(soft))]
    for_mean, for_scale = [one], [one]
    for j, (row, level) in enumerate(zip(w[:-1, None], 4 * (w[:-1, None] / 4).tanh(), strict=True)):
        for_mean += [row, soft[j, None], soft[j, None] ** 3 / 3, products[j]] if j < shape.bent else [row]
        for_scale += [level, products[j]] if j < shape.curved else [level] * (j < SCALE_DRIVERS)
    return torch.cat(for_mean), torch.cat(for_scale)


def fit_autoregressive(sample: Sample, goal: float, steps: int) -> tuple[Autoregressive, float] | None:
    """The richest map that the points support, and the divergence that it leaves at fresh points."""
    dim = sample.x.shape[1]
    room = min(1.5 * sample.effective, sample.informative / 2.5)
    most = min(dim - 1, MOST_BENT) if dim <= MANY else 0
    shapes = [Shape(0, 0), *(Shape(min(k, most), min(k, dim - 1, CURVED_DRIVERS)) for k in range(1, MOST_BENT + 1))]
    supported = [shape for shape in shapes if shape.coefficients(dim) <= room]
    if dim < 2 or not supported:
        return None
    fit = min((_Fit(sample, order, supported[-1]) for order in _orders(sample)), key=lambda fit: fit.entropy)
    vector, loss = descend(sample, fit.evaluate, fit.mean_mask.numel() + fit.scale_mask.numel(), goal, steps)
    return fit.result(vector), loss * sample.inflation(supported[-1].coefficients(dim))


def _orders(sample: Sample) -> list[Tensor]:
    """Two guesses: first the coordinates that set the others' spread; or last those that the others all but fix."""
    weights = sample.weights
    centred = (sample.x - weights @ sample.x).T
    w = centred / (centred.square() @ weights).sqrt()[:, None].clamp_min(1e-300)
    identity = torch.diag(torch.ones_like(w[:, 0]))
    precision = torch.linalg.inv_ex((w * weights) @ w.T + 1e-12 * identity)[0]
    spread = ((precision @ w) * precision.diagonal().rsqrt()[:, None]).abs()  # each one's residual, given all others
    drive = ((w * weights) @ spread.T * (1 - identity)).square().sum(1)
    return [drive.argsort(descending=True), precision.diagonal().argsort()]


class _Fit:
    """Features are made orthonormal under the weights, in their order, so that each coordinate uses a leading part."""

    def __init__(self, sample: Sample, order: Tensor, shape: Shape) -> None:
        x, weights, dim = sample.x, sample.weights, len(order)
        centre = weights @ x
        scale = (weights @ (x - centre).square()).sqrt().clamp_min(1e-300)
        self.map = Autoregressive(order, centre[order, None], scale[order, None], shape, x[:0], x[:0])
        self.counted = weights > COUNTED / len(weights)
        self.constant = -(scale * math.sqrt(2 * math.pi)).log().sum()
        self.w, ridge = self.map.standardized(x[:, order]), 1e-3 / sample.effective
        (self.for_mean, self.mean_root), (self.for_scale, self.scale_root) = (
            _orthonormal(features, weights, ridge) for features in _features(self.w, shape)
        )
        self.mean_mask, self.scale_mask = (
            torch.arange(widths[-1], device=x.device) < order.new_tensor(widths)[:, None]
            for widths in shape.widths(dim)
        )
        means = (self.w * weights) @ self.for_mean.T * self.mean_mask
        self.unit = ((self.w - means @ self.for_mean).square() @ weights).sqrt()[:, None].clamp_min(1e-150)
        self.means = shrunk(means, self.unit / math.sqrt(sample.effective))
        squares = (self.w - self.means @ self.for_mean).square()
        log_scales = self.unit.log() * weights @ self.for_scale.T * self.scale_mask[:1]
        for _ in range(SCORING_STEPS):
            score = (squares * (-2 * log_scales @ self.for_scale).exp() - 1).clamp_max(20) / 2
            log_scales = log_scales + 0.7 * (score * weights) @ self.for_scale.T * self.scale_mask
        self.log_scales = shrunk(log_scales, math.sqrt(0.5 / sample.effective))
        log_density = self.evaluate(x.new_zeros(self.mean_mask.numel() + self.scale_mask.numel()))[0]
        self.entropy = -float(weights @ log_density.clamp_min(-1e12))

    def _unpack(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        of_means, of_scales = vector.split([self.mean_mask.numel(), self.scale_mask.numel()])
        means = self.means + of_means.view_as(self.means) * self.unit
        return means, self.log_scales + of_scales.view_as(self.log_scales) * math.sqrt(0.5)

    def evaluate(self, vector: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        means, log_scales = self._unpack(vector)
        log_scale = log_scales @ self.for_scale
        precision = (-log_scale).exp()
        u = (self.w - means @ self.for_mean) * precision

        def backward(cotangent: Tensor) -> Tensor:
            pulled = u * cotangent
            of_means = (pulled * precision) @ self.for_mean.T * (self.unit * self.mean_mask)
            of_scales = (pulled * u - cotangent) @ self.for_scale.T * self.scale_mask * math.sqrt(0.5)
            return torch.cat([of_means.flatten(), of_scales.flatten()])

        return self.constant - torch.addcmul(log_scale, u, u, value=0.5).sum(0), backward

    def result(self, vector: Tensor) -> Autoregressive:
        parts = self._unpack(vector)
        means, log_scales = (
            torch.linalg.solve_triangular(root, part, upper=False, left=False)
            for root, part in zip((self.mean_root, self.scale_root), parts, strict=True)
        )
        low, high = (parts[1] @ self.for_scale[:, self.counted]).aminmax(dim=1, keepdim=True)
        return replace(self.map, means=means, log_scales=log_scales, limits=(low - BEYOND, high + BEYOND))


def _orthonormal(features: Tensor, weights: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    penalty = torch.diag(torch.full_like(features[:, 0], math.sqrt(ridge)))
    root = triangular_root(torch.cat([(features * weights.sqrt()).T, penalty]))
    return torch.linalg.solve_triangular(root, features, upper=False), root
