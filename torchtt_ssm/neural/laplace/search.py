"""The joint mode of the parameters and the weights, by the Levenberg-Marquardt method.

A step is (H + damping I)^-1 g for the gradient g. A network's posterior is a curved valley, which a straight step
leaves. So each curvature H serves a few steps, of which the first may go downhill, since the next lead back into the
valley. The distance that is left to the mode, in posterior sds, is taken to be sqrt(g' H^-1 g).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.states.problem import InferenceError
from ...models.calling.bound import finite
from .curvature import Curvature, curvature_at
from .objective import Objective

STARTS = 8  # draws from the prior that are tried beside its median
ROUNDS, TRIES, STEPS = 50, 8, 3  # at most: curvatures, dampings that are tried with each, and steps with each of these
FIRST_DAMPING, DAMPING_FACTOR = 10.0, 4.0
NEAR, ROUGHLY = 0.2, 2.0  # sds from a mode at which a search ends: for the result, and for the other points
STALLED, PATIENCE = 0.1, 3  # a search also ends once it has gained less than these nats in so many rounds
MOST_DIRECTIONS = 1024


class _Point(NamedTuple):
    u: Tensor
    height: float  # the log posterior, or -inf if that or its gradient is not finite
    gradient: Tensor


class Mode(NamedTuple):
    u: Tensor
    curvature: Curvature
    gradient: Tensor  # of the log posterior
    distance: float  # that is left, in sds


def find_mode(objective: Objective) -> Mode:
    """From the trained weights. The parameters are fitted to these first, so that a poor start cannot spoil them."""
    u = _start(objective)
    if objective.unknowns.dim:
        u = _climbed(objective, u, ROUGHLY, weights=False).u
    return _climbed(objective, u, NEAR)


def typical_fit(objective: Objective, mode: Mode) -> Mode:
    """Weights that fit the data, and are otherwise like a draw from their prior.

    The mode under a prior that is centred on such a draw would do (randomised maximum likelihood). But the last part of
    the way there is slow, so the centre is twice as far out, and the search goes half of the way.
    """
    centre = 2 * torch.randn_like(mode.u)
    centre[: objective.unknowns.dim] = 0
    return _climbed(objective, mode.u, typical_distance(objective), centre=centre)


def typical_distance(objective: Objective) -> float:
    """The sds from its centre at which `typical_fit` ends. It starts about twice as far away."""
    return max(ROUGHLY, math.sqrt(objective.unknowns.weight_count))


def _start(objective: Objective) -> Tensor:
    unknowns, space = objective.unknowns, objective.unknowns.model.parameters
    z = space.unconstrain(space.sample(32 * STARTS))
    tried = [unknowns.with_trained_weights(row) for row in (z.median(0).values, *z[: STARTS * bool(unknowns.dim)])]
    heights = finite(torch.stack([objective.log_posterior(u) for u in tried]))
    if not bool(heights.isfinite().any()):
        raise InferenceError(
            "the Gaussian filter gives these data zero or undefined density under the trained weights, at every value "
            "of the parameters that was tried. Check the model's laws, and that the initial law is not far too wide"
        )
    return tried[int(heights.argmax())]


def _climbed(objective: Objective, u: Tensor, near: float, weights: bool = True, centre: Tensor | float = 0.0) -> Mode:
    """To within `near` sds of the mode, over all unknowns, or without `weights` over the parameters alone.

    The weights' prior has its mean at `centre`.
    """

    def visit(at: Tensor) -> _Point:
        at = at.detach().requires_grad_()
        with torch.enable_grad():
            height = objective.log_posterior(at) + (centre * at).sum()
            gradient = torch.autograd.grad(height, at)[0]
        if not weights:
            gradient[objective.unknowns.dim :] = 0
        valid = height.isfinite() & gradient.isfinite().all()
        return _Point(at.detach(), float(height.detach().where(valid, -math.inf)), gradient)

    point, damping, heights = visit(u), FIRST_DAMPING, [-math.inf] * PATIENCE
    if point.height == -math.inf:
        raise InferenceError("the model's laws have no finite gradient at states that the data make likely")
    for done in range(ROUNDS + 1):
        curvature = curvature_at(objective, point.u, MOST_DIRECTIONS * weights)
        distance = math.sqrt(float(point.gradient @ curvature.solved(point.gradient)))
        if distance < near or point.height - heights[-PATIENCE] < STALLED or done == ROUNDS:
            break
        heights.append(point.height)
        point, damping = _round(visit, point, curvature, damping)
    return Mode(point.u, curvature, point.gradient, distance)


def _round(
    visit: Callable[[Tensor], _Point], start: _Point, curvature: Curvature, damping: float
) -> tuple[_Point, float]:
    """The best point of a few steps with one curvature, and the damping for the next round."""
    for _ in range(TRIES):
        path = [start]
        while len(path) <= STEPS and path[-1].height > (-math.inf if len(path) < 3 else path[-2].height):
            path.append(visit(path[-1].u + curvature.solved(path[-1].gradient, damping)))
        if (best := max(path, key=lambda point: point.height)) is not start:
            return best, damping / DAMPING_FACTOR if best is path[-1] else damping
        damping = max(damping, 1.0) * DAMPING_FACTOR
    return start, damping
