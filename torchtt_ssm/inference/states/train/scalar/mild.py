"""The commonest case in few calls: a normal transition, even knots, and densities not far from Gaussian.

The mathematics is that of `prediction`. But differences are products with fixed matrices, a few extrapolated knots
stand for the tails, and nothing is guarded: a row that would need a guard gets a large error, and is done again there.
Lengths are relative to each row's knots, so float32 holds them.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from . import kernels, knots
from .curve import FLOOR, INTERPOLATION, LOG2_E, SHARPEST, Curve, tail_risk
from .prediction import BUMP, MOST_LIFT, STRAIN, UNBUMPED, Terms
from .rows import Rows

GHOSTS = 4  # on each side; they cover a frame that moves by two sds
MOST_CONVEX = 0.5  # second difference, which keeps a term's variance positive
SKEW = 0.005  # the error of a sum of bumps for each squared unit of the third difference
EDGE = 0.01  # the error if the outermost ghost alone makes a knot's density, which would spoil the tail
ROUNDING = 1e-6  # of a second difference: what float32 loses in the log-density
NARROWEST = 0.1  # the least variance that the scan can measure, as a share of the prediction's
LOCAL = 4.0  # spacings; a bump that peaks further from its knot has no weight, unless its parabola is wrong there
FINE = 4  # cells of the quick sampler in each of the curve's


class Stencils(NamedTuple):
    """Those up to `below` are in float32."""

    one: Tensor  # () as are the next two. A plain number costs a call of its own, to become float32
    log2_e: Tensor
    bump: Tensor  # squared
    sources: Tensor  # (4 Q, K) values and their first, second and fourth differences; ghosts continue the parabolas
    moves: Tensor  # (2 Q, Q) first and second differences
    checks: Tensor  # (2 K, K) fourth and second differences
    layers: Tensor  # (K, 1, 1) `scores`
    bumps: Tensor  # (5 K, K) values less the bumps' sharpening, and their first to fourth differences
    below: Tensor  # (K, K) cumulative sums
    extended: Tensor  # (Q, 1) the knots and the ghosts, where the knots run from zero to one
    fine: Tensor  # (FINE (K - 1), K) linear interpolation to the middles of smaller cells
    bulge: Tensor  # (FINE (K - 1), 1) what a standard normal adds to it
    scores: Tensor  # (K, 1) the knots in their frame
    spacing: float  # theirs


def _extension(size: int, ghosts: int, device: torch.device) -> Tensor:
    rows = list(torch.eye(size, dtype=torch.float64, device=device))
    for _ in range(ghosts):
        rows = [3 * (rows[0] - rows[1]) + rows[2], *rows, 3 * (rows[-1] - rows[-2]) + rows[-3]]
    return torch.stack(rows)


def _differences(size: int, ghosts: int, device: torch.device) -> list[Tensor]:
    """From the values at the knots to central differences of orders 0 to 4, at the knots and the ghosts."""
    wide = _extension(size, ghosts + 2, device)
    first, second = (wide[2:] - wide[:-2]) / 2, wide.diff(n=2, dim=0)
    return [wide[2:-2], first[1:-1], second[1:-1], first.diff(n=2, dim=0), second.diff(n=2, dim=0)]


@lru_cache(maxsize=32)
def stencils(size: int, device: torch.device) -> Stencils:
    outer, own = _differences(size, GHOSTS, device), _differences(size, 0, device)
    scores = knots.scores(size, device)
    spacing = 2 * knots.reach(size) / (size - 1)
    share = (torch.arange(FINE, dtype=torch.float64, device=device)[:, None] + 0.5) / FINE
    one = scores.new_ones(()).float()
    return Stencils(
        one,
        one * LOG2_E,
        one * BUMP**2,
        torch.cat([*outer[:3], outer[4]]).float(),
        torch.cat(_differences(size + 2 * GHOSTS, 0, device)[1:3]).float(),
        torch.cat([own[4], own[2]]).float(),
        scores.float()[..., None],
        torch.cat([own[0] - 3 / 8 * BUMP**2 * (BUMP**2 - 1 / 3) * own[4], *own[1:]]).float(),
        own[0].cumsum(0).float(),
        torch.arange(-GHOSTS, size + GHOSTS, dtype=torch.float64, device=device)[:, None] / (size - 1),
        torch.lerp(own[0][:-1, None], own[0][1:, None], share).flatten(0, 1),
        (share * (1 - share) * spacing**2 / 2).repeat(size - 1, 1),
        scores,
        spacing,
    )


class Predicted(NamedTuple):
    """Terms in float32, of (x_t - `origin`) / `unit`."""

    standard: Terms
    origin: Tensor
    unit: Tensor

    def points(self, each: int) -> tuple[Tensor, Tensor]:
        x, weights = self.standard.points(each)
        return torch.addcmul(self.origin, self.unit, x.double()), weights


class Step(NamedTuple):
    curve: Curve
    log_likelihood: Tensor
    error: Tensor  # NaN where anything was undefined
    predicted: Predicted


def transition(curve: Curve, rows: Rows, between: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor] | None:
    """A normal transition at points (Q, 1), where the knots run from zero to one; None for another law.

    Returns its means and scales in float32, and the origin and the unit (n,) in which they are given.
    """
    low = curve.knots[0]
    extent = curve.knots[-1] - low
    before = torch.addcmul(low, extent, between)
    if (found := kernels.normal(rows, rows.transition(before), before.shape, rows.datum.step.t)) is None:
        return None
    (centres, scale), middle = found, len(between) // 2
    origin, unit = centres[middle], extent.add_(scale[middle])
    return (centres - origin).div_(unit).float(), (scale / unit).float(), origin, unit


def _predict(curve: Curve, rows: Rows) -> tuple[Predicted, Tensor] | None:
    """The prediction, and the error (n,) that the transition's curvature causes in it."""
    fixed = stencils(curve.size, curve.knots.device)
    if (found := transition(curve, rows, fixed.extended)) is None:
        return None
    (centres, scale, origin, unit), count = found, len(fixed.extended)
    values, slopes, bends, fourth = (fixed.sources @ curve.values.float()).chunk(4)
    gains, turns = (fixed.moves @ centres).chunk(2)
    noise, steepness = scale * scale, gains * gains
    bumps = torch.addcdiv(fixed.bump, noise, torch.add(steepness, noise, alpha=fixed.spacing**2), value=-1).clamp_min_(
        0
    )
    shrink = torch.addcmul(fixed.one, bends.clamp_max_(MOST_CONVEX), bumps, value=-1).rsqrt_()
    variances = (shrink * shrink).mul_(bumps)
    shifts = variances * slopes
    logs = torch.addmm(values, fixed.moves[count:], bumps, alpha=-0.5).addcmul_(shifts, slopes, value=0.5)
    logs.addcmul_(fourth.mul_(bumps), bumps.sub(fixed.one, alpha=1 / 3), value=-3 / 8)
    mass = logs.clamp_max_(fixed.one.add(values, alpha=1 - MOST_LIFT)).mul_(fixed.log2_e).exp2_().mul_(shrink)
    mass.div_(mass.sum(0))
    spreads = noise.addcmul_(steepness, variances)
    centres.addcmul_(gains, shifts).addcmul_(turns, bumps, value=0.5)
    strain, change = turns.mul_(turns), fixed.moves[:count] @ scale
    strain.addcmul_(change, change, value=2).div_(spreads).mul_(bumps.add_(fixed.one, alpha=UNBUMPED))
    error = scale.amin(0).clamp_max_(0).sqrt_().add_((strain * mass).mul_(strain).sum(0), alpha=STRAIN**2 / 4)
    return Predicted(Terms(centres, spreads, mass), origin, unit), error


