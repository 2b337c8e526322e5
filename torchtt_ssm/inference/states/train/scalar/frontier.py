"""How far a density rests on knots, and the error of what lies beyond.

Past its knots a log-density is continued as a parabola. Observations that keep pulling one way move the state into
that continuation, a little at each step, so no single step's error shows it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import kernels, knots
from .belief import Belief
from .curve import line
from .rows import Rows


@dataclass(frozen=True, eq=False)
class Frontier:
    """For the left and the right side of each row, (2, n)."""

    bounds: Tensor  # beyond which the log-density lacks its cubic term
    rates: Tensor  # the cube root of that term's coefficient

    @classmethod
    def of(cls, belief: Belief) -> "Frontier":
        """At the ends of the knots. Graded ones reach as far as anything can matter."""
        curve = belief.even
        third = torch.stack([curve.values[:4], curve.values[-4:]], 1).diff(n=3, dim=0)[0]
        rates = third.abs_().div_(6).pow_(1 / 3).div_(curve.spans)
        if belief.rows is not None:
            rates[:, belief.rows] = 0.0
        return cls(curve.knots[:: curve.size - 1], rates)

    def advance(self, before: Belief, after: Belief, rows: Rows) -> "Frontier":
        """A new state stands for the old one that most likely led to it."""
        fresh, ends = Frontier.of(after), before.even.knots[:: before.even.size - 1]
        middle, sd = ends.mean(0), (ends[1] - ends[0]) / (2 * knots.reach(before.even.size))
        x = torch.addcmul(middle, sd, line(3, sd.device))
        if (found := kernels.normal(rows, rows.transition(x), x.shape, rows.datum.step.t)) is None:
            return fresh
        centres, scale = found
        gain = (centres[2] - centres[0]) / 2
        stretch = torch.addcdiv(gain, scale[1].square(), gain).div_(sd)  # the inverse of the regression's slope
        bounds, order = torch.addcmul(centres[1], self.bounds - middle, stretch).sort(0)
        rates = self.rates.gather(0, order).div_(stretch.abs_())
        nearer = (fresh.bounds - bounds).mul_(line(2, x.device)) > 0
        return Frontier(bounds.where(nearer, fresh.bounds), rates.where(nearer, fresh.rates))

    def crossed(self, belief: Belief) -> Tensor:
        """The mass (n,) beyond the bounds."""
        curve = belief.even
        return (curve.mass * ((curve.knots < self.bounds[0]) | (curve.knots > self.bounds[1]))).sum(0).nan_to_num_(0.0)

    def error(self, belief: Belief) -> Tensor:
        """The mean squared error (n,) of the log-density, at most one. The evidence is off by about its root."""
        curve = belief.even
        beyond = torch.maximum(
            *(curve.knots - self.bounds[:, None]).mul_((self.rates * line(2, curve.knots.device))[:, None])
        )
        return beyond.clamp_min_(0).pow_(3).square_().clamp_max_(1).mul_(curve.mass).sum(0).nan_to_num_(0.0)
