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

    def mapped(self, v: Tensor, log_jacobian: Tensor) -> "Sample":
        """The same sample in the coordinates v (N, d), given log |dv / dx|. What is known of its weights is kept."""
        other = Sample(v, self.log_weights, self.log_proposal - log_jacobian)
        vars(other).update(weights=self.weights, effective=self.effective, informative=self.informative)
        return other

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

    def at(vector: Tensor) -> tuple[float, Callable[[], Tensor]]:
        """The loss, and a function that gives its gradient. A step that is refused, or is the last, needs none."""
        log_density, backward = evaluate(vector)
        own = (log_density - sample.log_proposal).clamp_min(-1e12)
        seen = own.logsumexp(0)
        cross, square, log_mass = torch.stack([weights @ own.sub_(seen) + entropy, vector @ vector, seen]).tolist()
        unseen = expected - log_mass
        pull = min(max(unseen / ONSET, 0.0), 1.0)
        loss = 0.5 * stiffness * square - cross + pull * (unseen - pull * ONSET / 2)
        return loss, lambda: backward(own.exp_().mul_(1 - pull).sub_(weights)).add(vector, alpha=stiffness)

    vector, rate, memory = weights.new_zeros(size), 0.7, _Memory()
    loss, gradient = at(vector)
    direction = None
    for _ in range(steps):
        if loss <= goal or rate < 0.01:
            break
        direction = memory.direction(vector, gradient()) if direction is None else direction
        moved = vector.sub(direction, alpha=rate)
        trial, following = at(moved)
        if not trial < loss:
            rate /= 3
            continue
        stalled = trial > (1 - progress) * loss and rate == 1
        vector, loss, gradient, direction, rate = moved, trial, following, None, 1.0
        if stalled:
            break
    return vector, loss - 0.5 * stiffness * float(vector @ vector)


class _Memory:
    """The last steps s and changes of the gradient y, from which L-BFGS estimates the inverse Hessian."""

    def __init__(self) -> None:
        self._last: tuple[Tensor, Tensor] | None = None
        self._pairs: list[tuple[Tensor, Tensor, Tensor]] = []  # s, y, and 1 / (s y) or zero
        self._scale: Tensor | float = 1.0  # of the estimate before any pair corrects it

    def direction(self, vector: Tensor, gradient: Tensor) -> Tensor:
        """That estimate times the gradient at a new point, by the two-loop recursion. It never waits for the device.

        A pair without positive curvature is given no weight.
        """
        if self._last is not None:
            step, change = vector - self._last[0], gradient - self._last[1]
            convex = (curvature := step @ change) > 0
            self._pairs = [*self._pairs[1 - MEMORY :], (step, change, curvature.reciprocal().where(convex, 0.0))]
            self._scale = (curvature / (change @ change)).where(convex, self._scale)
        self._last, factors = (vector, gradient), []
        for step, change, inverse in reversed(self._pairs):
            factors.append(step @ gradient * inverse)
            gradient = gradient.addcmul(factors[-1], change, value=-1)
        gradient = gradient * self._scale
        for (step, change, inverse), factor in zip(self._pairs, reversed(factors), strict=True):
            gradient = gradient.addcmul(factor.addcmul(change @ gradient, inverse, value=-1), step)
        return gradient
