"""Filtering a batch of series until the log evidence of each has a wanted variance.

All series take a first, cheap pass together. Those whose measured variance is too large take further passes without the
others, so an easy series never pays for a hard one. Between two passes, the effort goes where the variance arises: to a
better proposal of the parameters, to larger filters, or to more draws of the parameters.

The first pass of particles is twisted by the Gaussian filter. The next ones are twisted about the smoothing marginals
that the last pass's paths show, which costs less and follows a curved drift better, but does worse between several
modes. So if that is not enough, the other twists are tried once with as many particles, and the best one is kept.
"""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import Protocol

from torch import Tensor

from ..inference.states import lattice
from ..inference.states.gaussian.wide.chain import can_linearise, is_continuous
from ..inference.states.particles.effort import Effort, count_for
from ..inference.states.particles.guides import Filtered, Guide, Marginals, Ratios
from ..inference.states.particles.loop import particle_cost, particle_work
from ..inference.states.problem import Problem
from ..models.calling.bound import BoundModel
from ..models.calling.cohorts import Cohort
from .passes import Plan, Result, run_pass

PASSES, ADAPTING_PASSES = 12, 7  # at most: in all, and those after which the next may differ only in its proposal
# The independent filters of a series, whose scatter measures its error. Lattices need fewer, since each of them also
# compares its even points with its odd ones.
FILTERS, LATTICES = 4, 2
DRAWS_A_PARAMETER, FEWEST_DRAWS = 8, 16  # with a prior, each filter has a draw; these are enough to refit a proposal
FREE_DRAWS = 64  # over all series; up to these, the time is that of calling the model
FEWEST_PARTICLES = 8
WORK = 5e6  # the numbers that a pass may compute for each unit of `budget`
EXTRA_STEPS = 1000  # are added to those of a pass, so that a few short series do not get all that work
VAST = 1e3  # what an infinite error counts for in a mean over series


class ParameterSource(Protocol):
    """Where the filters get their parameters. There are G groups: one for each series, or one in all if `pooled`."""

    pooled: bool

    def draw(self, members: list[int], count: int) -> tuple[Tensor, Tensor]:
        """Theta (G, count, D) for the series `members`, and the log of its prior over its proposal (G, count)."""

    def adapt(self, log_weights: Tensor) -> None:
        """Learn from the weights (G, count) that the last draws have received."""

    def is_far(self, noise: float) -> bool:
        """Whether the last draws missed the posterior, given the variance `noise` of a filter's log-likelihood."""


def filter_batch(
    problem: Problem, cohorts: list[Cohort], allowed: float, worst: float, source: ParameterSource | None = None
) -> dict[int, Result]:
    """Weighted paths and the log evidence of each series, by its position. Call it in the model's context.

    Args:
        problem: Its settings give the paths of each series (`samples`) and limit the work (`budget`).
        cohorts: The series. The problem's own data are not read.
        allowed: The variance of a typical series' log evidence. Until it is met, all series above it are refined.
        worst: The variance above which a series is refined, whatever the others have.
        source: It draws the parameters, if the model has any.
    """
    results: dict[int, Result] = {}
    model, like, pooled = problem.model, problem.model.like, source is not None and source.pooled
    on_lattice = lattice.can_lattice(model) and problem.settings.samples >= lattice.POINTS
    plan, compared = _first_plan(problem, sum(len(cohort.members) for cohort in cohorts), on_lattice), False
    for done in range(PASSES):
        members, no_parameters = [k for cohort in cohorts for k in cohort.members], like.new_zeros(1, plan.filters, 0)
        draws = source.draw(members, plan.filters) if source else (no_parameters, no_parameters.sum(2))
        found, log_weights = run_pass(problem, cohorts, plan, *draws, pooled, results)
        if plan.refined and not (compared or plan.lattice) and _short(results, found, allowed, worst):
            compared, tried = True, type(plan.effort.guide)
            for rival in [plan.with_guide(guide) for guide in _guides(model) if type(guide) is not tried]:
                other = run_pass(problem, cohorts, rival, *draws, pooled, results)
                if _is_better(other[0], found):
                    (found, log_weights), plan = other, rival
        if source:
            source.adapt(log_weights)
        short = _short(results, found, allowed, worst)
        results |= found
        if not short:
            break
        cohorts = [part for cohort in cohorts if (part := cohort.only(short)).members]
        harder = _next_plan(problem, plan, list(short.values()), allowed, source if done < ADAPTING_PASSES else None)
        if harder is None:
            break
        first_refinement = harder.refined and not (plan.refined or plan.lattice)
        plan = harder.with_guide(Marginals()) if first_refinement and can_linearise(model) else harder
    return results


