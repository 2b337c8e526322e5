"""Kernel interpolation between the nodes, with its own leave-one-out error. All in float64."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...transport.points import normal_points
from ...transport.preconditioners import Conditional, Linear

LENGTHS = (0.08, 0.13, 0.22, 0.36, 0.6, 1.0, 1.6, 2.5, 4.0)
NUGGETS = (1e-11, 1e-9, 1e-7, 1e-5, 1e-3)
KNEES = (math.inf, 20.0, 4.0, 1.0)
STARTS = ((1.6, 1e-9, math.inf), (0.6, 1e-5, 1.0))  # a smooth kernel and a rough one; walks from one may miss the other
GOOD_ENOUGH = 0.05  # nats
CHEAP_NODES = 100
RIM_POINTS = 512
DEAD = 2000.0  # nats below the best node, beyond which a node's values are not used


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

    def _features(self, points: Tensor) -> Tensor:
        anchors, dim = self._anchors[1], points.shape[1]
        squared = torch.addmm(anchors.square().sum(1), points, anchors.T, alpha=-2).add_(points.square().sum(1, True))
        rows, columns = torch.triu_indices(dim, dim, device=points.device)
        trend = [torch.ones_like(points[:, :1]), points, points[:, rows] * points[:, columns]]
        return torch.cat([squared.mul_(-0.5 / (dim * self.length**2)).clamp_min_(-200).exp_(), *trend], 1)

    @cached_property
    def _operator(self) -> Tensor:
        """From values at the nodes to the coefficients of the features, (features, n)."""
        features = self._features(self._anchors[1])
        count, size = features.shape
        system = features.new_zeros(size, size)
        system[:count], system[count:, :count] = features, features[:, count:].T
        alive = self.deficits < DEAD
        system.diagonal()[:count] += torch.where(alive, self.nugget * (1 + self.deficits / 4) ** 4, 1e12)
        system.diagonal()[count:] -= 1e-9
        return torch.linalg.inv_ex(system)[0][:, :count] * alive

    def _project(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The features of z, pulled back into the nodes' ball, and a penalty in nats for leaving it."""
        v = self.design.whiten(z)[0]
        norm = v.norm(dim=1)
        excess = (norm - self._radius).clamp_min(0)
        inside = self.design.color(v * (self._radius / norm).clamp_max(1)[:, None])[0]
        features = self._features(self._anchors[0].whiten(self._chart(inside))[0])
        near_dead = self.deficits[features[:, : len(self.nodes)].argmax(1)] >= DEAD if self._any_dead else 0
        return features, excess * (1.5 + excess / 4) + 20.0 * near_dead

    @cached_property
    def _any_dead(self) -> bool:
        return bool((self.deficits >= DEAD).any())

    def outside(self, z: Tensor) -> Tensor:
        return self.design.whiten(z)[0].norm(dim=1) > self._radius

    def weights(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Interpolation weights (N, n), whose rows sum to one, and the penalty (N,)."""
        features, penalty = self._project(z)
        return features @ self._operator, penalty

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
        """The interpolant of the log-likelihoods `values` (n,) at z (N, d), less the penalty."""
        squashed, top = self.squash(values)
        coefficients = self._operator @ squashed
        parts = (self._project(block) for block in z.split(max(2**20 // len(values), 256)))
        return torch.cat([self.unsquash(features @ coefficients) - penalty for features, penalty in parts]) + top

    def error(self, values: Tensor, weights: Tensor) -> Tensor:
        """The root mean square, under `weights` (n,), of the error at each node when it is left out.

        A node that would be overestimated gains weight accordingly, as it would in the interpolated posterior.
        """
        square, squashed = self._operator[: len(values)], self.squash(values)[0]
        left_out = squashed - (square @ squashed / square.diagonal()).nan_to_num(0.0, 0.0, 0.0)
        excess = self.unsquash(left_out) - self.unsquash(squashed)
        return ((weights.log() + excess.clamp(0, 10)).softmax(0) @ excess.clamp(-30, 30).square()).sqrt()

    def tuned(self, values: Tensor, log_posterior: Tensor, weights: Tensor) -> "Interpolator":
        """With the chart and the kernel that predict left-out nodes best, without false peaks at the rim."""
        deficits = (log_posterior.max() - log_posterior).nan_to_num(DEAD, DEAD).clamp_max(DEAD)
        best = replace(self, deficits=deficits)
        rim = normal_points(RIM_POINTS, self.nodes.shape[1], values.dtype, values.device)
        rim = self.design.color(rim * (self._radius / rim.norm(dim=1, keepdim=True)))[0]

        def score(trial: Interpolator) -> float:
            overshoot = (trial.log_likelihood(rim, values).max() - values.max()).clamp(0, 50)
            return float((trial.error(values, weights) + 0.05 * overshoot).nan_to_num(math.inf))

        least = score(best)
        charts = ("plain", "natural", "straight") if isinstance(self.design, Conditional) else ("plain", "natural")
        for length, nugget, knee in STARTS:
            if (
                least > GOOD_ENOUGH
                and (error := score(trial := replace(best, length=length, nugget=nugget, knee=knee))) < least
            ):
                best, least = trial, error
        for chart in charts:
            if chart != self.chart and (error := score(trial := replace(best, chart=chart))) < least:
                best, least = trial, error
        ladders: dict[str, tuple[Any, ...]] = {"length": LENGTHS, "nugget": NUGGETS, "knee": KNEES}
        for name, ladder in ladders.items():
            first = ladder.index(getattr(best, name))
            for rungs in (ladder[first + 1 :], ladder[:first][::-1]):
                for rung in rungs:  # walk each way for as long as it pays, or trials are cheap and the fit is poor
                    if (error := score(trial := replace(best, **{name: rung}))) < 0.97 * least:
                        best, least = trial, error
                    elif len(values) > CHEAP_NODES or least < GOOD_ENOUGH:
                        break
                if getattr(best, name) != ladder[first]:
                    break
        return best


def radius(dim: int) -> float:
    """Of the ball that the nodes fill, in standard deviations of the posterior that they were placed for."""
    return math.sqrt(dim) + 3.8


def judging_weights(log_weights: Tensor, dim: int) -> Tensor:
    """The nodes' posterior weights, flattened until enough nodes count to judge an interpolant by."""
    best = log_weights.topk(min(2 * dim + 4, len(log_weights))).values
    return (log_weights * (2.5 / (best[0] - best[-1]).nan_to_num(1e6, 1e6)).clamp_max(1)).softmax(0)
