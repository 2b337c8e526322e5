"""The filtering density of all rows: on even knots for each, and on graded ones too for those that need them."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import knots, mild
from .curve import Curve, line
from .fitting import Fit, where

PIECES = 4  # of a cell, at which the sampler's log-density is within 2e-3 of the curve's
WIDER = 0.7  # half the range of an even curve that is put on more knots, as a share of its own range
AGREEMENT = 0.5  # nats within which even knots must follow graded ones, as far down as `TRUSTED`
TRUSTED = 18.0  # nats
DEEP_SLACK = 0.25  # of the depth below that: a shoulder no higher than this is as much the knots' as the density's
CONCAVE = 0.01  # the largest second difference that is rounding, or the knots' grading


@dataclass(frozen=True, eq=False)
class Belief:
    even: Curve
    rows: Tensor | None = None  # in increasing order: those that `graded` holds, and `even` only sketches
    graded: Curve | None = None

    def select(self, rows: Tensor) -> "Belief":
        if self.rows is None or self.graded is None:
            return Belief(self.even.select(rows))
        held, places = self._places(rows)
        if not len(held):
            return Belief(self.even.select(rows))
        return Belief(self.even.select(rows), held, self.graded.select(places))

    def _places(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Which of `rows` are graded, and where in `graded` they are."""
        assert self.rows is not None
        places = torch.searchsorted(self.rows, rows).clamp_max_(len(self.rows) - 1)
        held = where(self.rows[places] == rows)
        return held, places[held]

    def updated(self, index: Tensor, other: "Belief") -> "Belief":
        """With the rows `index` of this belief, which has no graded ones, replaced."""
        rows = None if other.rows is None else index[other.rows]
        return Belief(self.even.updated(index, other.even), rows, other.graded)

    def merged(self, size: int) -> Curve:
        """One curve for all rows: on as many knots as the graded ones have, or on `size` if there are none."""
        if self.graded is not None and self.graded.knots.shape[1] == self.even.knots.shape[1]:
            return self.graded
        low, high, size = self.even.knots[0], self.even.knots[-1], size if self.graded is None else self.graded.size
        curve = self.even.on(torch.addcmul((low + high) / 2, high - low, line(size, low.device), value=WIDER))
        return curve if self.rows is None or self.graded is None else curve.updated(self.rows, self.graded)

    @classmethod
    def of_graded(
        cls, graded: Curve, size: int, limit: Tensor | float | None, dtype: torch.dtype, lasting: Tensor | bool = True
    ) -> "Belief":
        """The rows that `size` even knots hold within a `limit`, hidden modes and all, go back to these.

        The tails of a log-concave row hide nothing, so they need agree only if its errors are `lasting`.
        """
        mean, variance = graded.moments()
        x = knots.even(*knots.usable(mean, variance.sqrt(), dtype), size)
        if limit is None:
            even = Curve.through(x, (knots.scores(size, x.device).square() / -2).expand_as(x), True)[0]
            return cls(even, torch.arange(len(mean), device=x.device), graded)
        sketch = Fit.at(graded, x, True)
        shift = sketch.log_total - sketch.curve.log_total
        values, within = sketch.curve(graded.knots).add_(shift), graded.values > -knots.KEPT / 2
        gap = values.clamp_min(-TRUSTED).sub_(graded.values.clamp_min(-TRUSTED)).abs_().amax(0)
        lost = (graded.values - values).add_(graded.values.add(TRUSTED).clamp_max_(0), alpha=DEEP_SLACK)
        convexity = (graded.bends * graded.spans.square()).mul_(within)[1:-1].amax(0)
        hidden = (convexity > AGREEMENT) & (lost.mul_(within).amax(0) > AGREEMENT)
        kept = where((sketch.error > limit) | hidden | (gap > AGREEMENT) & ((convexity > CONCAVE) | lasting))
        even = Curve(sketch.curve.knots, sketch.curve.values, True)
        return cls(even, kept, graded.select(kept)) if len(kept) else cls(even)

    def _each(self, function: Callable[[Curve, Tensor | slice], Tensor]) -> Tensor:
        """The values (..., n) of a function of a curve and its rows, from the curve that holds each row best."""
        value = function(self.even, slice(None))
        if self.rows is None or self.graded is None:
            return value
        return value.index_copy(-1, self.rows, function(self.graded, self.rows))

    def moments(self, natural: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        """The mean and variance (2, n) of a function of the state."""
        return self._each(lambda curve, _: torch.stack(curve.moments(natural(curve.knots))))

    def log_density(self, x: Tensor) -> Tensor:
        """At points (M, n)."""
        return self._each(lambda curve, rows: curve(x[:, rows]).sub_(curve.log_total))

    def draw(self, uniform: Tensor) -> Tensor:
        """A draw for each row and its exact log-density, (2, n)."""
        return self._each(lambda curve, rows: torch.stack(curve.sample(uniform[rows], PIECES)))

    def sample(self, rows: Tensor, uniform: Tensor) -> Tensor:
        """Quick draws (N,) at `rows` (N,), without a density."""
        x = mild.sample_rows(self.even, rows, uniform)
        if self.graded is not None:
            held, places = self._places(rows)
            x[held] = self.graded.select(places).sample(uniform[held], 1)[0]
        return x
