"""The cheapest step: the Gaussian frame alone, with its skew and kurtosis.

In a frame's standard score u, the log-density is -u^2 / 2 + sum_k c_k He_k(u), for k up to four. A linear Gaussian
step with correlation rho multiplies c_k by rho^k, and adds (1 - rho^2) / 2 times the squared slope of that sum. The
term is small but never negative, so it adds up where the state has a long memory. A log-likelihood adds its own
coefficients. All that this leaves out is measured at a few points, and weighted more widely than the posterior, as
later data may lead into its tails.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from . import knots, mild
from .curve import LOG2_E, Curve, line
from .prediction import Terms
from .rows import Rows

POINTS, SPACING = 11, 1.1  # in sds; the trapezoid rule of a standard normal is then exact to 1e-6
DEGREE = 4
WIDENING = 0.5  # the power of the posterior by which errors are weighted


class Tables(NamedTuple):
    """For P points and K knots. All but `scores`, `between` and `fit` are in float32."""

    scores: Tensor  # (P, 1)
    between: Tensor  # (P, 1) the same, where the knots run from zero to one
    read: Tensor  # (5 + 2 P, K) from a curve to its coefficients, and at the points their slope and what they miss
    standard: Tensor  # (5 + 2 P, 1) what that gives for a standard normal
    linear: Tensor  # (2 + P, P) from values to their line, and to what that misses
    fit: Tensor  # (5 + P, P) from values to their coefficients, and to what these miss
    evaluate: Tensor  # (P, 5)
    derivative: Tensor  # (P, 4) from the coefficients but the first
    parabola: Tensor  # (P, 1) -u^2 / 2
    leverage: Tensor  # (P, 1) what an error in the transition, in sds, does to the log-density
    powers: Tensor  # (3, P) 1, u and u^2
    monomials: Tensor  # (5, 5) from the coefficients to those of the powers of u
    gaussian: Tensor  # (5, 1) those of -u^2 / 2
    bumps: tuple[Tensor, Tensor]  # (P, 1) the centres and variances of normals that stand for the points


def _least_squares(basis: Tensor, u: Tensor, power: float) -> tuple[Tensor, Tensor]:
    """Under a power of the standard normal: the maps from values at `u` to coefficients, and to residuals."""
    weighted = (basis * (u.square() * (-power / 2)).exp()).T
    fit = torch.linalg.solve_ex(weighted @ basis, weighted)[0]
    return fit, torch.eye(len(u), dtype=u.dtype, device=u.device) - basis @ fit


@lru_cache(maxsize=32)
def tables(size: int, device: torch.device) -> Tables:
    u, own = line(POINTS, device) * (SPACING * (POINTS // 2)), knots.scores(size, device)
    orders = torch.arange(DEGREE + 1, dtype=u.dtype, device=device)
    monomials = u.new_tensor([[1, 0, -1, 0, 3], [0, 1, 0, -3, 0], [0, 0, 1, 0, -6], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])
    basis = u**orders @ monomials
    read, missed = _least_squares(own**orders @ monomials, own, WIDENING)
    nearest = (own.T - u).abs().argmin(1)
    read = torch.cat([read, (basis.roll(1, 1) * orders) @ read, missed[nearest]])
    return Tables(
        u,
        (u / knots.reach(size) + 1) / 2,
        read.float(),
        (read @ own.square() / 2).float(),
        torch.cat(_least_squares(basis[:, :2], u, 1.0)).float(),
        torch.cat(_least_squares(basis, u, WIDENING)),
        basis.float(),
        (basis[:, :-1] * orders[1:]).float(),
        (u.square() / -2).float(),
        (u.abs() + 1).float(),
        (u ** orders[:3]).T.float(),
        monomials.float(),
        (orders == 2)[:, None].float() / -2,
        (u.float() * 0.75**0.5, torch.full_like(u, 0.25).float()),
    )


def advance(curve: Curve, rows: Rows, size: int) -> mild.Step | None:
    """From x_{t-1} on even knots to x_t on `size` of them; None if the transition is not normal."""
    fixed, middle = tables(curve.size, curve.knots.device), POINTS // 2
    if (found := mild.transition(curve, rows, fixed.between)) is None:
        return None
    centres, scale, origin, unit = found
    read = torch.addmm(fixed.standard, fixed.read, curve.values.float())
    (shape, slopes, missed), lines = read.split([DEGREE + 1, POINTS, POINTS]), fixed.linear @ centres
    mean, gain, noise = lines[0], lines[1], scale[middle]
    sd = torch.hypot(gain, noise)
    rho, fresh = gain / sd, noise / sd
    # The second order in the shape, which bounds the third, and the first in a mean that bends or a scale that varies.
    faults = (scale - noise).abs_().mul_(fixed.leverage).add_(lines[2:].abs_()).mul_(fixed.leverage).div_(sd)
    faults.add_(missed.abs_()).addcmul_(slopes.mul_(fresh), slopes, value=0.5)
    faults = torch.maximum(faults, faults.flip(0))  # the gain may have either sign
    shape[2:].mul_(rho.expand(DEGREE - 1, -1).cumprod(0))
    factor = (fixed.derivative @ shape[1:]).mul_(fresh).square_().div_(2)
    shape.mul_(rho)[0] = 0.0
    values = torch.addmm(fixed.parabola, fixed.evaluate, shape).add_(factor)
    mass = (values * LOG2_E).exp2_()
    predicted_total = mass.sum(0)
    origin, unit, offset = origin.addcmul(unit, mean), unit.mul_(sd), None
    predicted = mild.Predicted(Terms(*fixed.bumps, mass.div_(predicted_total)), origin, unit)
    if not rows.datum.empty:
        seen = rows.log_likelihood(torch.addcmul(origin, unit, fixed.scores))
        offset = seen[middle]
        seen = seen - offset
        values, factor = values.add_(seen), seen.add_(factor)
    added, missed = (fixed.fit @ factor.double()).float().split([DEGREE + 1, POINTS])
    shape, faults = shape.add_(added), faults.add_(missed.abs_())
    weights = values.sub_(values.amax(0)).mul_(WIDENING * LOG2_E).exp2_()
    error = faults.mul_(faults).mul_(weights).sum(0).div_(weights.sum(0)).div_(4)
    total, shift, variance = fixed.powers @ weights.mul_(weights)
    error.addcdiv_(weights[0].add_(weights[-1]), total)  # beyond the points nothing is known
    spread = variance.div_(total).addcmul_(shift.div_(total), shift, value=-1).clamp_min_(mild.NARROWEST).sqrt_()

    u = torch.addcmul(shift, spread, knots.scores(size, shift.device).float())
    *lower, values = torch.addmm(fixed.gaussian, fixed.monomials, shape)
    for coefficient in reversed(lower):
        values = torch.addcmul(coefficient, values, u)
    x = torch.addcmul(origin.addcmul(unit, shift), unit * spread, knots.scores(size, shift.device))
    after, log_likelihood = mild.settled(x, values.double(), error.add_(scale.amin(0).sqrt_(), alpha=0))
    log_likelihood += spread.div_(predicted_total).double().div_(SPACING).log_()
    return mild.Step(
        after, log_likelihood if offset is None else log_likelihood.add_(offset), error.double(), predicted
    )
