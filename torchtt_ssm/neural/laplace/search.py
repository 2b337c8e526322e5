"""The joint mode of the parameters and the weights, by L-BFGS in the coordinates that the curvature whitens.

A curvature costs as much as many gradients, and it lacks the second derivatives of the network. So it is renewed only
between rounds of L-BFGS, which learns what it lacks. The distance that is left to the mode, in posterior sds, is taken
to be sqrt(g' H^-1 g) for the gradient g.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.states.problem import InferenceError
from .curvature import Curvature, curvature_at
from .objective import Objective

STARTS = 8  # draws from the prior that are tried beside its median
ROUNDS, ITERATIONS = 30, 15  # at most, and of L-BFGS in each
NEAR, ROUGHLY = 0.2, 2.0  # sds from a mode at which a search ends: for the result, and for the other points
STALLED = 0.01  # nats gained in a round, below which it ends too
MOST_DIRECTIONS = 1024
PENALTY = 100.0  # nats below a round's start, which a point without a likelihood counts for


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
    """Weights that fit the data, and are otherwise a draw from their prior (randomised maximum likelihood).

    They are about the mode under a prior whose centre is such a draw.
    """
    centre = torch.randn_like(mode.u)
    centre[: objective.unknowns.dim] = 0
    return _climbed(objective, mode.u, typical_distance(objective), centre=centre)


def typical_distance(objective: Objective) -> float:
    """The sds from its mode at which `typical_fit` ends. It starts about sqrt(P) away, and goes most of the way."""
    return max(ROUGHLY, math.sqrt(objective.unknowns.weight_count) / 4)


def _start(objective: Objective) -> Tensor:
    unknowns, space = objective.unknowns, objective.unknowns.model.parameters
    z = space.unconstrain(space.sample(32 * STARTS))
    tried = [unknowns.with_trained_weights(row) for row in (z.median(0).values, *z[: STARTS * bool(unknowns.dim)])]
    heights = torch.stack([objective.log_posterior(u) for u in tried]).nan_to_num(-math.inf, -math.inf, -math.inf)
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
    gain = math.inf

    def log_posterior(at: Tensor) -> Tensor:
        return objective.log_posterior(at) + (centre * at).sum()

    for done in range(ROUNDS + 1):
        curvature = curvature_at(objective, u, MOST_DIRECTIONS * weights)
        whitener, at = curvature.whitener, u.detach().requires_grad_()
        with torch.enable_grad():
            height = log_posterior(at)
            gradient = torch.autograd.grad(height, at)[0]
        if not bool(gradient.isfinite().all()):
            raise InferenceError("the model's laws have no finite gradient at states that the data make likely")
        whitened = curvature.coloured(gradient, whitener.T)
        distance = float((whitened if weights else whitened[: len(whitener)]).norm())
        if distance < near or gain < STALLED or done == ROUNDS:
            break
        u, gain = _round(log_posterior, u, float(height.detach()), curvature, weights)
    return Mode(u, curvature, gradient, distance)


def _round(
    log_posterior: Callable[[Tensor], Tensor], u: Tensor, height: float, curvature: Curvature, weights: bool
) -> tuple[Tensor, float]:
    """The best point that L-BFGS visits from `u`, whose log posterior is `height`, and the nats that it gains."""
    whitener, best, gain = curvature.whitener, u, 0.0
    v = u.new_zeros(len(u) if weights else len(whitener), requires_grad=True)

    def loss() -> float:
        nonlocal best, gain
        at = u + curvature.coloured(torch.nn.functional.pad(v, (0, len(u) - len(v))), whitener)
        lost = height - log_posterior(at)
        v.grad, value = torch.autograd.grad(lost, v)[0], float(lost.detach())
        if not (math.isfinite(value) and bool(v.grad.isfinite().all())):
            v.grad, value = torch.zeros_like(v), PENALTY
        if -value > gain:
            best, gain = at.detach(), -value
        return value

    search = torch.optim.LBFGS(
        [v], max_iter=min(ITERATIONS, 2 * len(v)), tolerance_change=STALLED / 100, line_search_fn="strong_wolfe"
    )
    search.step(loss)
    return best, gain
