"""The filtering densities of all steps, kept small for backward sampling."""

import torch
from torch import Tensor

from .belief import Belief
from .curve import Curve, line

FORESIGHT = 16  # steps after which the size so far says how large the whole will be
MARGIN = 1.25  # so that a smaller block is not refused in its turn


class TooLarge(Exception):
    """The history would outgrow its memory. It fits with `factor` times fewer rows."""

    def __init__(self, factor: float) -> None:
        self.factor = factor


def from_ends(ends: Tensor, values: Tensor) -> Curve:
    """An even curve from the middle and the half-range (2, n) of its knots."""
    return Curve(torch.addcmul(ends[0], ends[1], line(len(values), ends.device)), values.double(), True)


class History:
    """Of x_0..x_T, in about `limit` bytes."""

    def __init__(self, limit: int, steps: int) -> None:
        self.limit, self.steps, self.used = limit, steps, 0
        self.ends: list[Tensor] = []
        self.values: list[Tensor] = []
        self.graded: dict[int, tuple[Tensor, Tensor, Tensor]] = {}

    def add(self, belief: Belief) -> None:
        t, (low, high) = len(self.ends), belief.even.knots[:: belief.even.size - 1]
        self.ends.append(torch.stack([high + low, high - low]).div_(2))
        self.values.append(belief.even.values.float())
        self.used += self.ends[t].nbytes + self.values[t].nbytes
        if belief.rows is not None and belief.graded is not None:
            self.graded[t] = belief.rows, belief.graded.knots, belief.graded.values.float()
            self.used += sum(part.nbytes for part in self.graded[t])
        expected = self.used * (self.steps + 1) / (t + 1)
        if len(low) > 1 and (self.used > self.limit or (t >= FORESIGHT and expected > MARGIN * self.limit)):
            raise TooLarge(MARGIN * expected / self.limit)

    def __getitem__(self, t: int) -> Belief:
        even = from_ends(self.ends[t], self.values[t])
        if t not in self.graded:
            return Belief(even)
        rows, knots, values = self.graded[t]
        return Belief(even, rows, Curve(knots, values.double()))
