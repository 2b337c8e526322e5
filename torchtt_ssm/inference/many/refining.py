"""Passes over a cohort, until the figures of each series are as accurate as is asked.

The filters are tried from the cheapest up: the exact ones, lattices and then the grid for a scalar state, and last
particles. A series whose error is small enough leaves. The others get more particles, or more draws of the parameters
if their filters are not the cause.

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
from ..states.finite.grid.filter import GridFilter
from ..states.kalman.filter import KalmanFilter
from ..states.particles.filter import PointsFilter
from ..states.particles.loop import twist_numbers
from ..states.problem import Problem
from ..states.protocol import Unsuited
from .filters import Filters
from .passes import by_filter, by_lattices, by_particles
from .twisting import Twists

Draw = Callable[[int], Tensor]  # that many draws (count, D) of the parameters
Method = Callable[[Cohort, Tensor, int], Filters]  # a pass at theta (n, R, D), with that many points in each filter

PARTICLES = 12  # of a series at first, times the squared tolerance. Its worst step typically leaves a sixth effective
FILTERS, DRAWS = 6, 32  # of a series at first: without parameters to draw, and with them
FEWEST, PATHS = 16, 8  # particles of a filter, and paths of an exact filter that has a draw of its own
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
    groups, paths = (DRAWS, PATHS) if random else (1, 1 << total.bit_length())
    for kind in (KalmanFilter, RegimeFilter):
        with suppress(Unsuited):
            exact = partial(by_filter, problem, kind)
            exact(cohort.only(cohort.members[:1]).head(1), draw(1)[None], 1)  # most unsuited models show it here
            passes.repeat(exact, groups, paths)
            break
    if passes.best is not None and (random or model.exact):
        return passes.best
    if passes.best is None and lattice.can_lattice(model):
        passes.repeat(partial(by_lattices, problem), max(groups, 2), lattice.POINTS)
        with suppress(Unsuited):
            passes.repeat(partial(by_filter, problem, GridFilter), groups, paths)
    if len(passes.short):
        PointsFilter.start(problem, draw(1))  # it refuses a model that particles cannot take
        groups = DRAWS if random else FILTERS
        twists = Twists(model, passes.cohort(passes.short), draw(DRAWS).median(0).values)
        passes.repeat(partial(by_particles, problem, twists), groups, max(-(-total // groups), FEWEST), twists)
    assert passes.best is not None
    return passes.best


class _Purse:
    """The work that the `series` of a method may still get. It is counted in the points of one group of filters.

    Attributes:
        done: What each of the remaining series has had. It starts at the `first` pass.
    """

    def __init__(self, problem: Problem, series: int, steps: int, first: float) -> None:
        """A point of work stands for this many `steps` of single particles."""
        self.done, self._series, self._budget = first, series, problem.settings.budget
        self._allowed, self._least_pool = (1 + self._budget) * first, self._budget * POOL_STEPS / steps
        self._pool = max(self._budget * POOL_SHARE * first * series, self._least_pool)

    def spend(self, short: int, excess: float) -> tuple[int, float]:
        """How many of the `short` series get another pass, and its work. Typically their errors are `excess` times
        the tolerance. A pass that would add less than half to a series' work is not worth its calls.
        """
        work = min(min(max(MARGIN * excess**2 - 1, GROWTH[0]), GROWTH[1]) * self.done, self._allowed - self.done)
        if work < self.done / 2:
            return 0, 0.0
        if 2 * short > self._series:
            self._pool = max(self._budget * POOL_SHARE * (self.done + work) * short, self._least_pool)
        else:
            work = min(work, max(self._pool / short, self.done / 2))
            short = int(min(self._pool / work + 1e-6, short))
            self._pool -= work * short
        self.done += work
        return short, work


class _Passes:
    """The `best` figures of each series of a cohort so far, and the rows of those that are `short` of the tolerance."""

    def __init__(self, problem: Problem, cohort: Cohort, draw: Draw, tolerance: float) -> None:
        self._problem, self._whole, self._draw, self._tolerance = problem, cohort, draw, tolerance
        self._lengths = torch.tensor(cohort.lengths, device=problem.model.device)
        self.short = torch.arange(len(cohort.members), device=problem.model.device)
        self.best: Figures | None = None
        self._steps = len(cohort.data)
        self._point_numbers = 4 * self._steps * (problem.model.state_dim + 1)  # of a particle's line, or of a path

    def cohort(self, rows: Tensor) -> Cohort:
        """Of these rows. It keeps all the steps, so that all figures have the same shape."""
        whole, places = self._whole, rows.tolist()
        return Cohort([whole.members[k] for k in places], [whole.lengths[k] for k in places], whole.select(rows))

    def repeat(self, method: Method, groups: int, count: int, twists: Twists | None = None) -> None:
        """Passes over the short series, which begin with `groups` filters of `count` points.

        Every later pass adds to each of these groups. Only particles, which come with their `twists`, can get more
        points. Other filters get more draws of the parameters, if they are accurate themselves.
        """
        problem, model, rival = self._problem, self._problem.model, self.best
        if not len(self.short):
            return
        filters = self._pass(method, groups, 1, count)
        noise, purse = float(filters.noise.median()), _Purse(problem, len(self.short), groups * self._steps, count)
        while True:
            error = self._noted(filters, rival)
            still = (error > self._tolerance).nonzero()[:, 0]
            if not len(still) or not (twists or (model.parameters.dim and noise < self._tolerance**2)):
                self.short = self.short[still]
                return
            done, (served, work) = purse.done, purse.spend(len(still), float(error[still].median()) / self._tolerance)
            kept = still[error[still].argsort()[:served]].sort().values  # those nearest to the tolerance
            self.short, filters = self.short[kept if served else still], filters.rows(kept)
            if not served:
                return
            size = count
            if twists:
                # A filter with a draw of its own needs only the particles that bring its variance to one half.
                wanted = min(work, count * max(2 * noise, 1)) if model.parameters.dim else work
                size = max(int(min(wanted, problem.rows(groups * self._point_numbers))), count)
                if float(filters.noise.mean(1).median()) > groups * self._tolerance**2 / 2:  # the evidence is noisy
                    twists.refit(problem, self.cohort(self.short), max(size // 6, count))
            draws = max(round(work / size), 1)
            both = Filters.join([filters, self._pass(method, groups, draws, size)], 1)
            filters = both.pooled(groups, model.dtype, [done, draws * size])

    def _pass(self, method: Method, groups: int, draws: int, count: int) -> Filters:
        """Over the short series, with `draws` filters of `count` points in each group, as many at once as fit."""
        problem, model, parts = self._problem, self._problem.model, []
        kept = groups * filter_numbers(model, self._steps)
        most = min(problem.rows(kept + groups * count * self._point_numbers), draws)
        for rows in self.short.split(problem.rows(most * kept)):
            found, cohort = None, self.cohort(rows)
            for done in range(0, draws, most):
                theta = self._draw(len(rows) * groups * min(most, draws - done)).unflatten(0, (len(rows), -1))
                new = method(cohort, theta, count).pooled(groups, model.dtype)
                work = [done, theta.shape[1] / groups]
                found = new if found is None else Filters.join([found, new], 1).pooled(groups, model.dtype, work)
            parts += [found] if found else []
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
