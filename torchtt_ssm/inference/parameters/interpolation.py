"""Kernel interpolation between the nodes, with its own leave-one-out error. All in float64."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...transport.preconditioners import Conditional, Linear

RIM = 0.65  # of the ball's radius
DEAD = 2000.0  # nats below the best node, beyond which a node's values are not used


class Stencil(NamedTuple):
    """What interpolation at N fixed points needs, whatever the values.

    Near the rim nodes are sparse and an interpolant overshoots, so there it may not rise far above its neighbours.
    """

    features: Tensor
    penalty: Tensor  # (N,) nats for lying beyond the ball, or by a node of zero likelihood
    rim: Tensor  # (R,) which points are near the rim
    neighbours: Tensor  # (R, d + 1) their nearest nodes
    headroom: Tensor  # (R,)


@dataclass(frozen=True, eq=False)
class Interpolator:
    """A Gaussian kernel with a quadratic trend, in one of three charts of the parameter space.

    The charts are z itself, z with intervals mapped back to natural units, and z straightened by `design`.
    """

    nodes: Tensor  # (n, d)
    design: Linear | Conditional  # under which the nodes fill a ball
    bounded: Tensor  # (d,) bool
    deficits: Tensor  # (n,) how far each node's log posterior was below the best; far nodes are fitted loosely
    chart: str = "plain"
    length: float = 1.6
    nugget: float = 1e-9
    knee: float = math.inf  # nats below the best, beyond which values are interpolated on a log scale

    def _chart(self, z: Tensor) -> Tensor:
        if self.chart == "natural":
            return torch.where(self.bounded, torch.special.ndtr(z), z)
        return self.design.whiten(z)[0] if self.chart == "straight" else z

    @cached_property
    def _anchors(self) -> tuple[Linear, Tensor]:
        charted = self._chart(self.nodes)
        scaling = Linear.fit(charted, torch.full_like(self.deficits, 1 / len(charted)))
        return scaling, scaling.whiten(charted)[0]

    @property
    def _radius(self) -> float:
        return radius(self.nodes.shape[1])

    def _placed(self, z: Tensor) -> Tensor:
        return self._anchors[0].whiten(self._chart(z))[0]

    def features(self, z: Tensor) -> Tensor:
        """Of points (N, d) within the nodes' ball."""
        return self._features(self._placed(z))

    def _features(self, points: Tensor) -> Tensor:
        anchors, dim = self._anchors[1], points.shape[1]
        squared = torch.addmm(anchors.square().sum(1), points, anchors.T, alpha=-2).add_(points.square().sum(1, True))
        rows, columns = torch.triu_indices(dim, dim, device=points.device)
        trend = [torch.ones_like(points[:, :1]), points, points[:, rows] * points[:, columns]]
        return torch.cat([squared.mul_(-0.5 / (dim * self.length**2)).clamp_min_(-200).exp_(), *trend], 1)

    @cached_property
    def operator(self) -> Tensor:
        """From values at the nodes to the coefficients of the features, (features, n)."""
        features = self._features(self._anchors[1])
        count, size = features.shape
        system = features.new_zeros(size, size)
        system[:count], system[count:, :count] = features, features[:, count:].T
        alive = self.deficits < DEAD
        system.diagonal()[:count] += torch.where(alive, self.nugget * (1 + self.deficits / 4) ** 4, 1e12)
        system.diagonal()[count:] -= 1e-9
        return torch.linalg.inv_ex(system)[0][:, :count] * alive

    def _pulled_in(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """z, pulled back into the nodes' ball, and its distance from the centre."""
        v = self.design.whiten(z)[0]
        norm = v.norm(dim=1)
        return self.design.color(v * (self._radius / norm).clamp_max(1)[:, None])[0], norm

    def stencil(self, z: Tensor) -> Stencil:
        inside, norm = self._pulled_in(z)
        features, excess = self.features(inside), (norm - self._radius).clamp_min(0)
        closeness = features[:, : len(self.nodes)]
        if self._natural is not None:  # towards a bound z runs on, while the parameter and its likelihood hardly change
            gap = self._natural._placed(z) - self._natural._placed(inside)
            excess = torch.fmin(excess, gap.norm(dim=1) * self._radius / 2)
        penalty = excess * (1.5 + excess / 4)
        if self._any_dead:
            penalty = penalty + 20.0 * (self.deficits[closeness.argmax(1)] >= DEAD)
        rim = (norm > RIM * self._radius).nonzero()[:, 0]
        headroom = 1.5 + 40 * (1 - norm[rim] / self._radius).clamp_min(0).square() / (1 - RIM)
        return Stencil(features, penalty, rim, closeness[rim].topk(z.shape[1] + 1).indices, headroom)

    @cached_property
    def _natural(self) -> "Interpolator | None":
        return replace(self, chart="natural") if bool(self.bounded.any()) else None

    @cached_property
    def _any_dead(self) -> bool:
        return bool((self.deficits >= DEAD).any())

    def evaluate(self, stencil: Stencil, values: Tensor) -> Tensor:
        """The interpolant (N,) of the log-likelihoods `values` (n,), less the penalty."""
        squashed, top = self.squash(values)
        found = self.unsquash(stencil.features @ (self.operator @ squashed)) + top
        ceiling = values[stencil.neighbours].amax(1) + stencil.headroom
        return found.scatter_reduce(0, stencil.rim, ceiling, "amin") - stencil.penalty

    def outside(self, z: Tensor) -> Tensor:
        return self.design.whiten(z)[0].norm(dim=1) > self._radius

    def weights(self, z: Tensor) -> Tensor:
        """Interpolation weights (N, n), whose rows sum to one."""
        return self.features(self._pulled_in(z)[0]) @ self.operator

    def with_knee(self, knee: float) -> "Interpolator":
        """It shares the solved system, in which the knee has no part."""
        other = replace(self, knee=knee)
        vars(other).update(_anchors=self._anchors, operator=self.operator, residuals=self.residuals)
        return other

    def squash(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Log-likelihoods on the scale that is interpolated, relative to the largest; and the largest."""
        top = values.max()
        centred = (values - top).clamp_min(-10 * DEAD)
        return centred if math.isinf(self.knee) else self.knee * torch.asinh(centred / self.knee), top

    def unsquash(self, squashed: Tensor) -> Tensor:
        if math.isinf(self.knee):
            return squashed
        return self.knee * torch.sinh(squashed.clamp(-30 * self.knee, 0) / self.knee) + squashed.clamp_min(0)

    def log_likelihood(self, z: Tensor, values: Tensor) -> Tensor:
        blocks = z.split(max(2**20 // len(values), 256))
        return torch.cat([self.evaluate(self.stencil(block), values) for block in blocks])

    @cached_property
    def residuals(self) -> Tensor:
        """From values at the nodes to the error at each when it is left out, (n, n)."""
        square = self.operator[: len(self.nodes)]
        return (square / square.diagonal()[:, None]).nan_to_num(0.0, 0.0, 0.0)

    def error(self, values: Tensor, weights: Tensor) -> Tensor:
        """The root mean square, under `weights` (n,), of the error at each node when it is left out.

        A node that would be overestimated gains weight accordingly, as it would in the interpolated posterior.
        """
        squashed = self.squash(values)[0]
        left_out = torch.addmv(squashed, self.residuals, squashed, alpha=-1)
        excess = self.unsquash(left_out) - self.unsquash(squashed)
        return ((weights.log() + excess.clamp(0, 10)).softmax(0) @ excess.clamp(-30, 30).square()).sqrt()


def radius(dim: int) -> float:
    """Of the ball that the nodes fill, in standard deviations of the posterior that they were placed for."""
    return math.sqrt(dim) + 3.8


def judging_weights(log_weights: Tensor, dim: int) -> Tensor:
    """The nodes' posterior weights, flattened until enough nodes count to judge an interpolant by."""
    best = log_weights.topk(min(2 * dim + 4, len(log_weights))).values
    return (log_weights * (2.5 / (best[0] - best[-1]).nan_to_num(1e6, 1e6)).clamp_max(1)).softmax(0)
