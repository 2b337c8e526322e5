"""For a long series: filtering at some of the paths' parameters, and polynomials of them for the others."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import knots
from .belief import Belief
from .curve import exp
from .history import History, from_ends

ANCHORS = 256  # up to here a step's time is mostly that of its calls
OUTERMOST = 64  # of them, so that no other row is extrapolated
MOST_TERMS = 126  # half the anchors
DEGREES = (6, 5, 4, 3)
LONG = 200  # steps; a shorter series takes too little time to risk a wasted pass
CHECKED = 64  # steps


def choose_anchors(z: Tensor) -> Tensor:
    """The outermost of the rows (n, d), and then the first of the others."""
    order = z.square().sum(1).argsort(descending=True)
    return torch.cat([order[:OUTERMOST], order[OUTERMOST:].sort().values[: ANCHORS - OUTERMOST]])


@dataclass(frozen=True, eq=False)
class Design:
    anchors: Tensor  # (A,) rows, the outermost first
    features: Tensor  # (terms, n)
    solver: Tensor  # (A, terms): from values at the anchors to coefficients
    residuals: Tensor  # (A, A - OUTERMOST): to the error at each of the ordinary anchors when it is left out

    @classmethod
    def of(cls, coordinates: Tensor, steps: int) -> "Design | None":
        """For rows (n, d) that are about standard normal, or None if it would not pay."""
        (count, dim), z = coordinates.shape, coordinates.double()
        degree = next((k for k in DEGREES if math.comb(dim + k, k) <= MOST_TERMS), None)
        if degree is None or steps < LONG or count < 3 * ANCHORS:
            return None
        radius, anchors = z.square().sum(1), choose_anchors(z)
        factors = torch.cat([torch.ones_like(z[:, :1]), z / 2], 1).T
        choices = list(itertools.combinations_with_replacement(range(dim + 1), degree))
        features = factors[torch.tensor(choices, device=z.device)].prod(1)
        weights = (1 + (radius[anchors] / radius[anchors[OUTERMOST - 1]]) ** 2).pow(-2)
        q, r = torch.linalg.qr((features[:, anchors] * weights).T)
        solver = torch.linalg.solve_triangular(r, q.T * weights, upper=True).T
        hat = solver @ features[:, anchors]
        residuals = (hat - torch.eye(ANCHORS, dtype=z.dtype, device=z.device)) / (1 - hat.diagonal())
        return cls(anchors, features, solver, residuals[:, OUTERMOST:])

    def spread(self, history: History, tolerance: float) -> Callable[[int], Belief] | None:
        """The densities at all rows from those at the anchors, if the held-out error of all steps is tolerable."""
        steps = len(history.ends)
        errors = torch.stack([self._error(history, t) for t in range(0, steps, max(steps // CHECKED, 1))])
        if not float(errors.mean()) * steps <= tolerance:
            return None

        def belief(t: int) -> Belief:
            table = _table(history, t)
            table = (table @ self.solver @ self.features).index_copy_(1, self.anchors, table)
            table[1].exp_()
            if t not in history.graded:
                return Belief(from_ends(table[:2], table[2:]))
            own = history[t]
            assert own.rows is not None and own.graded is not None
            rows, order = self.anchors[own.rows].sort()
            return Belief(from_ends(table[:2], table[2:]), rows, own.graded.select(order))

        return belief

    def _error(self, history: History, t: int) -> Tensor:
        table = _table(history, t)
        size, (offset, stretch, change) = len(table) - 2, (table @ self.residuals).split([1, 1, len(table) - 2])
        u, own = knots.scores(size, table.device), table[:, OUTERMOST:]
        change = change + u * offset * knots.reach(size) / own[1].exp() + u.square() * stretch
        mass = exp(own[2:])
        mass /= mass.sum(0)
        return ((change - (mass * change).sum(0)).square() * mass).sum(0).mean() / 4


def _table(history: History, t: int) -> Tensor:
    """What is regressed, (2 + K, A): the knots' middle, the log of their half-range, and the log-densities."""
    ends, values = history.ends[t], history.values[t].double()
    middle = len(values) // 2
    return torch.cat([ends[:1], ends[1:].log(), values.sub_(values[middle].clone()).clamp_min_(-300)])
