"""Fitting a law to a target whose density is known at importance-weighted points.

Maximum likelihood treats the weights as a random sample, and needs many points for each coefficient. These fits
descend KL(w || v) instead, where w are the target's weights and v those that the law itself would have at the same
points. The two share their sampling noise, which cancels. That loss is blind to mass which the law puts where there is
no point, so such mass is added to it once it passes what chance explains.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

MEMORY = 6  # of the quasi-Newton method
STIFFNESS = 0.1  # in points. Nothing else holds back a coefficient that the points say nothing about
LEAST_PROGRESS = 0.003  # of the loss, in a step
CHANCE = 1.5  # over the root of the effective points: the share of a law's mass that they may miss by chance
ONSET = 0.1  # more of that share, over which the penalty sets in smoothly

Evaluate = Callable[[Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]
"""From coefficients to the law's normalised log-density (N,) at the points, and the map back from its cotangent."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Points (N, d) that were drawn from `log_proposal`, with their log weights for the target."""

    x: Tensor
    log_weights: Tensor
    log_proposal: Tensor

    @cached_property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    @cached_property
    def effective(self) -> float:
        return 1 / float(self.weights @ self.weights)

    @cached_property
    def informative(self) -> float:
        """More than `effective`, since a point of small weight still tells the target's density there."""
        return float(torch.special.entr((self.log_weights / 2).softmax(0)).sum().exp())

    def divergence(self, log_density: Tensor) -> float:
        """KL(w || v), for the law with this log-density (N,) at the points."""
        own = (log_density - self.log_proposal).nan_to_num(-1e12).clamp_min(-1e12).log_softmax(0)
        return -float(self.weights @ own + torch.special.entr(self.weights).sum())

    def inflation(self, coefficients: int) -> float:
        """By generalised cross-validation, the divergence at fresh points over that at these."""
        return 1 / max(1 - coefficients / self.informative, 0.2) ** 2


def shrunk(coefficients: Tensor, error: Tensor | float) -> Tensor:
    """The non-negative garrote at two standard errors, on all but the intercepts. Most are only noise."""
    kept = (1 - (2 * error / coefficients).square()).nan_to_num(0.0).clamp_min(0)
    return torch.cat([coefficients[:, :1], (coefficients * kept)[:, 1:]], 1)


def descend(
    sample: Sample, evaluate: Evaluate, size: int, goal: float, steps: int, progress: float = LEAST_PROGRESS
) -> tuple[Tensor, float]:
    """Limited-memory BFGS from zero, for `size` coefficients of about unit curvature. Returns them and the loss.

    It ends at the loss `goal`, after `steps`, or when a whole step gains less than the share `progress` of the loss.
    """
    weights, stiffness = sample.weights, STIFFNESS / sample.effective
    entropy = torch.special.entr(weights).sum()
    expected = math.log(len(weights)) - CHANCE / math.sqrt(sample.effective)

    def at(vector: Tensor) -> tuple[float, Tensor]:
        log_density, backward = evaluate(vector)
        own = (log_density - sample.log_proposal).clamp_min(-1e12)
        seen = own.logsumexp(0)
        loss = 0.5 * stiffness * (vector @ vector) - weights @ own.sub_(seen) - entropy
        value, unseen = torch.stack([loss, expected - seen]).tolist()
        pull = min(max(unseen / ONSET, 0.0), 1.0)
        gradient = backward(own.exp_().mul_(1 - pull).sub_(weights)) + stiffness * vector
        return value + pull * (unseen - pull * ONSET / 2), gradient

    vector, rate = weights.new_zeros(size), 0.7
    (loss, gradient), pairs = at(vector), list[tuple[Tensor, Tensor, float]]()
    for _ in range(steps):
        if loss <= goal or rate < 0.01:
            break
        step = -rate * _newton_direction(gradient, pairs)
        trial, following = at(vector + step)
        if not trial < loss:
            rate /= 3
            continue
        if (curvature := float(step @ (following - gradient))) > 0:
            pairs = [*pairs[1 - MEMORY :], (step, following - gradient, curvature)]
        stalled = trial > (1 - progress) * loss and rate == 1
        vector, loss, gradient, rate = vector + step, trial, following, 1.0
        if stalled:
            break
    return vector, loss - 0.5 * stiffness * float(vector @ vector)


def _newton_direction(gradient: Tensor, pairs: list[tuple[Tensor, Tensor, float]]) -> Tensor:
    """The two-loop recursion, from past (step, change of gradient, their product).

    Without any, it is the gradient, cut to unit length: a steeper one comes from a few points at which the law is
    far off, and says nothing of how far to go.
    """
    if not pairs:
        return gradient / gradient.norm().clamp_min(1)
    factors = []
    for step, change, curvature in reversed(pairs):
        factors.append(step @ gradient / curvature)
        gradient = gradient - factors[-1] * change
    gradient = gradient * (pairs[-1][2] / (pairs[-1][1] @ pairs[-1][1]))
    for (step, change, curvature), factor in zip(pairs, reversed(factors), strict=True):
        gradient = gradient + (factor - change @ gradient / curvature) * step
    return gradient
