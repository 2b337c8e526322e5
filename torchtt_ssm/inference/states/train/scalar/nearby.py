"""For densities on graded knots: filtering at some of the paths' parameters, and a tangent plane for the others.

Graded knots do not move smoothly with the parameters, so a row keeps those of its nearest anchor.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .belief import Belief
from .curve import Curve, exp
from .effort import GRADED_SIZES
from .history import History
from .regression import ANCHORS, choose_anchors

HELD_OUT = 24  # of the anchors, the last ones, which only measure the error
MOST_DIM = 3  # with more parameters the nearest anchor is too far
MOST_CHANGE = 2.0  # nats between neighbours. One that has dropped a deep mode must not raise it at the others


@dataclass(frozen=True, eq=False)
class Nearby:
    anchors: Tensor  # (A,) rows
    neighbours: Tensor  # (k, B) for each of the B anchors that are not held out, others of them
    solver: Tensor  # (d, k, B) from the differences to these, to a gradient
    nearest: Tensor  # (n,) of those B
    offsets: Tensor  # (d, n) from it

    @classmethod
    def of(cls, coordinates: Tensor) -> "Nearby | None":
        """For rows (n, d) that are about standard normal, or None if it would not pay."""
        (count, dim), z = coordinates.shape, coordinates.double()
        if dim > MOST_DIM or count < 3 * ANCHORS:
            return None
        anchors = choose_anchors(z)
        known = z[anchors[:-HELD_OUT]]
        neighbours = torch.cdist(known, known).topk(2 * dim + 2, largest=False).indices[:, 1:]
        solver = torch.linalg.pinv(known[neighbours] - known[:, None], rtol=0.05)
        nearest = torch.cdist(z, known).argmin(1)
        return cls(anchors, neighbours.T, solver.permute(1, 2, 0), nearest, (z - known[nearest]).T)

    def spread(self, history: History, tolerance: float) -> Callable[[int], Belief] | None:
        """The densities at all rows from those at the anchors, if the held-out error of all steps is tolerable."""
        last = torch.arange(ANCHORS - HELD_OUT, ANCHORS, device=self.anchors.device)
        gradients, total = [], 0.0
        for t in range(len(history.ends)):
            curve = _whole(history[t])
            gradients.append(self._gradient(curve))
            found, own = self._moved(curve, gradients[t], self.anchors[last]), curve.select(last)
            roots = exp((own(found.knots) - own.log_total) / 2) - exp((found.values - found.log_total) / 2)
            total += float(roots.square_().mul_(found.weights).sum(0).mean())
        if not total <= tolerance:
            return None

        def belief(t: int) -> Belief:
            own, rows = history[t], torch.arange(len(self.nearest), device=self.nearest.device)
            curve = self._moved(_whole(own), gradients[t], rows)
            return Belief(curve) if curve.even else Belief(own.even.select(self.nearest), rows, curve)

        return belief

    def _gradient(self, curve: Curve) -> Tensor:
        """Of the log-density at each anchor's knots, (d, K, B)."""
        size, count = self.neighbours.shape
        others = curve.select(self.neighbours.flatten())
        there = (others(curve.knots[:, :count].repeat(1, size)) - others.log_total).view(-1, size, count)
        changes = there.sub_((curve.values - curve.log_total)[:, None, :count]).clamp_(-MOST_CHANGE, MOST_CHANGE)
        return (self.solver[:, None] * changes).sum(2).float()

    def _moved(self, curve: Curve, gradient: Tensor, rows: Tensor) -> Curve:
        nearest = self.nearest[rows]
        change = (gradient[..., nearest] * self.offsets[:, None, rows]).sum(0)
        return Curve.through(curve.knots[:, nearest], change.add_(curve.values[:, nearest]), curve.even)[0]


def _whole(belief: Belief) -> Curve:
    return belief.even if belief.rows is None else belief.merged(GRADED_SIZES[0])
