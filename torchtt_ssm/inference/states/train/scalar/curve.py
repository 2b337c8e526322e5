"""A density on the line for each row, held as its logarithm at knots of the row's own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

LOG2_E = math.log2(math.e)
FLOOR = -1e30  # stands for zero density; differences of it stay finite
FLAT = -0.05  # a tail whose second difference is above this is far heavier than the Gaussian that continues it
HEAVY = 100.0  # and its mass counts about so many times over, as later observations may lead there
HEADROOM = 3.0  # nats above the top to which a steep parabola may rise; that of a Gaussian just reaches it
TAIL_DEPTH = 30.0  # nats that the sampler's outermost cells fall by
INTERPOLATION = 0.004  # the error of a log-density for each unit of its fourth difference
SHARPEST = 2.0  # the second difference up to which the trapezoid rule is exact to 1e-4


def exp(x: Tensor) -> Tensor:
    """Through `exp2`, whose CPU kernel is faster, and does not slow down where it underflows."""
    return (x * LOG2_E).exp2_()


def padded(x: Tensor) -> Tensor:
    """With the first and last entries repeated."""
    return torch.cat([x[:1], x, x[-1:]])


def tail_risk(second: Tensor) -> Tensor:
    """What the mass at an end of even knots counts for, from the second difference there."""
    return (second - FLAT).clamp_min_(0).mul_(HEAVY / -FLAT).add_(1)


def flattest(values: Tensor, slopes: Tensor) -> Tensor:
    """The second derivative of the parabolas, with these values and slopes, that use up the headroom."""
    return slopes.square().div_(values - HEADROOM).div_(2)


@lru_cache(maxsize=64)
def line(size: int, device: torch.device) -> Tensor:
    """Even points (size, 1) from -1 to 1."""
    return torch.linspace(-1, 1, size, dtype=torch.float64, device=device)[:, None]


@dataclass(frozen=True, eq=False)
class Curve:
    """Increasing `knots` (K, n) and the log-density `values` there, shifted so that each row's largest is zero.

    Between knots it is a cubic, and beyond them a parabola, so a Gaussian is exact on any knots. Integrals use the
    trapezoid rule in the knots' index, which converges geometrically while their spacing varies smoothly.
    """

    knots: Tensor
    values: Tensor
    even: bool = False

    @classmethod
    def through(cls, knots: Tensor, log_density: Tensor, even: bool = False) -> tuple["Curve", Tensor]:
        """The curve, and the shift (n,), which is -inf where the density is zero or undefined at every knot."""
        log_density = log_density.nan_to_num(-math.inf, -math.inf, -math.inf)
        top = log_density.amax(0)
        return cls(knots, log_density.sub_(top).nan_to_num_(0.0).clamp_min_(FLOOR), even), top

    def select(self, rows: Tensor) -> "Curve":
        return Curve(self.knots[:, rows], self.values[:, rows], self.even)

    def updated(self, rows: Tensor, other: "Curve") -> "Curve":
        knots, values = self.knots.index_copy(1, rows, other.knots), self.values.index_copy(1, rows, other.values)
        return Curve(knots, values, self.even and other.even)

    def on(self, knots: Tensor, even: bool = False) -> "Curve":
        return Curve.through(knots, self(knots), even)[0]

    @property
    def size(self) -> int:
        return len(self.knots)

    @cached_property
    def widths(self) -> Tensor:
        """Of the cells, (K - 1, n)."""
        if self.even:
            return ((self.knots[-1:] - self.knots[:1]) / (self.size - 1)).expand(self.size - 1, -1)
        return self.knots[1:] - self.knots[:-1]

    @cached_property
    def spans(self) -> Tensor:
        """The mean width of the two cells at each knot: (K, n), or (1, n) for even knots."""
        if self.even:
            return self.widths[:1]
        widths = padded(self.widths)
        return (widths[1:] + widths[:-1]) / 2

    @cached_property
    def weights(self) -> Tensor:
        """The derivative of the knots by their index, to fourth order."""
        spans = self.spans
        return spans if self.even else torch.maximum(spans - padded(spans).diff(n=2, dim=0) / 6, spans / 2)

    @cached_property
    def _mass(self) -> tuple[Tensor, Tensor]:
        mass = exp(self.values).mul_(self.weights)
        total = mass.sum(0)
        return mass.div_(total), total.log_()

    @property
    def mass(self) -> Tensor:
        """The probability (K, n) that each knot stands for."""
        return self._mass[0]

    @property
    def log_total(self) -> Tensor:
        return self._mass[1]

    def moments(self, x: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The mean and variance (n,) of the knots, or of a function with the values `x` there."""
        x = self.knots if x is None else x
        mean = (self.mass * x).sum(0)
        return mean, (x - mean).square_().mul_(self.mass).sum(0)

    def differences(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """A function's slopes across the cells (K - 1, n), and its second derivative at the knots (K, n)."""
        secants = (values[1:] - values[:-1]).div_(self.widths)
        return secants, padded(secants[1:] - secants[:-1]).div_(self.spans if self.even else padded(self.spans[1:-1]))

    @cached_property
    def _differences(self) -> tuple[Tensor, Tensor]:
        return self.differences(self.values)

    @property
    def bends(self) -> Tensor:
        """The second derivative of `values`, as measured."""
        return self._differences[1]

    @cached_property
    def parabolas(self) -> tuple[Tensor, Tensor]:
        """The first and second derivatives (K, n), limited so that no parabola overshoots at a cliff.

        Those at the ends fall outwards, and give the tails.
        """
        (secants, bends), unit = self._differences, self.spans.pow(-2)
        size = bends.abs()
        bound = torch.add(unit, padded(torch.minimum(size[2:], size[:-2])), alpha=3).neg_()
        bends = bends.clamp(bound, unit)
        before = torch.addcmul(secants, bends[1:], self.widths, value=0.5)
        after = torch.addcmul(secants, bends[:-1], self.widths, value=-0.5)
        inner = before[:-1].clamp(after[1:].clamp_max(0), after[1:].clamp_min(0))  # the gentler of the two
        least = 0.25 / self.spans[:: self.size - 1]
        slopes = torch.cat([after[:1].clamp_min(least[:1]), inner, before[-1:].clamp_max(-least[-1:])])
        ends = slice(None, None, self.size - 1)
        bends[ends].clamp_max_(flattest(self.values[ends], slopes[ends]))
        return slopes, bends

    @cached_property
    def _squares(self) -> Tensor:
        return (self.spans if self.even else self.spans[1:-1]).square()

    @cached_property
    def fourth(self) -> Tensor:
        """The fourth difference (K - 2, n) at the inner knots."""
        return torch.add(self.bends[2:], self.bends[1:-1], alpha=-2).add_(self.bends[:-2]).mul_(self._squares)

    @cached_property
    def roughness(self) -> Tensor:
        """The estimated error (K - 2, n) of the log-density about each inner knot."""
        fourth, sharp = self.fourth.abs(), (self.bends[1:-1] * self._squares).add_(SHARPEST).clamp_max_(0)
        return fourth.addcmul_(fourth, fourth).addcmul_(sharp, sharp, value=2).mul_(INTERPOLATION)

    @cached_property
    def error(self) -> Tensor:
        """The estimated squared L2 error (n,) of the density's square root, with the mass at the ends."""
        inner = self.roughness.square().clamp_max_(4).mul_(self.mass[1:-1]).sum(0)
        ends = self.mass[:: self.size - 1]
        if self.even:
            ends = ends * tail_risk(self.bends[:: self.size - 1] * self._squares)
        return torch.add(ends.sum(0), inner, alpha=0.25).nan_to_num_(1.0)

    @cached_property
    def _tangents(self) -> Tensor:
        """The slopes, to fourth order."""
        slopes, bends = self.parabolas
        bends = padded(bends[1:-1])
        inner = (bends[2:] - bends[:-2]).mul_(self.spans if self.even else self.spans[1:-1]).div_(-12)
        return torch.cat([slopes[:1], inner.add_(slopes[1:-1]), slopes[-1:]])

    @cached_property
    def _ceilings(self) -> Tensor:
        """For each cell: a cubic between very unequal values must not make a mode."""
        return torch.maximum(self.values[1:], self.values[:-1]).mul_(0.5).add_(1)

    @cached_property
    def _polynomials(self) -> Sequence[Tensor]:
        """For the left tail, each cell and the right tail, (K + 1, n): an origin, four coefficients and a ceiling."""
        tangents, secants, bends, widths = self._tangents, self._differences[0], self.parabolas[1], self.widths
        cubic = torch.add(tangents[1:], secants, alpha=-2).add_(tangents[:-1]).div_(widths)
        square = (secants - tangents[:-1]).div_(widths).sub_(cubic)
        zero = torch.zeros_like(cubic[:1])
        return (
            *(torch.cat([part[:1], part]) for part in (self.knots, self.values, tangents)),
            torch.cat([bends[:1] / 2, square, bends[-1:] / 2]),
            torch.cat([zero, cubic.div_(widths), zero]),
            padded(self._ceilings),
        )

    @cached_property
    def _by_row(self) -> Tensor:
        return self.knots.T.contiguous()

    def __call__(self, x: Tensor) -> Tensor:
        """The log-density (M, n) at points (M, n), before `log_total` is taken off."""
        if self.even:
            cell = (x - self.knots[:1]).div_(self.spans).add_(1).nan_to_num_(0.0).clamp_(0, self.size).long()
        else:
            cell = torch.searchsorted(self._by_row, x.T.contiguous()).T.contiguous()
        origin, constant, linear, square, cubic, ceiling = (part.gather(0, cell) for part in self._polynomials)
        offset = x - origin
        return constant.addcmul_(offset, linear.addcmul_(offset, square.addcmul_(offset, cubic))).clamp_max_(ceiling)

    def sample(self, uniform: Tensor, pieces: int) -> tuple[Tensor, Tensor]:
        """A draw (n,) for each row, and the sampler's exact log-density there.

        The sampler cuts each cell into `pieces`, and is exponential on each. Its tails fall at half the curve's rate.
        """
        values, tangents, widths, last = self.values, self._tangents, self.widths, self.size - 1
        ends = torch.stack([values[:-1], values[1:], tangents[:-1] * widths, tangents[1:] * widths], 1)
        inner = (_hermite(pieces, values.device) @ ends).clamp_max_(self._ceilings[:, None]).flatten(0, 1)
        heights = torch.cat([values[:1] - TAIL_DEPTH, inner, values[-1:], values[-1:] - TAIL_DEPTH])
        tails = (2 * TAIL_DEPTH) / tangents[::last].abs()
        density, rises = exp(heights), heights[1:] - heights[:-1]
        mass = (density[1:] - density[:-1]).abs_().add_(density[1:], alpha=1e-9).div_(rises.abs().add_(1e-9))
        mass[1:-1].view(last, pieces, -1).mul_(widths[:, None] / pieces)
        mass[:: len(mass) - 1].mul_(tails)
        cumulative = mass.T.cumsum(1)
        level = uniform[:, None] * cumulative[:, -1:]
        piece = torch.searchsorted(cumulative, level).clamp_max_(len(mass) - 1)
        chosen, rise = mass.gather(0, piece.T)[0], rises.gather(0, piece.T)[0]
        above = ((cumulative.gather(1, piece) - level)[:, 0] / chosen).clamp_(0, 1)
        steepness = rise.abs().clamp_min_(1e-9)
        kept = (-steepness).expm1_()
        fallen = (torch.where(rise > 0, above, 1 - above) * kept).clamp_min_(2.0**-53 - 1).log1p_()
        share = torch.where(rise > 0, 1 + fallen / steepness, -fallen / steepness)
        cell = (piece.T + (pieces - 1)).div(pieces, rounding_mode="floor")
        width = torch.cat([tails[:1] * pieces, widths, tails[1:] * pieces]).gather(0, cell)[0] / pieces
        start = self.knots.gather(0, (cell - 1).clamp_min_(0))[0]
        before = (piece[:, 0] - 1) - (cell[0] - 1).clamp_min_(0) * pieces
        log_density = (chosen * steepness / (cumulative[:, -1] * width * -kept)).log_().add_(fallen)
        return start + (before + share) * width, log_density


@lru_cache(maxsize=16)
def _hermite(pieces: int, device: torch.device) -> Tensor:
    """The weights (pieces, 4) of a cell's two values and two scaled slopes, at the start of each piece."""
    s = torch.arange(pieces, dtype=torch.float64, device=device) / pieces
    return torch.stack([(1 + 2 * s) * (1 - s) ** 2, s**2 * (3 - 2 * s), s * (1 - s) ** 2, s**2 * (s - 1)], 1)
