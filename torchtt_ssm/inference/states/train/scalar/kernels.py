"""The transition's law at each knot, as a Gaussian and, if it is not normal, a remainder.

Such a law is split only where it is narrower than the knots' spacing. Its core, inside a smooth window, is replaced by
the Gaussian of the same moments. What remains is smooth enough for the trapezoid rule, and keeps its own tails.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from .....models import laws
from .....models.bound import finite
from .curve import Curve, exp, line, padded
from .rows import Rows

DRAWS = 8  # enough for one of them to fall in a law's peak
SOURCES = 40  # even knots this dense leave only a law under a quarter of the state's sd to be split
NARROW, WIDE = 0.7, 1.1  # in spacings: the trapezoid rule is good to 1e-3 for a Student law between these
FEW = 0.05  # the share of rows with a narrow law for which the others need not pay
LOCATED = (dist.StudentT, dist.Laplace, dist.Cauchy)
BLOCK = 2**17  # densities at once


@dataclass(frozen=True, eq=False)
class Remainder:
    """The sum over the knots (Q, n) of mass f(x_t | knot) (1 - share window(x_t))."""

    rows: Rows
    knots: Tensor
    log_mass: Tensor
    centre: Tensor
    radius: Tensor
    share: Tensor

    def select(self, rows: Tensor) -> "Remainder":
        parts = self.knots, self.log_mass, self.centre, self.radius, self.share
        return Remainder(self.rows.select(rows), *(part[:, rows] for part in parts))

    @cached_property
    def law(self) -> Any:
        return self.rows.transition(self.knots)

    def __call__(self, x: Tensor) -> Tensor:
        parts = []
        for block in x[:, None].split(max(BLOCK // self.knots.numel(), 1)):
            terms = finite(self.rows.score(self.law, block.expand(-1, len(self.knots), -1), self.rows.datum.step.t))
            top = terms.add_(self.log_mass).amax(1, keepdim=True).nan_to_num_(neginf=0.0)
            kept = torch.lerp(x.new_ones(()), _outside((block - self.centre).div_(self.radius)), self.share)
            parts.append(exp(terms.sub_(top)).mul_(kept).sum(1).log_().add_(top[:, 0]))
        return torch.cat(parts)

    def points(self, each: int) -> tuple[Tensor, Tensor]:
        x = _draws(self.rows, self.law, self.knots.shape, self.rows.datum.step.t, each)
        return x.flatten(0, 1), (exp(self.log_mass) / each).repeat(each, 1)


class Kernel(NamedTuple):
    centre: Tensor  # (Q, n)
    scale: Tensor
    varies: bool = True  # false if the scale is known to be the same at all knots of a row
    log_share: Tensor | None = None  # of the law that the Gaussian stands for
    remainder: Remainder | None = None


def _outside(z: Tensor) -> Tensor:
    """One less the window. It vanishes so fast at zero that it hides the pole of a Student law."""
    return exp(z.square().mul_(-0.5)).neg_().add_(1).pow_(3)


def _draws(rows: Rows, law: Any, shape: torch.Size, t: int, count: int) -> Tensor:
    return torch.stack([rows.model.draw(law, shape.numel(), t).view(shape) for _ in range(count)]).double()


def _shaped(value: Tensor, shape: torch.Size) -> Tensor:
    return value.expand(shape.numel(), 1).reshape(shape).double()


def normal(rows: Rows, law: Any, shape: torch.Size, t: int) -> tuple[Tensor, Tensor] | None:
    """The mean and sd of the unconstrained x_t, if its law is normal or has no noise."""
    law, box = laws.elementwise(law), rows.model.states(t)
    if isinstance(law, laws.Composite) and rows.model.kinds(t) == ("determined",):
        value = _shaped(rows.model.draw(law, shape.numel(), t), shape)
        return value, value.new_zeros(()).expand(shape)
    if type(law) is dist.LogNormal and box.high is None and type(box.low) is float and box.low == 0:
        law = law.base_dist
    elif not box.free:
        return None
    return (_shaped(law.loc, shape), _shaped(law.scale, shape)) if type(law) is dist.Normal else None


def peak(rows: Rows, law: Any, shape: torch.Size, t: int) -> tuple[Tensor, Tensor]:
    """Roughly where any law of x_t peaks, and the sd of the normal that is as high."""
    if type(law) in LOCATED and rows.model.states(t).free:
        return _shaped(law.loc, shape), _shaped(law.scale, shape)
    x = _draws(rows, law, shape, t, DRAWS)
    height, best = finite(rows.score(law, x, t)).max(0, keepdim=True)
    return x.gather(0, best)[0], exp(-height[0]) / math.sqrt(2 * math.pi)


@lru_cache(maxsize=8)
def _nodes(device: torch.device) -> tuple[Tensor, Tensor]:
    """Points (25, 1, 1) from 0.55 apart out to 50, and their weights."""
    s = 4.2 * line(25, device)[..., None]
    return s.sinh() * (0.55 / 0.35), 0.55 * s.cosh()


def kernel_at(curve: Curve, rows: Rows) -> tuple[Curve, Kernel]:
    """The density of x_{t-1}, on the knots that the transition needs, and the transition at them."""
    t, law = rows.datum.step.t, rows.transition(curve.knots)
    if (found := normal(rows, law, curve.knots.shape, t)) is not None:
        return curve, Kernel(*found, varies=any(found[1].stride()))
    centre, scale = peak(rows, law, curve.knots.shape, t)
    moves = (centre[-3] - centre[2]).abs_().div_(curve.size - 5)
    if curve.even and curve.size < SOURCES and float((scale.mean(0) < WIDE * moves).double().mean()) > FEW:
        low, high = curve.knots[0], curve.knots[-1]
        curve = curve.on(torch.addcmul((low + high) / 2, high - low, line(SOURCES, low.device), value=0.55), True)
        law = rows.transition(curve.knots)
        centre, scale = peak(rows, law, curve.knots.shape, t)
    nodes, weights = _nodes(centre.device)
    density = exp(finite(rows.score(law, torch.addcmul(centre, scale, nodes), t))).mul_(scale)
    mass = density * weights
    overlap = density.mul_(mass).sum(0)  # the square of the density gives a centre and a width free of the draws' noise
    middle, width = density.mul_(nodes).sum(0) / overlap, overlap.mul_(2 * math.sqrt(math.pi)).reciprocal_()
    moved = torch.addcmul(centre, scale, middle)
    spacing = padded((moved[2:] - moved[:-2]).abs_()).div_(2 * scale)
    share = ((WIDE - width / spacing) / (WIDE - NARROW)).nan_to_num_(0.0).clamp_(0, 1)
    share = share.square() * (3 - 2 * share)
    share[:: curve.size - 1] = 1.0
    radius = torch.maximum(2 * spacing, 3 * width)
    core = mass.mul_(1 - _outside((nodes - middle) / radius))
    total = core.sum(0)
    mean = (core * nodes).sum(0) / total
    sd = ((nodes - mean).square_().mul_(core).sum(0) / total).sqrt_()
    remainder = Remainder(
        rows, curve.knots, curve.mass.log(), moved.nan_to_num(0.0), (radius * scale).nan_to_num_(1.0), share
    )
    return curve, Kernel(torch.addcmul(centre, scale, mean), sd * scale, True, (share * total).log_(), remainder)
