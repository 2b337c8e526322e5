"""The prediction p(x_t) = integral of f(x_t | x') p(x') dx', as a sum with a term for each knot of p.

Where f is wider than the knots' spacing, this is the trapezoid rule. Where it is narrower, Gaussian bumps that sum to
one cut p into pieces. Each piece is Gaussian to the order of its parabola, and passes through the linearised
transition in closed form. The two tails pass likewise, whole. So a linear Gaussian step is exact for any noise, even
none, and far beyond the knots; and the model is called at the knots alone.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .curve import LOG2_E, Curve, exp, flattest, line, padded
from .fitting import where
from .kernels import Kernel, Remainder, kernel_at
from .rows import Rows

BUMP = 0.72  # the least sd of a term, in spacings, at which their sum ripples by less than 1e-4
STRAIN = 0.12  # a term's error for each squared second difference of the transition's mean, in the term's sds
CPU_BLOCK, DEVICE_BLOCK = 2**16, 2**24  # terms at once; on a CPU they stay in the cache
STEEP = (3.0, 5.0)  # nats a cell, over which a parabola comes to be restrained; polynomial tails fall more slowly
QUIET = 0.15  # spacings of noise, up to which its effect is of first order
MOST_LIFT = 0.8  # of a knot's depth: a Gaussian's terms rise less, and those at a cliff must not make a mode
UNBUMPED = 0.1  # what is left of the strain, in squared spacings, where the trapezoid rule needs no bump
TINY = 1e-300


class Terms(NamedTuple):
    """A mixture of Q normals for each row."""

    centres: Tensor
    variances: Tensor
    mass: Tensor

    def frame(self) -> tuple[Tensor, Tensor]:
        """The mean and sd (n,)."""
        mean = (self.mass * self.centres).sum(0)
        return mean, (self.centres - mean).square_().add_(self.variances).mul_(self.mass).sum(0).sqrt_()

    def points(self, each: int) -> tuple[Tensor, Tensor]:
        """A quadrature for integrands that may have steps: points and weights (each Q, n)."""
        x = torch.addcmul(self.centres, self.variances.sqrt(), _quantiles(each, self.mass.device))
        return x.flatten(0, 1), (self.mass / each).repeat(each, 1)


class Carried(NamedTuple):
    """For the `quiet` rows, whose noise is far below the spacing: the density itself, moved along with its knots."""

    quiet: Tensor
    curve: Curve
    shift: Tensor

    def select(self, rows: Tensor) -> "Carried":
        return Carried(self.quiet[rows], self.curve.select(rows), self.shift[rows])


@dataclass(frozen=True, eq=False)
class Prediction:
    """The first and last terms are the tails, each cut off by the normal CDF of a linear function of x_t."""

    terms: Terms  # in which the tails have no mass
    heights: Tensor  # log2 of each term's peak
    gates: Tensor  # (4, n): a and b of both tails' erfc(a + b (x - centre))
    overhang: Tensor  # (4, n): spacings beyond the knots for each unit of those arguments, and third differences there
    strain: Tensor  # the error of a term's log-density that the transition's curvature causes
    invalid: Tensor  # (n,) the probability of the knots at which the transition is undefined
    lasting: Tensor  # (n,) whether the noise is less than the spacing, so that errors are not soon smoothed away
    remainder: Remainder | None = None  # what a law that is not normal adds to the terms
    carried: Carried | None = None  # what replaces them

    def select(self, rows: Tensor) -> "Prediction":
        terms = Terms(*(part[:, rows] for part in self.terms))
        return Prediction(
            terms,
            self.heights[:, rows],
            self.gates[:, rows],
            self.overhang[:, rows],
            self.strain[:, rows],
            self.invalid[rows],
            self.lasting[rows],
            self.remainder and self.remainder.select(rows),
            self.carried and self.carried.select(rows),
        )

    @property
    def error(self) -> Tensor:
        return self.strain.square().clamp_max_(4).mul_(self.terms.mass).sum(0).div_(4)

    def _gates(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.gates[:2], x[:, None] - self.terms.centres[:: len(self.heights) - 1], self.gates[2:])

    def extrapolation(self, curve: Curve) -> Tensor:
        """The error (n,) of a posterior that drags x' beyond the knots, from the cubic term that the tails lack."""
        beyond = self._gates(curve.knots).mul_(self.overhang[:2]).clamp_min_(0)
        errors = beyond.pow_(3).mul_(self.overhang[2:] / 12).square_().sum(1).nan_to_num_(0.0).clamp_max_(1)
        return errors.mul_(curve.mass).sum(0)

    def __call__(self, x: Tensor) -> Tensor:
        """The log-density (K, n) at points (K, n)."""
        (centres, variances, _), (size, count) = self.terms, self.heights.shape
        rates = (variances * (2 / LOG2_E)).rsqrt_()
        origin = x[len(x) // 2]
        near, starts = (x - origin)[:, None], (origin - centres).mul_(rates)
        gates = self._gates(x).erfc_().log2_()
        step, parts = max((CPU_BLOCK if x.device.type == "cpu" else DEVICE_BLOCK) // (size * count), 1), []
        for low in range(0, len(x), step):
            terms = torch.addcmul(starts, near[low : low + step], rates)
            terms = torch.addcmul(self.heights, terms, terms, value=-1, out=terms)
            terms[:, :: size - 1].add_(gates[low : low + step])
            top = terms.amax(1, keepdim=True)
            parts.append(terms.sub_(top).exp2_().sum(1).log2_().add_(top[:, 0]))
        value = (torch.cat(parts) if len(parts) > 1 else parts[0]).div_(LOG2_E)
        if self.carried is not None:
            return torch.where(self.carried.quiet, self.carried.curve(x).add_(self.carried.shift), value)
        return value if self.remainder is None else torch.logaddexp(value.nan_to_num_(-math.inf), self.remainder(x))


@lru_cache(maxsize=16)
def _quantiles(count: int, device: torch.device) -> Tensor:
    z = torch.special.ndtri((1 + line(count, device) * (1 - 1 / count)) / 2)
    return (z / z.square().mean().sqrt())[..., None]


def predict(curve: Curve, rows: Rows) -> Prediction:
    """From the density of x_{t-1}."""
    curve, kernel = kernel_at(curve, rows)
    moves = padded(kernel.centre.diff(dim=0).abs_())[1:]
    lasting = (curve.mass * (kernel.scale - moves)).nansum(0) < 0
    if curve.even or not len(index := where(lasting)):
        return _push(curve, kernel, lasting)
    # On graded knots the terms' sum is a little off, which would add up. A step that does nothing shows by how much.
    part = curve.select(index)
    idle = _push(part, Kernel(part.knots, torch.zeros_like(part.knots), False), lasting[index])
    defects = idle(part.knots).add_(part.log_total).sub_(part.values).nan_to_num_(0.0).clamp_(-1, 1)
    found = _push(curve, kernel, lasting, torch.zeros_like(curve.values).index_copy_(1, index, defects))
    return replace(found, carried=_carried(curve, kernel))


def _carried(curve: Curve, kernel: Kernel) -> Carried | None:
    quiet = (QUIET * kernel.centre.diff(dim=0) - kernel.scale[1:]).amin(0) > 0
    if kernel.remainder is not None or not bool(quiet.any()):
        return None
    (slopes, bends), gains = curve.parabolas, _gains(curve, kernel.centre)[0]
    diffusion = torch.addcmul(bends, slopes, slopes).mul_((kernel.scale / gains).square_()).div_(2)
    values = diffusion.clamp_max_(1 - 0.1 * curve.values).add_(curve.values).sub_(gains.log_()).sub_(curve.log_total)
    return Carried(quiet, *Curve.through(torch.where(quiet, kernel.centre, curve.knots), values))


def _gains(curve: Curve, centres: Tensor) -> tuple[Tensor, Tensor]:
    """The first and second derivatives of the transition's mean."""
    secants, turns = curve.differences(centres)
    gains = torch.addcmul(padded(secants)[1:], turns, padded(curve.widths)[1:], value=-0.5)
    gains[-1].addcmul_(turns[-1], curve.widths[-1])
    return gains.nan_to_num_(0.0, 0.0, 0.0), turns.nan_to_num_(0.0, 0.0, 0.0)


def _push(curve: Curve, kernel: Kernel, lasting: Tensor, defects: Tensor | None = None) -> Prediction:
    ends, spans, (slopes, bends) = slice(None, None, curve.size - 1), curve.spans, curve.parabolas
    # A steep parabola draws its bump several knots inwards, where it must not rise above the density.
    steep = (slopes * spans).abs_().sub_(STEEP[0]).div_(STEEP[1] - STEEP[0]).clamp_(0, 1)
    bends = torch.lerp(bends, torch.minimum(bends, flattest(curve.values, slopes)), steep)
    noise, squares = kernel.scale.square(), spans.square()
    gains, turns = _gains(curve, kernel.centre)
    steepness = gains.square()

    # A bump makes up what the variance of x' given x_t lacks to reach the next knot.
    given = noise / torch.addcmul(steepness, bends.clamp_max(0), noise, value=-1).add_(TINY)
    bumps = given.neg().add_(squares, alpha=BUMP**2).clamp_min_(0)
    shrink = (bumps * bends).neg_().add_(1).reciprocal_()
    variances = bumps * shrink
    variances[ends] = bends[ends].reciprocal().neg_()
    shifts = variances * slopes
    lifts = (shifts * slopes).div_(2)
    tails = (variances[ends] * (math.pi / 2)).log_().div_(2).add_(lifts[ends]).add_(curve.values[ends], alpha=1 + 1e-9)

    # Bumps of unequal widths sum to 1 + (width^2)'' / 2.
    overlap = curve.differences(bumps)[1].div_(2).add_(1).clamp_(0.5, 2)
    logs = lifts.clamp_max_(1 - MOST_LIFT * curve.values).add_(curve.values)
    logs[ends] = curve.values[ends]
    # The sum sharpens the log-density by its fourth difference times this, which would build up over quiet steps.
    relative = bumps / squares
    sharpening = (relative - 1 / 3).mul_(relative)[2:-2]
    logs[2:-2].addcmul_(curve.fourth[1:-1].clamp(-4, 4), sharpening, value=-3 / 8)
    if defects is not None:
        logs[1:-1].addcmul_(defects[1:-1], relative[1:-1].square(), value=-(BUMP**-4))
    factors = shrink.sqrt_().mul_(curve.weights).div_(overlap)
    mass = exp(logs).mul_(factors)
    total = mass.sum(0)
    centres = torch.addcmul(kernel.centre, gains, shifts)
    centres[1:-1].addcmul_(turns[1:-1], bumps[1:-1], value=0.5)
    spreads = torch.addcmul(noise, steepness, variances).add_(TINY)
    logs[ends], factors[ends] = tails, 1.0
    heights = factors.mul_((spreads * (2 * math.pi)).rsqrt_()).div_(total).log2_().add_(logs, alpha=LOG2_E)
    if kernel.log_share is not None:
        heights.add_(kernel.log_share, alpha=LOG2_E)

    # A tail holds the x' beyond the middle of the outermost cell, with an edge as soft as the bumps that it replaces.
    reach = variances[ends] / spreads[ends]
    softness = (reach * noise[ends]).add_(bumps[ends]).sub_(squares[ends], alpha=1 / 12).mul_(2).rsqrt_()
    outward = line(2, spans.device)
    offsets = torch.addcmul(spans[ends] / 2, shifts[ends], outward).mul_(softness).neg_()
    gates = torch.cat([offsets, reach.mul_(gains[ends]).mul_(softness).mul_(-outward)]).nan_to_num_(0.0)

    third = (curve.bends[2 :: curve.size - 5] - curve.bends[1 :: curve.size - 3]).mul_(squares[ends])
    overhang = torch.cat([(softness * spans[ends]).reciprocal_().neg_(), third])

    strain = turns.mul_(squares).square_()
    if kernel.varies:
        strain[1:].add_(kernel.scale.diff(dim=0).square_().nan_to_num_(0.0), alpha=2)
    strain.div_(spreads).mul_(relative.add_(UNBUMPED)).mul_(STRAIN).nan_to_num_(0.0)

    faults = torch.add(centres, spreads).add_(kernel.scale.sqrt()).mul_(0)  # NaN where the law is not usable
    mass = mass.div_(total).nan_to_num_(0.0)
    usable = (mass + faults).nan_to_num_(0.0)
    invalid = (mass - usable).sum(0)
    usable[ends] = 0.0
    heights = heights.add_(faults).nan_to_num_(-math.inf, -math.inf, -math.inf)
    terms = Terms(centres.nan_to_num_(0.0, 0.0, 0.0), spreads.nan_to_num_(1.0, 1.0), usable.div_(usable.sum(0)))
    return Prediction(terms, heights, gates, overhang, strain, invalid, lasting, kernel.remainder)