def _short(earlier: dict[int, Result], found: dict[int, Result], allowed: float, worst: float) -> dict[int, Result]:
    """Those of the results just `found` that need another pass. The mean of exp(-variance) defines a typical series."""
    typical = fmean(math.exp(-one.variance) for one in (earlier | found).values())
    limit = worst if typical >= math.exp(-allowed) else allowed
    return {k: one for k, one in found.items() if one.variance > limit}


def _guides(model: BoundModel) -> list[Guide]:
    """Those that need no earlier pass: the Gaussian filter if the model has one, and then no twist at all."""
    return [Filtered(), Ratios()] if is_continuous(model) else [Ratios()]


def _mean(errors: Iterable[float]) -> float:
    return fmean(error if error < VAST else VAST for error in errors)


def _is_better(one: dict[int, Result], other: dict[int, Result]) -> bool:
    """Whether `one` has the higher log evidence, less two standard errors. A series counts for 10 nats at most.

    A twist that misleads gives too low a likelihood, by more than the variance shows, so variances alone cannot choose.
    """

    def assured(part: Result) -> float:
        return max(part.log_evidence * part.sharers - 2 * math.sqrt(part.variance), -1e300)

    return sum(min(max(assured(one[k]) - assured(other[k]), -10), 10) for k in one) > 0


def _first_plan(problem: Problem, series: int, on_lattice: bool) -> Plan:
    """The filters of a series share `samples` points. Particles are twisted by the Gaussian filter, if there is one."""
    model, dim = problem.model, problem.model.parameters.dim
    filters = LATTICES if on_lattice else FILTERS
    if dim:
        filters = max(DRAWS_A_PARAMETER * dim, FEWEST_DRAWS, FREE_DRAWS // series)
    count = max(problem.settings.samples // filters, FEWEST_PARTICLES)
    if on_lattice:
        count = min(max(count, lattice.POINTS), 2 * lattice.POINTS)
    return Plan(Effort(_guides(model)[0], count), filters, on_lattice)


def _next_plan(
    problem: Problem, plan: Plan, short: list[Result], allowed: float, source: ParameterSource | None
) -> Plan | None:
    """The plan for the series whose results are `short`, or None if no more can be done within the budget."""
    model, count, dim = problem.model, plan.effort.particles, problem.model.parameters.dim
    variance, noise = _mean(part.variance for part in short), _mean(part.noise for part in short)
    missed, steps = _mean(part.missed for part in short), [part.states.shape[1] for part in short]
    work = WORK * min(problem.settings.budget, 1000) / (sum(steps) + EXTRA_STEPS)
    affordable = work / particle_work(model)  # particles for each step of a series, over all its filters

    if plan.lattice and (noise + missed > lattice.COARSE * fmean(steps) * short[0].sharers or variance >= VAST):
        return _first_plan(problem, len(short), on_lattice=False)
    if source and source.is_far(noise):
        return plan
    if plan.lattice and (not dim or noise > lattice.FINE or missed**2 > variance / 2):
        if count < lattice.MOST_POINTS and plan.filters * lattice.cost(2 * count) <= affordable:
            return plan.with_count(2 * count)
        return _first_plan(problem, len(short), on_lattice=False) if noise + missed > 1 else None

    def grown(now: int, most: float) -> int | None:
        """The aim is half of the allowed variance, so that most series end with the next pass."""
        measured = plan.effort._replace(particles=now, variance=variance)
        return count_for(measured, allowed / 2, 2 * now, int(most)) if most >= 2 * now else None

    if dim and noise <= 1:  # more draws of the parameters then gain more than larger filters do
        filters = grown(plan.filters, affordable / (lattice.cost(count) if plan.lattice else count))
        return plan._replace(filters=filters) if filters else None
    stored = max(steps) * (model.state_dim + 1) + 4 * particle_cost(model)  # numbers, for each particle of a row
    particles = grown(count, min(affordable / plan.filters, problem.rows(stored) / (1 if dim else plan.filters)))
    return plan.with_count(particles) if particles else None
