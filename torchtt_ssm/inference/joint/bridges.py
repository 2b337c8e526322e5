"""The preconditioners of a step: the Gaussian bridge of section 5.2, and the exponents of the tempered one."""

import math

import torch
from torch import Tensor

from ...transport import weights
from ...transport.fitting import LogDensity, spread
from ...transport.preconditioners import Conditional, Linear, best_fit
from ..states.problem import impossible
from .target import Prediction, Target

ROUNDS = 40
LEAST_ESS = 0.1
BRIDGE_ESS = 0.7  # of the bridge as a proposal for the target
LEAST_EXPONENT = 0.4
CONDITIONAL_LIMIT = 14  # coordinates


def _tempered_fit(points: Tensor, log_weights: Tensor) -> Linear:
    return Linear.fit(points, (weights.temper(log_weights, LEAST_ESS) * log_weights).softmax(0))


def match_moments(target: Target, log_density: LogDensity, frame: Linear) -> Linear:
    """Move `frame` onto `log_density` by tempered importance sampling at fixed points, until it stays put."""
    for _ in range(ROUNDS):
        points, log_design = spread(frame, 2 * target.probes, target.dim, frame.mean, 1.05)
        moved = _tempered_fit(points, log_density(points) - log_design)
        shift = frame.whiten(moved.mean[None])[0][0]
        growth = (moved.root.diagonal() / frame.root.diagonal()).log()
        change = float((shift.square() + 2 * growth.square()).mean())
        if not math.isfinite(change):
            raise impossible(target.t)
        frame = moved
        if change < 0.01:
            break
    return frame


def gaussian_bridge(target: Target, prediction: Prediction) -> Linear:
    """The target's mean and covariance: first from the bootstrap filter, then free of its noise."""
    points, log_weights = prediction.points, prediction.log_weights
    # When y_t rules out nearly every predicted point, start from the prediction itself.
    enough = log_weights.isfinite().sum() > 20 * target.dim
    log_weights = torch.where(enough, log_weights, (points != 0).any(1).to(points.dtype).log())
    # A plain train is fitted in L2, so its frame follows the target's square, which is blind to noisy tails.
    power = 2 if target.problem.settings.algorithm == "basic" else 1
    frame = _tempered_fit(points, log_weights)
    return match_moments(target, lambda x: power * target(x), Linear(frame.mean, frame.root / math.sqrt(power)))


def straighten(target: Target, frame: Linear) -> Linear | Conditional:
    """A conditional map in place of `frame`, if the target is curved and has few enough coordinates to fit one."""
    current: Linear | Conditional = frame
    for _ in range(2 if target.dim <= CONDITIONAL_LIMIT else 0):
        points, log_design = spread(current, 2 * target.probes, target.dim, frame.mean, 1.1)
        log_weights = target(points) - log_design
        current = best_fit(points, (weights.temper(log_weights, LEAST_ESS) * log_weights).softmax(0))
        if isinstance(current, Linear):
            break
    return current


def choose_exponent(target: Target, frame: Linear) -> float:
    """The b for which q^b is a proposal for q with about `BRIDGE_ESS`: -log ESS = (1 - b)^2 Var_q(log q)."""
    points, log_design = spread(frame, target.probes, target.dim, frame.mean, 1.05)
    log_target = target(points)
    mass, log_target = (log_target - log_design).softmax(0), log_target.nan_to_num(neginf=0.0)
    variance = float((mass * (log_target - mass @ log_target).square()).nansum())
    return max(1 - math.sqrt(-math.log(BRIDGE_ESS) / max(variance, 1e-9)), LEAST_EXPONENT)
