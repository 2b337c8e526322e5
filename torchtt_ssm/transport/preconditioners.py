"""Preconditioners: lower-triangular changes of variables from a target's coordinates x to a train's, u."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..tt.domains import Gaussian

KNOTS = (-1.5, 0.0, 1.5)


class Preconditioner(Protocol):
    """Both methods take the leading k coordinates, (N, k), for any k up to the dimension.

    They return the mapped points and the log of the diagonal of du/dx, both (N, k).
    """

    def whiten(self, x: Tensor) -> tuple[Tensor, Tensor]: ...

    def color(self, u: Tensor) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True, eq=False)
class Linear:
    """x = mean + root u, with a lower-triangular root (section 5.2 of Zhao and Cui)."""

    mean: Tensor
    root: Tensor

    @classmethod
    def fit(cls, x: Tensor, weights: Tensor) -> "Linear":
        """Match the moments of points (N, D) with weights (N,) that sum to one."""
        precise, weights = x.double(), weights.double()
        mean = weights @ precise
        covariance = (precise - mean).T * weights @ (precise - mean)
        covariance = covariance + torch.diag(1e-10 * covariance.diagonal() + 1e-30)
        return cls(mean.to(x.dtype), torch.linalg.cholesky_ex(covariance)[0].to(x.dtype))

    @classmethod
    def diagonal(cls, mean: Tensor, scale: Tensor) -> "Linear":
        return cls(mean, torch.diag(scale))

    def _log_slope(self, x: Tensor) -> Tensor:
        return (-self.root.diagonal()[: x.shape[1]].log()).expand_as(x)

    def whiten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        k = x.shape[1]
        u = torch.linalg.solve_triangular(self.root[:k, :k].T, x - self.mean[:k], upper=True, left=False)
        return u, self._log_slope(x)

    def color(self, u: Tensor) -> tuple[Tensor, Tensor]:
        k = u.shape[1]
        return torch.addmm(self.mean[:k], u, self.root[:k, :k].T), self._log_slope(u)


def _features(w: Tensor) -> tuple[Tensor, Tensor]:
    """Regressors for a coordinate's mean, which grow at most linearly, and for its log-scale, which level off."""
    soft, one = 4 * torch.tanh(w / 4), w.new_ones(len(w), 1)
    rows, columns = torch.triu_indices(w.shape[1], w.shape[1], 1, device=w.device)
    bends = [((w - knot).square() + 1).sqrt() for knot in KNOTS]
    return torch.cat([one, w, *bends, soft[:, rows] * soft[:, columns]], 1), torch.cat([one, soft], 1)


def _ridge(features: Tensor, target: Tensor, weights: Tensor, penalty: Tensor) -> Tensor:
    weighted = features.T * weights
    identity = torch.eye(features.shape[1], dtype=features.dtype, device=features.device)
    return torch.linalg.solve_ex(weighted @ features + penalty * identity, weighted @ target)[0]


@dataclass(frozen=True, eq=False)
class Conditional:
    """After `linear`, each coordinate has a mean and a log-scale that are smooth functions of the earlier ones.

    This straightens curved ridges and funnels.
    """

    linear: Linear
    means: tuple[Tensor, ...]
    log_scales: tuple[Tensor, ...]

    @classmethod
    def fit(cls, x: Tensor, weights: Tensor) -> "Conditional":
        """Penalised maximum likelihood on points (N, D) with weights (N,) that sum to one."""
        linear = Linear.fit(x, weights)
        w, penalty = linear.whiten(x)[0], 4 * weights.square().sum()
        means, log_scales = [], []
        for k in range(x.shape[1]):
            for_mean, for_scale = _features(w[:, :k])
            log_scale = x.new_zeros(k + 1)
            for _ in range(4):  # Fisher scoring
                precision = (-2 * for_scale @ log_scale).exp()
                mean = _ridge(for_mean, w[:, k], weights * precision, penalty / 4)
                score = ((w[:, k] - for_mean @ mean).square() * precision - 1).clamp_max(30) / 2
                log_scale = _ridge(for_scale, for_scale @ log_scale + score, weights, penalty)
            means.append(mean)
            log_scales.append(log_scale)
        return cls(linear, tuple(means), tuple(log_scales))

    def _law(self, w: Tensor) -> tuple[Tensor, Tensor]:
        for_mean, for_scale = _features(w)
        return for_mean @ self.means[w.shape[1]], for_scale @ self.log_scales[w.shape[1]]

    def whiten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        w, log_slope = self.linear.whiten(x)
        if not x.shape[1]:
            return w, log_slope
        laws = [self._law(w[:, :k]) for k in range(x.shape[1])]
        mean, log_scale = (torch.stack(part, 1) for part in zip(*laws, strict=True))
        return (w - mean) * (-log_scale).exp(), log_slope - log_scale

    def color(self, u: Tensor) -> tuple[Tensor, Tensor]:
        w = log_scales = u[:, :0]
        for column in u.unbind(1):
            mean, log_scale = self._law(w)
            w = torch.cat([w, (mean + log_scale.exp() * column)[:, None]], 1)
            log_scales = torch.cat([log_scales, log_scale[:, None]], 1)
        x, log_slope = self.linear.color(w)
        return x, log_slope - log_scales


def gaussian_score(preconditioner: Preconditioner, x: Tensor, weights: Tensor) -> Tensor:
    """The mean log-density of weighted points, if the preconditioner made them standard normal."""
    u, log_slope = preconditioner.whiten(x)
    return weights @ (Gaussian().log_weight(u) + log_slope).sum(1)


def best_fit(x: Tensor, weights: Tensor) -> Linear | Conditional:
    """The conditional map if it explains the points better than its extra coefficients would by chance."""
    conditional = Conditional.fit(x, weights)
    gain = gaussian_score(conditional, x, weights) - gaussian_score(conditional.linear, x, weights)
    coefficients = sum(len(part) for part in conditional.means + conditional.log_scales)
    return conditional if bool(gain > 0.01 + coefficients * weights.square().sum()) else conditional.linear
