"""Passes over a cohort, until the figures of each series are as accurate as is asked.

The filters are tried from the cheapest up: the exact ones, then lattices for a scalar state, and then particles. A
series whose error is small enough leaves. The others get more particles, or more draws of the parameters if their
filters are not the cause.

The `budget` is the most work that one series may get, in first passes. And so that a few hard series cannot hold up a
large batch, those that remain once most have left share a pool of work, which is less than the others have cost.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.calling.bound import BoundModel
from ...models.calling.cohorts import Cohort
from ..states import lattice
from ..states.finite.discrete import RegimeFilter
from ..states.gaussian.wide.chain import is_continuous
from ..states.kalman.filter import KalmanFilter
from ..states.particles.filter import PointsFilter
from ..states.particles.guides import Filtered
from ..states.particles.twist import Twist
from ..states.problem import Problem
from ..states.protocol import StateFilter, Unsuited
from ..states.vector import Rows
from .filters import Filters
from .passes import by_exact_filter, by_lattices, by_particles

Draw = Callable[[int], Tensor]  # that many draws (count, D) of the parameters
Method = Callable[[Cohort, Tensor, int], Filters]  # a pass at theta (n, R, D), with that many points in each filter

PARTICLES = 12  # of a series at first, times the squared tolerance. Its worst step typically leaves a sixth effective
FILTERS, DRAWS = 6, 32  # of a series at first: without parameters to draw, and with them
FEWEST = 16  # particles of a filter
GROWTH = (1.25, 16.0)  # the least and the most that a pass adds to a series' work so far, as multiples of it
MARGIN = 1.5  # times the work that a typical error asks for, so that most series end with the next pass
# For each unit of `budget`, the pool is this share of the last pass that most series took, and at least these steps of
# single particles.
POOL_SHARE, POOL_STEPS = 0.0075, 10_000


class Figures(NamedTuple):
    """Of n series: the first fields of `Filters`, for all filters together, and the error (n,)."""

    log_evidence: Tensor
    filtered: Tensor
    smoothed: Tensor
    starts: Tensor
    error: Tensor


def filter_numbers(model: BoundModel, steps: int) -> int:
    """What one filter of a series holds, with the arrays that pool it."""
    return 16 * steps * (model.state_dim + len(model.probability_names) + 1)


def refined(problem: Problem, cohort: Cohort, draw: Draw, tolerance: float) -> Figures:
    """The cohort's figures. Call it in the model's context.

    Args:
        problem: It gives the model and the settings. Its data are not read.
        draw: It gives the parameters.
        tolerance: The error that is wanted.
    """
    model, passes = problem.model, _Passes(problem, cohort, draw, tolerance)
    total, random = math.ceil(PARTICLES / tolerance**2), model.parameters.dim > 0
    for kind in (KalmanFilter, RegimeFilter):
        with suppress(Unsuited):
            exact = partial(_exactly, problem, kind, 1 << total.bit_length())
            exact(cohort.only(cohort.members[:1]).head(1), draw(1)[None], 1)  # most unsuited models show it here
            passes.repeat(exact, DRAWS if random else 1, 1, grows=False)
            break
    if passes.best is not None and (random or model.exact):
        return passes.best
    if passes.best is None and lattice.can_lattice(model):
        passes.repeat(partial(by_lattices, problem), DRAWS if random else 2, lattice.POINTS, grows=False)
    if len(passes.short):
        PointsFilter.start(problem, draw(1))  # it refuses a model that particles cannot take
        copies, twisted = DRAWS if random else FILTERS, passes.short
        twists = _twists(problem, passes.cohort(twisted), draw(DRAWS).median(0).values)
        places = {cohort.members[row]: k for k, row in enumerate(twisted.tolist())}

        def particles(some: Cohort, theta: Tensor, count: int) -> Filters:
            return by_particles(
                problem, some, theta, count, twists, twisted.new_tensor([places[k] for k in some.members])
            )

        passes.repeat(particles, copies, max(-(-total // copies), FEWEST), grows=True)
    assert passes.best is not None
    return passes.best


def _exactly(problem: Problem, kind: type[StateFilter], paths: int, cohort: Cohort, theta: Tensor, _: int) -> Filters:
    return by_exact_filter(problem, cohort, theta, kind, paths)


def _twists(problem: Problem, cohort: Cohort, theta: Tensor) -> list[Twist]:
    """From the Gaussian filter at one typical `theta` (D,), if the model has such a filter. All passes share them."""
    if not is_continuous(problem.model):
        return [Twist()] * (len(cohort.data) + 1)
    rows = Rows(problem.model, theta.expand(len(cohort.members), -1))
    return list(Filtered().twists(rows, [None, *cohort.data], slice(None), filtering=True))


class _Passes:
    """The `best` figures of each series of a cohort so far, and the rows of those that are `short` of the tolerance."""

    def __init__(self, problem: Problem, cohort: Cohort, draw: Draw, tolerance: float) -> None:
        self._problem, self._whole, self._draw, self._tolerance = problem, cohort, draw, tolerance
        self._lengths = torch.tensor(cohort.lengths, device=problem.model.device)
        self.short = torch.arange(len(cohort.members), device=problem.model.device)
        self.best: Figures | None = None

    def cohort(self, rows: Tensor) -> Cohort:
        """Of these rows. It keeps all the steps, so that all figures have the same shape."""
        whole, places = self._whole, rows.tolist()
        return Cohort([whole.members[k] for k in places], [whole.lengths[k] for k in places], whole.select(rows))

    def repeat(self, method: Method, groups: int, count: int, grows: bool) -> None:
        """Passes that begin with `groups` filters of `count` points. Only a method that `grows` can get more points.

        Work is counted in the points of one of these groups, to each of which every later pass adds.
        """
        model, budget, everyone = self._problem.model, self._problem.settings.budget, len(self.short)
        filters, rival = self._pass(method, groups, 1, count), self.best
        noise, done = float(filters.noise.median()) * count, count  # the first is the variance of a single point
        allowed, pool = (1 + budget) * done, 0.0
        while True:
            if 2 * len(self.short) > everyone:
                pool = budget * max(POOL_SHARE * done * len(self.short), POOL_STEPS / (groups * len(self._whole.data)))
            error = self._noted(filters, rival)
            still = (error > self._tolerance).nonzero()[:, 0]
            self.short, filters, error = self.short[still], filters.rows(still), error[still]
            if not len(still) or not (grows or (model.parameters.dim and noise < count * self._tolerance**2)):
                return
            need = MARGIN * float(error.median() / self._tolerance) ** 2 - 1
            work = min(min(max(need, GROWTH[0]), GROWTH[1]) * done, allowed - done)
            if work < done / 2:
                return
            if 2 * len(still) <= everyone:  # those nearest to the tolerance, as far as the pool goes
                work = max(min(work, pool / len(still)), done / 2)
                if not len(kept := error.argsort()[: int(min(pool / work + 1e-6, len(still)))].sort().values):
                    return
                self.short, filters, pool = self.short[kept], filters.rows(kept), pool - work * len(kept)
            # A filter of its own draw needs only the points that bring its variance to one half.
            size = int(min(work, max(count, 2 * noise) if model.parameters.dim else math.inf)) if grows else count
            draws = max(round(work / size), 1)
            both = Filters.join([filters, self._pass(method, groups, draws, size)], 1)
            filters, done = both.pooled(groups, model.dtype, [done, draws * size]), done + draws * size

    def _pass(self, method: Method, groups: int, draws: int, count: int) -> Filters:
        """Over the short series, with `draws` filters of `count` points in each group."""
        model, parts = self._problem.model, []
        for rows in self.short.split(
            self._problem.rows(groups * draws * filter_numbers(model, self._whole.lengths[0]))
        ):
            theta = self._draw(len(rows) * groups * draws).unflatten(0, (len(rows), -1))
            parts.append(method(self.cohort(rows), theta, count).pooled(groups, model.dtype))
        return Filters.join(parts)

    def _noted(self, filters: Filters, rival: Figures | None) -> Tensor:
        """Keep the figures of the short series, unless an earlier method's were more accurate. Return their errors."""
        dtype = self._problem.model.dtype
        whole, error = filters.pooled(1, dtype), filters.error(self._lengths[self.short], dtype)
        found = Figures(*(part[:, 0] for part in whole[:4]), error)
        if self.best is None:
            self.best = found
        else:
            better = (error <= (error if rival is None else rival.error[self.short])).nonzero()[:, 0]
            pairs = zip(self.best, found, strict=True)
            self.best = Figures(*(old.index_copy(0, self.short[better], new[better]) for old, new in pairs))
        return error
