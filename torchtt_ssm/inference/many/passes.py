"""One pass over the series of a cohort, by an exact filter, by lattices or by particles.

Each takes theta (n, R, D), with a draw for each of a series' R filters. It works on a few series at a time, and keeps
only their moments.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...models.calling.bound import BoundModel
from ...models.calling.cohorts import Cohort
from ...models.datum import Datum
from ...numerics.blocks import block_size
from ...numerics.points import Uniforms
from ...numerics.weights import log_mean
from ..states.lattice import KEPT_NUMBERS, run_lattices
from ..states.particles.loop import Population, particle_cost, run
from ..states.particles.moving import ancestors, normalised, pick
from ..states.particles.twist import Twist
from ..states.problem import Problem
from ..states.protocol import Accuracy, StateFilter, even
from ..states.vector import Rows
from .filters import STARTS, Filters, moments, starts_of

# The twist's constant. Two particles in seven then follow the filtering law, and the rest head for the later data.
CONSTANT = 0.4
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


def by_exact_filter(problem: Problem, cohort: Cohort, theta: Tensor, kind: type[StateFilter], paths: int) -> Filters:
    """The smoothing law comes from about this many quasi-random `paths` of each series. It may raise `Unsuited`."""
    model, copies, found = problem.model, theta.shape[1], []
    repeats, steps = -(-paths // copies), len(cohort.data)
    size = min(problem.rows(4 * copies * (repeats + 4) * (steps + 1) * model.state_dim), problem.filter_rows // copies)
    for block, data, lengths in _blocks(problem, cohort, size, copies):
        rows, own, figures, laws = theta[block].flatten(0, 1), replace(problem, data=data), [], []
        state = kind.start(own, rows)
        for datum in data:
            state, step = state.advance(own, datum, Accuracy(0.0, even(rows)))
            mean, variance, shares = state.moments(own)
            if shares is not None:
                mean, variance = torch.cat([mean, shares], 1), torch.cat([variance, shares * (1 - shares)], 1)
            figures.append(torch.stack([step.log_likelihood, step.error]))
            laws.append(torch.stack([mean, variance], 1))
        drawn = state.paths(own, data, rows, repeats, 0.0, Uniforms(len(rows) * repeats, model.device, sobol=True))
        increments, errors = torch.stack(figures, 2).unflatten(1, (-1, copies))
        states = drawn.states.unflatten(0, (-1, copies, repeats))
        smoothed, starts = moments(model, states.transpose(2, 3)[:, :, 1:]), _starts(theta[block], states, lengths)
        filtered, zero = torch.stack(laws, 1).unflatten(0, (-1, copies)), torch.zeros_like(errors[..., 0])
        # The squares stand for the error of the paths' means, and for that of a row whose model is not quite linear.
        squares = 4 * errors.cumsum(2) + 1 / repeats
        found.append(Filters(increments.cumsum(2), filtered.nan_to_num(0.0), smoothed, starts, squares, zero, zero))
    return Filters.join(found)


def by_lattices(problem: Problem, cohort: Cohort, theta: Tensor, points: int) -> Filters:
    """For a scalar state. Its figures are sums over the `points` of each lattice."""
    model, copies, found = problem.model, theta.shape[1], []
    size = problem.rows(4 * KEPT_NUMBERS * copies * points * (len(cohort.data) + 1))
    for block, data, lengths in _blocks(problem, cohort, size, copies):
        rows = theta[block].flatten(0, 1)
        parts = run_lattices(problem, data, rows, 1, points, -(-STARTS // copies // 2), marginals=True)
        paths, _, noise, missed, increments, x, *weights = (part[:, 0].unflatten(0, (-1, copies)) for part in parts)
        filtered, smoothed = (moments(model, x[..., None], own) for own in weights)
        starts, nothing = _starts(theta[block], paths, lengths), torch.zeros_like(increments)
        found.append(Filters(increments.cumsum(2), filtered, smoothed, starts, nothing, noise, missed))
    return Filters.join(found)


def by_particles(
    problem: Problem, cohort: Cohort, theta: Tensor, count: int, twists: Sequence[Twist], places: Tensor
) -> Filters:
    """With `count` particles in each filter. `places` (n,) are the series' rows in the `twists` of the steps from 0.

    The loop's weights are always those of the filtering law, so one pass gives that as well as the ancestral lines.
    """
    model, (_, copies, dim), found = problem.model, theta.shape, []
    apart = copies if dim else 1  # the rows of a series; without parameters, its filters share one
    numbers, steps = model.arithmetic + 8 * particle_cost(model), len(cohort.data) + 1
    cached = CACHED_ARRAYS * block_size(model.device) // (copies * count * numbers)
    size = min(cached, problem.rows(copies * count * (numbers + 2 * steps * (model.state_dim + 1))))
    options: dict[str, Any] = {"watch": _watch, "constant": CONSTANT, "digest": partial(moments, model)}
    for block, data, lengths in _blocks(problem, cohort, size, apart):
        rows, twister = theta[block, :apart].flatten(0, 1), partial(_at, twists, places[block].repeat_interleave(apart))
        start, shape = Population.unborn(Rows(model, rows), copies // apart), (len(lengths), copies)
        done = run(problem, rows, start, [None, *data], twister, [count] * steps, count, **options)
        seen = done.seen[:, 1:].transpose(1, 2).reshape(*shape, steps - 1, -1)
        smoothed = done.lines.flatten(0, 1).transpose(1, 2)[:, 1:].unflatten(0, shape)
        chosen = ancestors(normalised(done.last.log_weights.flatten(0, 1)), min(count, STARTS))
        last = pick(done.last.cloud.x.view(len(chosen), count, -1), chosen).unflatten(0, shape)
        filtered, noise = seen[..., 2:].unflatten(3, (2, -1)), done.variances.sum(2).view(shape)
        starts = starts_of(theta[block], last)
        found.append(Filters(seen[..., 0], filtered, smoothed, starts, seen[..., 1], noise, 0 * noise))
    return Filters.join(found)


def _watch(rows: Rows, x: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """For each filter: its log-likelihood so far, the sum of its squared weights, and its moments."""
    weights = normalised(after)
    law = moments(rows.model, x.view(*after.shape, -1), weights).flatten(2)
    return torch.cat([log_mean(after)[..., None], weights.square().sum(2, keepdim=True), law], 2)


def _at(twists: Sequence[Twist], owners: Tensor, rows: Rows, steps: Any, block: slice) -> list[Twist]:
    return [twist.rows(owners[block]) for twist in twists]
