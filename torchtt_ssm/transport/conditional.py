"""The conditional map: a triangular preconditioner that follows curved ridges, funnels and skewed marginals.

With w = (x - mean) / sd, each coordinate is made standard normal given the earlier ones by

    r_k = (w_k - m_k(w_1..w_{k-1})) / exp(l_k(w_1..w_{k-1})),        u_k = sinh(tail_k asinh(r_k) - skew_k).

The second step is the sinh-arcsinh transformation. The location m_k and the log-scale l_k are linear in features of the
earlier coordinates: each w_j itself, and monomials in the bounded s_j = SOFT tanh(w_j / SOFT). Those of m_k go up to
the map's degree, and those of l_k to one less. Far out, locations thus grow at most linearly. A noise scale that is
itself a parameter is followed exactly, since its logarithm is a coordinate.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ..tt.domains import LOG_ROOT_TWO_PI, asinh
from ..tt.kernels import blockwise
from .descent import Sample, descend, shrunk
from .preconditioners import Linear

SOFT = 3.0  # sds, at which the monomials level off
COUNTED = 1e-4  # of an even weight; a lighter point says nothing of the scales about it
BEYOND = 0.5  # by which a log-scale may pass those at the counted points
PROGRESS = 0.01  # of the divergence; what a step gains below this, the train gains more cheaply
WORTH_RESTARTING = 0.5  # of the divergence that a descent left; another start must be below it to earn a second one
MEAN_LOG_NORMAL, SD_LOG_NORMAL = -0.635, 1.11  # the moments of log |u| for a standard normal u


class _Features:
    """Makes the features (F, N) in blocks, each of which has those that one more coordinate brings."""

    def __init__(self, degree: int) -> None:
        self._degree = degree
        self._monomials: list[Tensor] = []  # so far, for each degree from 1 to the last but one

    def add(self, w: Tensor) -> Tensor:
        """For the next coordinate (1, N): itself, and then the monomials that involve it, by rising degree."""
        new, known = [SOFT * (w / SOFT).tanh()], self._monomials
        self._monomials = []
        for d in range(self._degree - 1):
            self._monomials.append(torch.cat([known[d], new[d]]) if known else new[d])
            new.append(new[0] * self._monomials[d])
        return torch.cat([w, *new])

    @classmethod
    def of(cls, w: Tensor, degree: int) -> Tensor:
        """A constant, and the blocks of all coordinates of `w` (k, N) but the last."""
        features = cls(degree)
        return torch.cat([torch.ones_like(w[:1]), *(features.add(w[j : j + 1]) for j in range(len(w) - 1))])


@lru_cache(maxsize=64)
def _layout(dim: int, degree: int) -> tuple[tuple[int, int], ...]:
    """For each feature, the number of leading coordinates that it needs, and its degree; zero for a linear one."""
    sizes = ((j + 1, d, math.comb(j + d - 1, j) if d else 1) for j in range(dim - 1) for d in range(degree + 1))
    return ((0, 0), *((needed, d) for needed, d, size in sizes for _ in range(size)))


def coefficients(dim: int, degree: int) -> int:
    """How many numbers a fit of this map has to find."""
    return 2 * dim + sum((dim - needed) * (1 + (d < degree)) for needed, d in _layout(dim, degree))


def _sinh_arcsinh(r: Tensor, factor: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """sinh(factor asinh(r) + shift), and the logarithm of its slope."""
    u = torch.addcmul(shift, factor, asinh(r)).sinh()
    return u, factor.log() + ((1 + u.square()) / (1 + r.square())).log() / 2


@dataclass(frozen=True, eq=False)
class Conditional:
    """Implements `Preconditioner`. The module's text has the formulas."""

    linear: Linear  # the moments of the points that it was fitted to
    degree: int
    laws: Tensor  # (D, 2, F), the coefficients of each coordinate's location and log-scale
    limits: Tensor  # (2, D, 1), the least and the largest log-scale
    skew: Tensor  # (D, 1)
    tail: Tensor  # (D, 1)

    def _blockwise(self, function: Callable[[Tensor], list[Tensor]], points: Tensor) -> tuple[Tensor, Tensor]:
        if not (k := points.shape[1]):
            return points, points
        both = blockwise(lambda block: torch.cat(function(block)), self.laws.shape[2], points.T.contiguous()).T
        return both[:, :k], both[:, k:]

    def _moments(self, k: int) -> tuple[Tensor, Tensor]:
        return self.linear.mean[:k, None], self.linear.root[:k].norm(dim=1, keepdim=True)

    def whiten(self, x: Tensor) -> tuple[Tensor, Tensor]:
        k = x.shape[1]
        mean, sd = self._moments(k)

        def all_at_once(block: Tensor) -> list[Tensor]:
            features = _Features.of(w := (block - mean) / sd, self.degree)
            location, log_scale = self.laws[:k, :, : len(features)].transpose(0, 1) @ features
            log_scale = log_scale.clamp(*self.limits[:, :k])
            u, log_slope = _sinh_arcsinh((w - location) / log_scale.exp(), self.tail[:k], -self.skew[:k])
            return [u, log_slope - log_scale - sd.log()]

        return self._blockwise(all_at_once, x)

    def color(self, u: Tensor) -> tuple[Tensor, Tensor]:
        k = u.shape[1]
        (mean, sd), laws = self._moments(k), self.laws[:k].flatten(0, 1)

        def in_turn(block: Tensor) -> list[Tensor]:
            r, log_slope = _sinh_arcsinh(block, 1 / self.tail[:k], self.skew[:k] / self.tail[:k])
            features, used, w, log_scales = _Features(self.degree), 1, [], []
            sums = laws[:, :1].expand(-1, r.shape[1])  # of the features so far, for the coordinates still to come
            for j in range(k):
                log_scales.append(sums[1:2].clamp(*self.limits[:, j]))
                w.append(torch.addcmul(sums[:1], log_scales[j].exp(), r[j]))
                if j < k - 1:
                    new = features.add(w[j])
                    sums, used = torch.addmm(sums[2:], laws[2 * j + 2 :, used : used + len(new)], new), used + len(new)
            return [torch.addcmul(mean, sd, torch.cat(w)), -(log_slope + torch.cat(log_scales) + sd.log())]

        return self._blockwise(in_turn, u)


