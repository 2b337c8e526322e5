"""One pass over the series of a cohort, by one of the learner's filters, by lattices or by particles.

Each takes theta (n, R, D), with a draw for each of a series' R filters. It works on a few series at a time, and keeps
only their moments.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...models.calling.bound import finite
from ...models.calling.cohorts import Cohort
from ...models.datum import Datum
from ...numerics.blocks import block_size
from ...numerics.points import Uniforms
from ...numerics.weights import log_mean
from ..states.lattice import KEPT_NUMBERS, run_lattices
from ..states.particles.effort import mixed_moments
from ..states.particles.loop import Population, particle_cost, run
from ..states.particles.moving import ancestors, normalised, pick
from ..states.problem import Problem
from ..states.protocol import Accuracy, StateFilter, even
from ..states.vector import Rows
from .filters import STARTS, Filters, moments, starts_of
from .twisting import Twists

# The twist's constant. Two particles in seven then follow the filtering law, and the rest head for the later data.
CONSTANT = 0.4
# A lattice that resolves the state's law is all but exact. One that does not may drop a whole mode, and so be off by
# far more than its measured error. That counts this many times.
LATTICE_DOUBT = 25.0
FILTER_ERROR = 0.002  # the squared errors that all steps of a grid may add up to
RUNS = 4  # of neighbouring particles in a filter, whose scatter measures the error of each step
# The particles of the first steps, as multiples of the later ones'. A wide initial law leaves few of them any weight.
OPENING = (8, 2, 2)
CACHED_ARRAYS = 12  # of `block_size` numbers, that a step may compute for one block of particles


def _blocks(problem: Problem, cohort: Cohort, size: int, copies: int) -> Iterator[tuple[slice, list[Datum], Tensor]]:
    """For each block of `size` series: which they are, their data with `copies` rows for each, and their lengths."""
    device, count = problem.model.device, len(cohort.members)
    lengths, size = torch.tensor(cohort.lengths, device=device), -(-count // -(-count // max(size, 1)))
    for low in range(0, count, size):
        rows = torch.arange(low, min(low + size, count), device=device).repeat_interleave(copies)
        yield slice(low, low + size), cohort.select(rows), lengths[low : low + size]


def _starts(theta: Tensor, paths: Tensor, lengths: Tensor) -> Tensor:
    """`Filters.starts`, from equally weighted paths (n, R, J, T + 1, m)."""
    return starts_of(theta, paths[torch.arange(len(lengths), device=lengths.device), :, :, lengths])


def by_filter(problem: Problem, kind: type[StateFilter], cohort: Cohort, theta: Tensor, paths: int) -> Filters:
    """By one of the learner's filters, which may raise `Unsuited`.

    The smoothing law comes from this many quasi-random `paths` of each filter.
    """
    model, copies, found = problem.model, theta.shape[1], []
    steps = len(cohort.data)
    size = min(problem.rows(4 * copies * (paths + 4) * (steps + 1) * model.state_dim), problem.filter_rows // copies)
    for block, data, lengths in _blocks(problem, cohort, size, copies):
        rows, own, figures, laws = theta[block].flatten(0, 1), replace(problem, data=data), [], []
        state = kind.start(own, rows)
        for datum in data:
            state, step = state.advance(own, datum, Accuracy(FILTER_ERROR / steps, even(rows), online=True))
            mean, variance, shares = state.moments(own)
            if shares is not None:
                mean, variance = torch.cat([mean, shares], 1), torch.cat([variance, shares * (1 - shares)], 1)
            figures.append(torch.stack([step.log_likelihood, step.error, step.invalid + step.missed]))
            laws.append(torch.stack([mean, variance], 1))
        drawn = state.paths(own, data, rows, paths, FILTER_ERROR, Uniforms(len(rows) * paths, model.device, sobol=True))
        increments, errors, undefined = torch.stack(figures, 2).unflatten(1, (-1, copies))
        states = drawn.states.unflatten(0, (-1, copies, paths))
        smoothed, starts = moments(model, states.transpose(2, 3)[:, :, 1:]), _starts(theta[block], states, lengths)
        filtered = torch.stack(laws, 1).nan_to_num_(0.0).unflatten(0, (-1, copies))
        # The squares stand for the error of the paths' means, and for the filter's own.
        squares, missed = 4 * errors.cumsum(2) + 1 / paths, _missed(undefined)
        found.append(
            Filters(increments.cumsum(2), filtered, smoothed, starts, squares, torch.zeros_like(missed), missed)
        )
    return Filters.join(found)


def by_lattices(problem: Problem, cohort: Cohort, theta: Tensor, points: int) -> Filters:
    """For a scalar state. Its figures are sums over the `points` of each lattice."""
    model, copies, found = problem.model, theta.shape[1], []
    size = problem.rows(4 * KEPT_NUMBERS * copies * points * (len(cohort.data) + 1))
    for block, data, lengths in _blocks(problem, cohort, size, copies):
        rows = theta[block].flatten(0, 1)
        parts = run_lattices(problem, data, rows, 1, points, -(-STARTS // copies // 2), marginals=True)
        paths, _, noise, missed, increments, undefined, x, *weights = (
            part[:, 0].unflatten(0, (-1, copies)) for part in parts
        )
        filtered, smoothed = (moments(model, x[..., None], own) for own in weights)
        starts, nothing = _starts(theta[block], paths, lengths), torch.zeros_like(increments)
        found.append(
            Filters(
                increments.cumsum(2),
                filtered,
                smoothed,
                starts,
                nothing,
                noise,
                missed + LATTICE_DOUBT * noise.sqrt() + _missed(undefined),
            )
        )
    return Filters.join(found)


def by_particles(problem: Problem, twists: Twists, cohort: Cohort, theta: Tensor, count: int) -> Filters:
    """With about `count` particles in each filter.

    The loop's weights are always those of the filtering law, so one pass gives that as well as the ancestral lines.
    """
    model, (_, copies, dim), found = problem.model, theta.shape, []
    apart = copies if dim else 1  # the rows of a series; without parameters, its filters share one
    counts = [RUNS * math.ceil(count / RUNS) * factor for factor in (*OPENING, *[1] * len(cohort.data))]
    counts, numbers = counts[: len(cohort.data) + 1], model.arithmetic + 8 * particle_cost(model)
    cached = CACHED_ARRAYS * block_size(model.device) // (copies * count * numbers)
    size = min(cached, problem.rows(copies * (counts[1] * numbers + 2 * sum(counts) * (model.state_dim + 1))))
    options: dict[str, Any] = {"watch": _watch, "constant": CONSTANT, "digest": partial(moments, model)}
    for block, data, lengths in _blocks(problem, cohort, size, apart):
        rows, twister = theta[block, :apart].flatten(0, 1), twists.of(cohort.members[block], apart)
        start, shape = Population.unborn(Rows(model, rows), copies // apart), (len(lengths), copies)
        done = run(problem, rows, start, [None, *data], twister, counts, count, **options)
        seen = done.seen[:, 1:].movedim(1, 3).reshape(*shape, RUNS, len(data), -1)
        log_likelihoods, filtered, squares = _of_runs(seen, model.dtype)
        smoothed = done.lines.flatten(0, 1).transpose(1, 2)[:, 1:].unflatten(0, shape)
        chosen = ancestors(normalised(done.last.log_weights.flatten(0, 1)), min(count, STARTS))
        starts = starts_of(
            theta[block], pick(done.last.cloud.x.view(len(chosen), counts[-1], -1), chosen).unflatten(0, shape)
        )
        noise, missed = done.variances.sum(2).view(shape), _missed(seen[..., 2].sum(2))
        found.append(Filters(log_likelihoods, filtered, smoothed, starts, squares, noise, missed))
    return Filters.join(found)


def _watch(rows: Rows, x: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """(n, R, `RUNS`, 3 + 2 w), for each run of a filter's particles: the log of its mean weight, the sum of its squared
    weights, its part of the filter's undefined share, and its moments.
    """
    if rows.datum is None:  # x_0 has no figures
        return after.new_zeros(*after.shape[:2], RUNS, 3 + 2 * (x.shape[2] + len(rows.model.probability_names)))
    undefined = (normalised(finite(before)) * after.isnan()).unflatten(2, (RUNS, -1)).sum(3)
    after = finite(after).unflatten(2, (RUNS, -1))
    weights = normalised(after)
    law = moments(rows.model, x.view(*after.shape, -1), weights).flatten(3)
    return torch.cat([torch.stack([log_mean(after), weights.square().sum(3), undefined], 3), law], 3)


def _of_runs(seen: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """`Filters.log_likelihoods`, `filtered` and `squares`, from what `_watch` has seen, (n, R, `RUNS`, T, ...).

    The weights do not show particles that have one ancestor. But resampling keeps such particles side by side, so the
    scatter of the runs' means shows them, and with enough degrees of freedom for a single step.
    """
    log_weights, (means, variances) = seen[..., 0], seen[..., 3:].chunk(2, -1)
    within, everyone = normalised(log_weights.mT).mT, normalised(log_weights.flatten(1, 2).mT).mT
    own = mixed_moments(means.flatten(0, 1), variances.flatten(0, 1), within.flatten(0, 1)[..., None], dtype)
    filtered = torch.stack(own[:2], 2).unflatten(0, seen.shape[:2])
    scatter = mixed_moments(means.flatten(1, 2), variances.flatten(1, 2), everyone[..., None], dtype)[2].amax(2)
    log_likelihoods = log_mean(log_weights.mT)
    share = normalised(log_likelihoods.mT).square().sum(2)  # of a filter's variance, that is left in their mixture
    return log_likelihoods, filtered, (within.square() * seen[..., 1]).sum(2).maximum((scatter / share)[:, None])


def _missed(undefined: Tensor) -> Tensor:
    """The nats that a likelihood may lack, if the model's density was undefined at these shares (..., T) of steps."""
    return -(-undefined.clamp_max(1)).log1p().sum(-1)
