"""Where a row puts its knots: evenly across a Gaussian frame, or graded by the curvature of the log-density."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .curve import FLAT, Curve, exp, line, padded

CONVEX = 0.8  # the second difference of a likelihood that may hide a pole or a mode; a Cauchy pole's flank has 1.2
SEEN = 3.0  # sds of the posterior, within which its own knots would show a pole
RESOLVED = 0.3  # the least variance, in squared spacings, that sums over the knots can measure
SPILLED = 0.01  # the mass on the end knots from which moments say nothing of where the rest lies
DEPTH = 36.0  # nats below the heaviest knot down to which the knots reach: a mode that deep can still come back
KEPT = 100.0  # and down to which they stay, since with little noise a far mode gains for many steps on end
FINENESS = 0.5  # the spacing that is wanted at the top, in local sds
EASING = 24.0  # nats of depth for which that spacing grows by as much again
GRADING = 0.35  # the most by which the spacing grows from one cell to the next
ZOOM = 16.0  # the most by which one pass refines a cell, as curvature that is not resolved is not to be trusted
DEEP_ZOOM = 1.5  # and deep down, away from a peak, where a cliff would take all the knots
SHARP = 4.0  # the second difference from which a peak's height is unknown


class Scan(NamedTuple):
    """A first look at a likelihood, in the prediction's frame."""

    points: Tensor  # (19, 1) standard scores: 0.7 apart in the middle, and out to 23
    log_weights: Tensor  # (19, 1) for integrals against a standard normal
    powers: Tensor  # (2, 19) the points and their squares
    convexity: Tensor  # (13, 19) second differences within 8 sds


@lru_cache(maxsize=8)
def scan(device: torch.device) -> Scan:
    s = 3.15 * line(19, device)
    u = 2 * s.sinh()
    widths = u.diff(dim=0)
    secants = torch.eye(len(u), dtype=u.dtype, device=device).diff(dim=0) / widths
    second = secants.diff(dim=0) * 2 / (1 / widths[1:] + 1 / widths[:-1])
    return Scan(u, (s.cosh().log() - u.square() / 2).log_softmax(0), torch.cat([u, u.square()], 1).T, second[2:-2])


def hidden(factor: Tensor, shift: Tensor, variance: Tensor) -> Tensor:
    """Whether a log-likelihood on a scan peaks twice, or beyond a posterior of these moments in the scan's frame."""
    points = scan(factor.device).points
    best = points[factor.max(0).indices, 0]
    twice = factor.diff(dim=0).mul_((points[1:] + points[:-1]) / 2 - best).nan_to_num_(0.0).amax(0) > 0
    return twice | ((best - shift).square_() > SEEN**2 * variance)


def reach(size: int) -> float:
    """How many sds even knots cover on each side."""
    return min(4.6 + size / 16, 8.0)


@lru_cache(maxsize=64)
def scores(size: int, device: torch.device) -> Tensor:
    return line(size, device) * reach(size)


def even(mean: Tensor, sd: Tensor, size: int) -> Tensor:
    return torch.addcmul(mean, sd, scores(size, mean.device))