def fit_conditional(sample: Sample, degree: int, goal: float, steps: int) -> tuple[Conditional, float]:
    """The map under which `sample` is most nearly standard normal, and the divergence that it leaves at these points.

    It starts from weighted least squares, and takes at most `steps` of `descend` towards the divergence `goal`. In a
    deep funnel that descent ends far above the loss of a start from the log residuals, and is then repeated from there.
    """
    fit = _Fit(sample, degree)

    def descended(steps: int) -> tuple[Tensor, float]:
        return descend(sample, fit.evaluate, sum(unit.numel() for unit in fit.units), goal, steps, PROGRESS)

    vector, loss = descended(steps)
    first = fit.result(vector), loss
    if not steps or loss <= goal:
        return first
    fit.start_by_log_residuals()
    if not descended(0)[1] < WORTH_RESTARTING * loss:
        return first
    vector, loss = descended(steps)
    return fit.result(vector), loss


class _Regressors:
    """Some features, made orthonormal under the weights in their order, so that each coordinate uses a leading part."""

    def __init__(self, features: Tensor, layout: Sequence[tuple[int, int]], sample: Sample) -> None:
        needed, degree = torch.tensor(layout, device=features.device).T
        self.widths = [sum(leading <= k for leading, _ in layout) for k in range(sample.x.shape[1])]
        gram = (features * sample.weights) @ features.T
        ridge = torch.where(degree > 0, 0.1 / sample.effective, 1e-12)
        self.root = torch.linalg.cholesky_ex(gram + torch.diag(ridge))[0]
        self.values = torch.linalg.solve_triangular(self.root, features, upper=False)
        self.mask = needed <= torch.arange(sample.x.shape[1], device=needed.device)[:, None]

    def project(self, rows: Tensor) -> Tensor:
        """The products (D, F) of each coordinate's row of `rows` (D, N) with the regressors that it may use."""
        return rows @ self.values.T * self.mask

    def left_out_residuals(self, rows: Tensor, weights: Tensor) -> Tensor:
        """What least squares on the other points leave of `rows` (D, N) at each point.

        The plain residual of a heavy, outlying point is near zero, which would pass for a small scale there.
        """
        leverage = self.mask.to(rows.dtype) @ self.values.square() * weights
        return (rows - self.project(rows * weights) @ self.values) / (1 - leverage).clamp_min(1e-6)

    def regress(self, rows: Tensor, weights: Tensor, effective: float) -> Tensor:
        """The coefficients (D, F) of `rows` (D, N) by least squares, with those that are only noise shrunk.

        Each row has its own `weights` (D, N): those of the sample, over the variance of its residual at each point.
        """
        found, rounding = torch.zeros_like(self.mask, dtype=rows.dtype), 100 * torch.finfo(rows.dtype).eps
        for k, width in enumerate(self.widths):
            weighted = self.values[:width] * weights[k]
            gram = weighted @ self.values[:width].T
            root = torch.linalg.cholesky_ex(gram + torch.diag(rounding * gram.diagonal() + 0.1 / effective))[0]
            white = torch.linalg.solve_triangular(root.T, rows[k, None] @ weighted.T, upper=True, left=False)
            white = shrunk(white, 1 / math.sqrt(effective))
            found[k, :width] = torch.linalg.solve_triangular(root, white, upper=False, left=False)[0]
        return found

    def original(self, coefficients: Tensor) -> Tensor:
        """Coefficients of the features as they were."""
        return torch.linalg.solve_triangular(self.root, coefficients, upper=False, left=False)