def advance(curve: Curve, rows: Rows, size: int) -> Step | None:
    """From x_{t-1} on even knots to x_t on `size` of them; None if the transition is not normal."""
    if (found := _predict(curve, rows)) is None:
        return None
    (predicted, error), scan, fixed = found, knots.scan(curve.knots.device), stencils(size, curve.knots.device)
    terms, origin, unit = predicted
    mean, sd = terms.frame()
    if not rows.datum.empty:
        factor = rows.log_likelihood(torch.addcmul(origin.addcmul(unit, mean), unit * sd, scan.points))
        shift, variance = (scan.powers @ (factor + scan.log_weights).softmax(0)).float()
        variance.addcmul_(shift, shift, value=-1).clamp_min_(NARROWEST)
        if not float((convexity := scan.convexity @ factor).max()) <= knots.CONVEX:
            error += (convexity.amax(0) > knots.CONVEX) & knots.hidden(factor, shift, variance)
        mean, sd = mean.addcmul_(sd, shift), sd.mul_(variance.sqrt_())
    x = torch.addcmul(origin.addcmul(unit, mean), unit * sd, fixed.scores)

    rates = (terms.variances * (2 / LOG2_E)).rsqrt_()
    starts = (mean - terms.centres).mul_(rates)
    heights = (rates.mul_(sd) * terms.mass).log2_()
    parts = torch.addcmul(starts, fixed.layers, rates)
    parts = torch.addcmul(heights, parts, parts, value=-1, out=parts).exp2_()
    density = parts.sum(1)
    edge = (parts[:, 0] + parts[:, -1]).div_(density).amax(0)
    after, log_total = settled(x, rows.log_likelihood(x).add_(density.log_()), error.addcmul_(edge, edge, value=EDGE))
    return Step(after, log_total.sub_(math.log(math.pi * LOG2_E) / 2), error.double(), predicted)