def usable(mean: Tensor, sd: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """A frame that is finite, and wide enough for its knots to differ in `dtype`."""
    mean = mean.nan_to_num(0.0, 0.0, 0.0).clamp_(-1e100, 1e100)
    return mean, sd.nan_to_num(1.0).clamp_(1e-100, 1e100).clamp_min_(mean.abs().mul_(8 * torch.finfo(dtype).eps))


def frame(curve: Curve) -> tuple[Tensor, Tensor]:
    """A curve's mean and sd; for a peak that its knots do not resolve, those of the parabola through the top."""
    mean, variance = curve.moments()
    spacing = curve.spans[0] if curve.even else (curve.mass * curve.spans).sum(0)
    sound = (variance > RESOLVED * spacing.square()) & (curve.mass[0] + curve.mass[-1] < SPILLED)
    if bool(sound.all()):
        return mean, variance.sqrt_()
    top = curve.values.max(0, keepdim=True).indices.clamp_(1, curve.size - 2)
    x, following, value, next_value = (
        part.gather(0, index)[0] for part in (curve.knots, curve.values) for index in (top, top + 1)
    )
    bend, width = curve.bends.gather(0, top)[0].clamp_max_(FLAT / spacing.square()), following - x
    mode = x + width / 2 - (next_value - value) / (width * bend)
    return torch.where(sound, mean, mode), torch.where(sound, variance, -1 / bend).sqrt_()


def increasing(x: Tensor, dtype: torch.dtype) -> Tensor:
    """Sorted points, moved apart where `dtype` would not tell them from each other."""
    x = x.nan_to_num(0.0).clamp_(-1e100, 1e100)
    gap = x[len(x) // 2].abs().mul_(4 * torch.finfo(dtype).eps).add_(1e-100)
    least = torch.maximum(gap, x[1:].abs().mul_(4 * torch.finfo(dtype).eps))
    lacking = least.sub_(x[1:] - x[:-1]).clamp_min_(0).cumsum(0)
    return torch.cat([x[:1], lacking.add_(x[1:])]).to(dtype).double()


def depths(curve: Curve) -> tuple[Tensor, Tensor]:
    """How far each knot's mass lies below the largest, taking a peak at its parabola's height; and one at the peaks."""
    values, level = curve.values, curve.spans.log() + curve.values
    rises = padded(values).diff(dim=0)
    peaks = torch.minimum(rises[:-1], -rises[1:]).sign_().clamp_min_(0)
    gains = (rises[:-1] + rises[1:]).square_().div_((rises[:-1] - rises[1:]).abs_().add_(1e-9)).mul_(peaks)
    return (level.amax(0) - level).sub_(gains, alpha=1 / 8).clamp_min_(0), peaks


def unexplored(curve: Curve) -> Tensor:
    """Whether a row's knots end too early, or straddle a peak that could matter."""
    depth, peaks = depths(curve)
    sharpness = (curve.bends * curve.spans.square()).mul_(peaks).mul_((DEPTH / 2 - depth).sign_().clamp_min_(0))
    return (sharpness.amin(0) < -SHARP) | (torch.minimum(depth[0], depth[-1]) < DEPTH / 2)


def graded(curve: Curve, size: int, dtype: torch.dtype, finer: Tensor | None = None) -> Tensor:
    """Knots (size, n) that share the curvature equally, over all the mass and a cell more.

    `finer` (K, n) asks for so many cells in place of each of the curve's.
    """
    x, spans, (depth, peaks) = curve.knots, curve.spans, depths(curve)
    zoom = curve.bends.abs().mul_(spans.square()).sqrt_().div_(FINENESS)
    zoom = (zoom if finer is None else torch.maximum(zoom, finer)).div_(depth / EASING + 1)
    zoom = zoom.clamp_max_(torch.maximum(exp(depth / -3), peaks).mul_(ZOOM - DEEP_ZOOM).add_(DEEP_ZOOM))
    alive = (KEPT - depth).sign_().clamp_min_(0)
    extent = x[-1:] - x[:1]
    beyond = extent * (1 - depth[:: curve.size - 1] / DEPTH).clamp_min_(0).square_().mul_(2).add_(1e-3)
    x = torch.cat([x[:1] - beyond[:1], x, x[-1:] + beyond[1:]]) - (origin := (curve.mass * x).sum(0))
    alive = torch.cat([alive[:1], torch.maximum(alive[1:], alive[:-1]), alive[-1:]])  # of the cells
    widths = x[1:] - x[:-1]
    wanted = padded(torch.minimum(spans / zoom, (widths * alive).sum(0) / 8))
    slant = x * GRADING
    rising = (wanted - slant).cummin(0).values.add_(slant)
    falling = (wanted + slant).flip(0).cummin(0).values.flip(0).sub_(slant)
    wanted = torch.minimum(rising, falling).clamp_min_(wanted.amin(0))

    # Within a cell the wanted spacing is linear, so the knots are geometric.
    growth = (wanted[1:] / wanted[:-1]).log_().add_(1e-9)
    counts = (widths / wanted[:-1]).mul_(growth / growth.expm1()).mul_(alive.clamp_min_(_between(alive))).add_(1e-12)
    cumulative = counts.T.cumsum(1)
    levels = (line(size, x.device).T * (0.5 - 1e-7) + 0.5) * cumulative[:, -1:]
    cell = torch.searchsorted(cumulative, levels).clamp_max_(len(counts) - 1)
    left = (cumulative.gather(1, cell) - levels).T
    start, width, count, rate = (part.gather(0, cell.T) for part in (x, widths, counts, growth))
    knots = start.addcmul_(width, (1 - left / count).mul_(rate).expm1_().div_(rate.expm1()))
    for _ in range(2):  # the trapezoid rule wants a spacing without kinks
        knots[1:-1] = torch.add(knots[2:] + knots[:-2], knots[1:-1], alpha=2).div_(4)
    return increasing(knots.add_(origin), dtype)


def _between(alive: Tensor) -> Tensor:
    """One from the first cell that is alive to the last."""
    before = alive.cumsum(0)
    return torch.minimum(before, before[-1:] - before).clamp_max_(1)