class _Fit:
    """A start by weighted least squares, and the map's log-density as a function of changes to that start."""

    def __init__(self, sample: Sample, degree: int) -> None:
        x, weights = sample.x, sample.weights
        self.linear, self.degree, self.counted = Linear.fit(x, weights), degree, weights > COUNTED / len(x)
        sd = self.linear.root.norm(dim=1)
        self.w, self.constant = ((x - self.linear.mean) / sd).T.contiguous(), -(sd.log() + LOG_ROOT_TWO_PI).sum()
        features, layout = _Features.of(self.w, degree), _layout(len(sd), degree)
        lower = [f for f, (_, d) in enumerate(layout) if d < degree]
        self.lower = torch.tensor(lower, device=x.device)
        self.of_location = _Regressors(features, layout, sample)
        self.of_scale = _Regressors(features[self.lower], [layout[f] for f in lower], sample)
        self._sample = sample
        self.start_by_least_squares()

    def start_by_least_squares(self) -> None:
        """Locations as if the scales were constant, and scales that are then moved a little from that constant."""
        weights, location = self._sample.weights, self.of_location
        locations = location.project(self.w * weights)
        spread = ((self.w - locations @ location.values).square() @ weights).sqrt()[:, None].clamp_min(1e-150)
        locations = shrunk(locations, spread / math.sqrt(self._sample.effective))
        self._start_from(locations, spread.log() * self.of_scale.mask[:1])

    def start_by_log_residuals(self) -> None:
        """Harvey's (1976) estimator: log-scales from the logarithms of the residuals, then locations weighted by them.

        It follows scales that span orders of magnitude, where least squares misplace a neck by many times its width.
        """
        weights, location, scale = self._sample.weights, self.of_location, self.of_scale
        sizes = location.left_out_residuals(self.w, weights).abs().clamp_min(1e-15)
        log_scales = scale.project((sizes.log() - MEAN_LOG_NORMAL) * weights)
        log_scales = shrunk(log_scales, SD_LOG_NORMAL * (scale.values.square() @ weights.square()).sqrt())
        log_scale = log_scales @ scale.values
        precisions = (-2 * log_scale.clamp(*self._limits(log_scale))).exp()
        self._start_from(location.regress(self.w, precisions * weights, self._sample.effective), log_scales)

    def _start_from(self, locations: Tensor, log_scales: Tensor) -> None:
        weights, location, scale = self._sample.weights, self.of_location, self.of_scale
        squares, zeros = (self.w - locations @ location.values).square(), torch.zeros_like(self.w[:, :1])
        for _ in range(3):  # damped Fisher scoring
            score = (squares * (-2 * log_scales @ scale.values).exp() - 1).clamp_max(20) / 2
            log_scales = log_scales + 0.7 * scale.project(score * weights)
        log_scales = shrunk(log_scales, math.sqrt(0.5 / self._sample.effective))
        self.start = locations, log_scales, zeros, zeros
        # Each unit is about the inverse root of the Fisher information, so that the loss has unit curvature.
        narrow = ((-2 * log_scales @ scale.values).exp() @ weights).rsqrt()[:, None]
        self.units = narrow * location.mask, 0.7 * scale.mask, zeros + 0.7, zeros + 0.5

    def _limits(self, log_scale: Tensor) -> Tensor:
        """The least and the largest log-scale (2, D, 1) that the map may have, from those (D, N) at the points."""
        low = log_scale.masked_fill(~self.counted, math.inf).amin(1, keepdim=True) - BEYOND
        high = log_scale.masked_fill(~self.counted, -math.inf).amax(1, keepdim=True) + BEYOND
        return torch.stack([low, high])

    def _unpack(self, vector: Tensor) -> list[Tensor]:
        """The coefficients of the locations and of the log-scales, the skews, and the logarithms of the tails."""
        changes = vector.split([unit.numel() for unit in self.units])
        return [start + unit * v.view_as(unit) for start, unit, v in zip(self.start, self.units, changes, strict=True)]

    def evaluate(self, vector: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        locations, log_scales, skew, log_tail = self._unpack(vector)
        log_scale, tail = log_scales @ self.of_scale.values, log_tail.exp()
        precision = (-log_scale).exp()
        r = (self.w - locations @ self.of_location.values) * precision
        stretched, cosh_r = tail * asinh(r), (1 + r.square()).sqrt()
        u = (stretched - skew).sinh()
        cosh_u = (1 + u.square()).sqrt()

        def backward(cotangent: Tensor) -> Tensor:
            of_angle = (u / cosh_u - u * cosh_u).mul_(cotangent).nan_to_num_(0.0, 0.0, 0.0)
            of_r = (of_angle * tail - cotangent * r / cosh_r).div_(cosh_r).nan_to_num_(0.0, 0.0, 0.0)
            parts = (
                -self.of_location.project(of_r * precision),
                -self.of_scale.project(torch.addcmul(cotangent, of_r, r)),
                -of_angle.sum(1, keepdim=True),
                torch.addcmul(cotangent, of_angle, stretched).sum(1, keepdim=True),
            )
            return torch.cat([(part * unit).flatten() for part, unit in zip(parts, self.units, strict=True)])

        terms = torch.addcmul((cosh_u / cosh_r).log() - log_scale, u, u, value=-0.5)
        return (terms.sum(0) + (self.constant + log_tail.sum())).nan_to_num(-math.inf), backward

    def result(self, vector: Tensor) -> Conditional:
        locations, log_scales, skew, log_tail = self._unpack(vector)
        limits = self._limits(log_scales @ self.of_scale.values)
        scales = torch.zeros_like(locations).index_copy(1, self.lower, self.of_scale.original(log_scales))
        laws = torch.stack([self.of_location.original(locations), scales], 1)
        return Conditional(self.linear, self.degree, laws, limits, skew, log_tail.exp())