def settled(x: Tensor, values: Tensor, error: Tensor) -> tuple[Curve, Tensor]:
    """The curve through `values`, and the log of their integral over the standard score. Its error joins `error`."""
    size, top = len(x), values.amax(0)
    fixed, rounded = stencils(size, x.device), values.sub_(top).clamp_min_(FLOOR).float()
    fourth, sharp = (fixed.checks @ rounded).chunk(2)
    mass = rounded.mul_(fixed.log2_e).exp2_()
    total, risk = mass.sum(0), tail_risk(sharp[:: size - 1])
    fourth.abs_().addcmul_(fourth, fourth).addcmul_(sharp.add_(fixed.one, alpha=SHARPEST).clamp_max_(0), sharp, value=2)
    faults = fourth.mul_(fourth).clamp_max_(4 / INTERPOLATION**2)
    faults[:: size - 1] = risk.mul_(4 / INTERPOLATION**2)
    error.addcdiv_(faults.mul_(mass).sum(0), total, value=INTERPOLATION**2 / 4)
    return Curve(x, values, True), total.double().mul_(fixed.spacing).log_().add_(top)


def sample_rows(curve: Curve, rows: Tensor, uniform: Tensor) -> Tensor:
    """Draws (N,) from the `rows` (N,) of an even curve, good to a hundredth of an sd."""
    fixed, count = stencils(curve.size, rows.device), curve.knots.shape[1]
    mass = torch.addmm(fixed.bulge, fixed.fine, curve.values).T.softmax(1).nan_to_num_(1 / len(fixed.fine)).flatten()
    cumulative, level = mass.cumsum(0), uniform.clamp(1e-9, 1 - 1e-9) + rows
    cell = torch.searchsorted(cumulative, level).clamp_max_(count * len(fixed.fine) - 1)
    position = (level - cumulative[cell]).div_(mass[cell]).add_(cell - rows * len(fixed.fine) + 1)
    return torch.lerp(curve.knots[0, rows], curve.knots[-1, rows], position.div_(len(fixed.fine)))


def sample_bumps(x: Tensor, values: Tensor, choice: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Draws from the sum of bumps for the log-density `values` on even knots `x`, which may be far too wide for it.

    `choice` is uniform and `z` standard normal. Returns the draws with their exact log-density (2, n), and the sum's
    error (n,), which does not depend on the draws.
    """
    size, fixed = len(x), stencils(len(x), x.device)
    logs, slopes, bends, third, fourth = (fixed.bumps @ (values - values.amax(0)).float()).chunk(5)
    sds = bends.clamp_max_(MOST_CONVEX).neg_().add_(BUMP**-2).rsqrt()
    steps = slopes.mul_(sds)
    logs.addcmul_(steps, steps, value=0.5).sub_((steps * sds).abs_().sub_(LOCAL).clamp_min_(0), alpha=1e6)
    logs.sub_(logs.amax(0)).mul_(LOG2_E)
    mass = logs.exp2().mul_(sds)
    cumulative = fixed.below @ mass
    total = cumulative[-1]
    faults = fourth.abs_().addcmul_(fourth, fourth).addcmul_(third, third, value=SKEW / INTERPOLATION)
    faults.add_(bends, alpha=ROUNDING / INTERPOLATION).square_()
    faults.clamp_max_(4 / INTERPOLATION**2)[:: size - 1] = 4 / INTERPOLATION**2
    error = faults.mul_(mass).sum(0).div_(total).mul_(INTERPOLATION**2 / 4)
    index = (choice.float() * total - cumulative[:-1]).sign_().clamp_min_(0).sum(0, keepdim=True).nan_to_num_().long()
    offset = (steps.gather(0, index).add_(z).mul_(sds.gather(0, index)))[0]
    away = (index.float() - torch.arange(size, dtype=torch.float32, device=x.device)[:, None]).add_(offset)
    away.div_(sds).sub_(steps)
    density = logs.addcmul_(away, away, value=-LOG2_E / 2).exp2_().sum(0).div_(total).double()
    spacing = (x[-1] - x[0]) / (size - 1)
    log_density = density.div_(spacing * math.sqrt(2 * math.pi)).log_()
    return torch.stack([torch.addcmul(x[0], offset.double().add_(index[0]), spacing), log_density]), error.double()
