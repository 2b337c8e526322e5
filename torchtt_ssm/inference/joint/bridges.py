"""The preconditioners of a step: the Gaussian bridge of section 5.2, and the exponents of the tempered one."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeVar

import torch
from torch import Tensor

from ...transport import weights
from ...transport.fitting import LogDensity, spread
from ...transport.preconditioners import Conditional, Linear, best_fit
from ..states.problem import Impossible
from .target import Prediction, Target

ROUNDS = 40  # of moment matching; tempering narrows a frame a few times in each, so these span any usual prior
LEAST_ESS = 0.1  # weights are tempered to this before a fit, so that a few points cannot collapse the frame
SETTLED_CHANGE = 0.01  # the mean squared move of a frame, in its own sds, at which matching ends
MATCHING_WIDTH = 1.05  # of the probes, relative to the frame: just enough to see its tails
STRAIGHTENING_WIDTH = 1.1  # a curved target reaches further
STRAIGHTENING_ROUNDS = 2  # the second corrects the first from points that follow the curve
POINTS_PER_COORDINATE = 20  # fewer give no usable covariance
BRIDGE_ESS = 0.7  # of the bridge as a proposal for the target
LEAST_EXPONENT = 0.4  # a flatter bridge is so wide that its own train is the harder one to fit
LEAST_VARIANCE = 1e-9  # guards the division for a flat target
CONDITIONAL_LIMIT = 14  # coordinates; the features of a conditional map grow with their square

Frame = TypeVar("Frame", bound=Linear | Conditional)


def _tempered(log_weights: Tensor) -> Tensor:
    return (weights.temper(log_weights, LEAST_ESS) * log_weights).softmax(0)


def _refits(
    target: Target, log_density: LogDensity, first: Linear, fit: Callable[[Tensor, Tensor], Frame], width: float
) -> Iterator[Frame]:
    """Adaptive importance sampling: each frame is fitted to tempered weights at fixed points of the one before."""
    frame: Linear | Frame = first
    while True:
        points, log_design = spread(frame, 2 * target.probes, target.dim, first.mean, width)
        yield (frame := fit(points, _tempered(log_density(points) - log_design)))


def match_moments(target: Target, log_density: LogDensity, frame: Linear) -> Linear:
    """Move `frame` onto `log_density`, until it stays put."""
    for moved in islice(_refits(target, log_density, frame, Linear.fit, MATCHING_WIDTH), ROUNDS):
        shift = frame.whiten(moved.mean[None])[0][0]
        growth = (moved.root.diagonal() / frame.root.diagonal()).log()
        change = float((shift.square() + 2 * growth.square()).mean())
        if not math.isfinite(change):
            raise Impossible(target.t)
        frame = moved
        if change < SETTLED_CHANGE:
            break
    return frame


def gaussian_bridge(target: Target, prediction: Prediction) -> Linear:
    """The target's mean and covariance: first from the bootstrap filter, then free of its noise."""
    points, log_weights = prediction.points, prediction.log_weights
    # When y_t rules out nearly every predicted point, start from the prediction itself.
    enough = log_weights.isfinite().sum() > POINTS_PER_COORDINATE * target.dim
    log_weights = torch.where(enough, log_weights, (points != 0).any(1).to(points.dtype).log())
    # A plain train is fitted in L2, so its frame follows the target's square, which is blind to noisy tails.
    power = 2 if target.problem.settings.algorithm == "basic" else 1
    frame = Linear.fit(points, _tempered(log_weights))
    return match_moments(target, lambda x: power * target(x), Linear(frame.mean, frame.root / math.sqrt(power)))


def straighten(target: Target, frame: Linear) -> Linear | Conditional:
    """A conditional map in place of `frame`, if the target is curved and has few enough coordinates to fit one."""
    current: Linear | Conditional = frame
    rounds = STRAIGHTENING_ROUNDS if target.dim <= CONDITIONAL_LIMIT else 0
    for current in islice(_refits(target, target, frame, best_fit, STRAIGHTENING_WIDTH), rounds):
        if isinstance(current, Linear):
            break
    return current


def choose_exponent(target: Target, frame: Linear) -> float:
    """The b for which q^b is a proposal for q with about `BRIDGE_ESS`: -log ESS = (1 - b)^2 Var_q(log q)."""
    points, log_design = spread(frame, target.probes, target.dim, frame.mean, MATCHING_WIDTH)
    log_target = target(points)
    mass, log_target = (log_target - log_design).softmax(0), log_target.nan_to_num(neginf=0.0)
    variance = float((mass * (log_target - mass @ log_target).square()).nansum())
    return max(1 - math.sqrt(-math.log(BRIDGE_ESS) / max(variance, LEAST_VARIANCE)), LEAST_EXPONENT)
