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
from ..states.kalman.filter import KalmanFilter
from ..states.particles.filter import PointsFilter
from ..states.particles.loop import twist_numbers
from ..states.problem import Problem
from ..states.protocol import Unsuited
from .filters import Filters
from .passes import by_exact_filter, by_lattices, by_particles
from .twisting import Twists

Draw = Callable[[int], Tensor]  # that many draws (count, D) of the parameters
Method = Callable[[Cohort, Tensor, int], Filters]  # a pass at theta (n, R, D), with that many points in each filter

PARTICLES = 12  # of a series at first, times the squared tolerance. Its worst step typically leaves a sixth effective
FILTERS, DRAWS = 6, 32  # of a series at first: without parameters to draw, and with them
LATTICES = (lattice.POINTS, 4 * lattice.POINTS)  # their points, at the first try and at the second
FEWEST = 16  # particles of a filter
GROWTH = (1.25, 16.0)  # the least and the most that a pass adds to a series' work so far, as multiples of it
MARGIN = 1.5  # times the work that a typical error asks for, so that most series end with the next pass
# For each unit of `budget`, the pool is this share of the last pass that most series took, and at least these steps of
# single particles.
POOL_SHARE, POOL_STEPS = 0.005, 7_500


class Figures(NamedTuple):
    """Of n series: the first fields of `Filters`, for all filters together, and the error (n,)."""

    log_evidence: Tensor
    filtered: Tensor
    smoothed: Tensor
    starts: Tensor
    error: Tensor


def filter_numbers(model: BoundModel, steps: int) -> int:
    """What one filter of a series holds, with the arrays that pool it."""
    return 12 * steps * (model.state_dim + len(model.probability_names) + 1)


def series_numbers(model: BoundModel, steps: int) -> int:
    """What a series holds between passes. Half of what finding its twists takes is left of them."""
    filters = DRAWS if model.parameters.dim else FILTERS
    return filters * filter_numbers(model, steps) + steps * twist_numbers(model) // 2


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
            exact, groups = partial(by_exact_filter, problem, kind), DRAWS if random else 1
            exact(cohort.only(cohort.members[:1]).head(1), draw(1)[None], 1)  # most unsuited models show it here
            passes.repeat(exact, groups, (1 << total.bit_length()) // groups)
            break
    if passes.best is not None and (random or model.exact):
        return passes.best
    for points in LATTICES if passes.best is None and lattice.can_lattice(model) else ():
        passes.repeat(partial(by_lattices, problem), DRAWS if random else 2, points)
    if len(passes.short):
        PointsFilter.start(problem, draw(1))  # it refuses a model that particles cannot take
        groups = DRAWS if random else FILTERS
        twists = Twists(model, passes.cohort(passes.short), draw(DRAWS).median(0).values)
        passes.repeat(partial(by_particles, problem, twists), groups, max(-(-total // groups), FEWEST), twists)
    assert passes.best is not None
    return passes.best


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

    def repeat(self, method: Method, groups: int, count: int, twists: Twists | None = None) -> None:
        """Passes over the short series, which begin with `groups` filters of `count` points.

        Every later pass adds to each of these groups, and work is counted in the points of one. Only particles, which
        come with their `twists`, can get more points. Other filters get more draws, if they are accurate themselves.
        """
        model, budget, everyone = self._problem.model, self._problem.settings.budget, len(self.short)
        if not everyone:
            return
        filters, rival = self._pass(method, groups, 1, count), self.best
        done, allowed, pool, noise = count, (1 + budget) * count, 0.0, float(filters.noise.median())
        while True:
            if 2 * len(self.short) > everyone:
                pool = budget * max(POOL_SHARE * done * len(self.short), POOL_STEPS / (groups * len(self._whole.data)))
            error = self._noted(filters, rival)
            still = (error > self._tolerance).nonzero()[:, 0]
            self.short, filters, error = self.short[still], filters.rows(still), error[still]
            if not len(still) or not (twists or (model.parameters.dim and noise < self._tolerance**2)):
                return
            need = MARGIN * float(error.median() / self._tolerance) ** 2 - 1
            work = min(min(max(need, GROWTH[0]), GROWTH[1]) * done, allowed - done)
            if 2 * len(still) <= everyone:  # those nearest to the tolerance, as far as the pool goes
                work = min(work, max(pool / len(still), done / 2))
                kept = error.argsort()[: int(min(pool / max(work, 1) + 1e-6, len(still)))].sort().values
                self.short, filters, pool = self.short[kept], filters.rows(kept), pool - work * len(kept)
            if work < done / 2 or not len(self.short):
                return
            size = count
            if twists:
                # A filter with a draw of its own needs only the particles that bring its variance to one half.
                size = int(min(work, count * max(2 * noise, 1)) if model.parameters.dim else work)
                if float(filters.noise.mean(1).median()) > groups * self._tolerance**2 / 2:
                    twists.refit(self._problem, self.cohort(self.short), max(size // 6, count))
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
        found = Figures._make([*(part[:, 0] for part in whole[:4]), error])
        if self.best is None:
            self.best = found
        else:
            better = (error <= (error if rival is None else rival.error[self.short])).nonzero()[:, 0]
            pairs = zip(self.best, found, strict=True)
            self.best = Figures(*(old.index_copy(0, self.short[better], new[better]) for old, new in pairs))
        return error
