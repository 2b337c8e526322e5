"""The one loop of sequential Monte Carlo: resample, move, weigh.

It runs R independent filters of K particles at each of n rows. Online steps, replays, paths and the training of
networks differ only in where it starts, in its twists, and in what they keep of it.

A filter resamples when the ESS of its weights times the twist's foresight is below a half. The foresight, which is the
look-ahead weight of an auxiliary particle filter, is divided out again, so the weights are always those of the
filtering law, and their mean is unbiased for the likelihood.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.calling.bound import BoundModel, finite
from ....models.datum import Datum
from ....numerics.weights import log_mean
from ..gaussian.wide.subspaces import widest_subspace
from ..problem import Problem
from ..protocol import measured
from ..vector import Rows
from .clouds import Cloud, advanced
from .moving import ancestors, normalised, pick, variance
from .twist import BLIND, Twist

RESAMPLE_BELOW = 0.5  # of the particles, as an effective sample size
GLIMPSED_BELOW = 0.8  # the same with a glimpse, which helps the filtering law only by a resampling
ARITHMETIC_A_COST = 64  # a model computes this many numbers in the time that the loop takes for one of `particle_cost`
PRODUCTS_A_NUMBER = 8  # and a matrix product multiplies this many weights in the time of one such number
UNTWISTED = 0.1  # the twist's usual constant, over the mean of its other part under the filtering law

Steps = Sequence[Datum | None]  # None stands for step 0
Twister = Callable[[Rows, Steps, slice], Sequence[Twist]]  # for a block of the rows, which the slice names


class Population(NamedTuple):
    """The particles after step t, which is -1 before x_0 is drawn."""

    t: int
    cloud: Cloud  # of R K particles at each row
    log_weights: Tensor  # (n, R, K) in float64. Their mean along the last axis estimates p(y_1..y_t)

    @classmethod
    def unborn(cls, rows: Rows, copies: int, linear: tuple[int, ...] = ()) -> "Population":
        cloud = Cloud.unborn(rows, copies, linear)
        return cls(-1, cloud, cloud.x.new_zeros(len(rows.theta), copies, 1, dtype=torch.float64))

    @property
    def log_likelihoods(self) -> Tensor:
        """(n, R)."""
        return log_mean(self.log_weights)

    def moments(self, groups: int) -> tuple[Tensor, Tensor]:
        """The means and the variances (n, groups, m) of equal runs of each row's particles."""
        size, within = len(self.log_weights), self.cloud.variance()
        weights = normalised(self.log_weights.view(size * groups, 1, -1))
        x = self.cloud.x.double().view(size * groups, weights.shape[2], -1)
        mean = weights @ x
        squares = (x - mean).square_() if within is None else within.view_as(x).addcmul_(x - mean, x - mean)
        return mean.view(size, groups, -1), (weights @ squares.clamp_max_(1e300)).view(size, groups, -1)

    def rows(self, block: slice) -> "Population":
        return Population(self.t, self.cloud.rows(block), self.log_weights[block])

    @classmethod
    def join(cls, parts: Sequence["Population"]) -> "Population":
        cloud = Cloud.join([part.cloud for part in parts]).tidied()
        return cls(parts[0].t, cloud, torch.cat([part.log_weights for part in parts]))


class Pass(NamedTuple):
    """What the loop keeps of L steps."""

    last: Population
    kept: Population  # of the step that was asked for
    lines: Tensor  # (n, R, J, L, m): equally weighted ancestral lines, in natural units
    variances: Tensor  # (n, R, L) what each step adds to that of the log-likelihood, as far as the weights show
    fit: Tensor  # (n, 2) what `measured` gives for the last step
    seen: Tensor  # (n, L, ...) what `watch` returned


def particle_cost(model: BoundModel, linear: int = 0) -> int:
    """The numbers that a step computes for a particle, with a Gaussian over `linear` coordinates."""
    return model.state_dim + model.observation_dim + 8 + linear * (4 + linear * (2 + linear)) // 2


def particle_work(model: BoundModel, linear: int = 0) -> int:
    """The same with the model's own arithmetic, for a budget of time."""
    arithmetic = model.arithmetic + model.weight_count // PRODUCTS_A_NUMBER
    return particle_cost(model, linear) + arithmetic // ARITHMETIC_A_COST


def twist_numbers(model: BoundModel) -> int:
    """The numbers that the twist of one step holds for a row."""
    return 12 * model.state_dim * widest_subspace(model)


def untwisted(rows: Rows, steps: Steps, block: slice) -> Sequence[Twist]:
    return [Twist()] * len(steps)


def run(
    problem: Problem,
    theta: Tensor,
    start: Population,
    steps: Steps,
    twister: Twister,
    counts: Sequence[int],
    lines: int = 1,
    keep: int = -1,
    watch: Callable[[Rows, Tensor, Tensor, Tensor], Tensor] | None = None,
    z: Tensor | None = None,
    constant: float = UNTWISTED,
    digest: Callable[[Tensor], Tensor] | None = None,
) -> Pass:
    """Take the `steps` after `start`, in blocks of rows that fit in the memory.

    Args:
        counts: K at each step. Every change forces a resampling.
        lines: J, the ancestral lines that are drawn of each filter.
        keep: The step whose particles are kept as well. `start` is kept if the steps do not include it.
        watch: It is shown each step's particles (n, R K, m), and their log weights (n, R, K) before and after the
            observation. The latter are NaN where the model's density is undefined. It returns figures (n, ...).
        z: (n, R K, L, at least q) standard normal numbers, which twisted moves use in place of random ones.
        constant: That of the twist. At one, half of the particles are defended.
        digest: It maps each step (n R, J, m) of the lines to what is kept of it in their place, such as its moments.
    """
    model, dim, parts = problem.model, problem.model.state_dim, []
    copies, cost = start.log_weights.shape[1], particle_cost(model, len(start.cloud.linear))
    stored = copies * sum(counts) * (dim + 1) + len(steps) * twist_numbers(model) * (twister is not untwisted)
    size = problem.rows(stored + 8 * copies * max(counts) * cost + 4 * dim * widest_subspace(model) ** 2)
    for block in (slice(low, low + size) for low in range(0, len(theta), size)):
        rows, own = Rows(model, theta[block]), [datum and datum.select(block) for datum in steps]
        twists, noise = twister(rows, own, block), None if z is None else z[block]
        parts.append(_run(rows, start.rows(block), own, twists, counts, lines, keep, watch, noise, constant, digest))
    last, kept, *others = zip(*parts, strict=True)
    return Pass(Population.join(last), Population.join(kept), *map(torch.cat, others))


def _run(
    rows: Rows,
    state: Population,
    steps: Steps,
    twists: Sequence[Twist],
    counts: Sequence[int],
    lines: int,
    keep: int,
    watch: Callable[[Rows, Tensor, Tensor, Tensor], Tensor] | None,
    z: Tensor | None,
    constant: float,
    digest: Callable[[Tensor], Tensor] | None,
) -> Pass:
    size, copies, _ = state.log_weights.shape
    kept, states, parents, seen = state, [], [], []
    inherited, reached = [], []  # the `variance` of the weights with their foresight: after resampling, and before it
    for k, (datum, twist, count) in enumerate(zip(steps, twists, counts, strict=True)):
        now = rows.at(datum)
        parent, before, chances, defence, uneven = _resampled(now, state, twist, count, constant)
        parent, proposal = parent.flatten(0, 1), twist.proposal
        if proposal is not None:
            least = defence.flatten(1)
            proposal = proposal._replace(defence=least if proposal.defence is None else least.maximum(proposal.defence))
        cloud = state.cloud.grouped(size * copies).pick(parent).grouped(size)
        moved = advanced(now, cloud, proposal, None if z is None else z[:, :, k])
        after = before + moved.log_weights.view_as(before)
        state = Population(state.t + 1, moved.cloud, finite(after))
        kept = state if state.t == keep else kept
        states.append(moved.cloud.x.view(size * copies, count, -1))
        parents.append(parent)
        inherited.append(variance(chances))
        reached.append(uneven)
        if watch:
            seen.append(watch(now, moved.cloud.x, before + moved.predictive.view_as(before), after))
    weights = normalised(state.log_weights)
    drawn = _lines(states, parents, weights.flatten(0, 1), lines, digest).unflatten(0, (size, copies))
    variances = torch.stack([*reached[1:], variance(weights)], 2) - torch.stack(inherited, 2)
    fit = measured(weights.flatten(1), chances.flatten(1))
    return Pass(state, kept, drawn, variances, fit.T, torch.stack(seen, 1) if seen else weights[:, :0])


class _Resampled(NamedTuple):
    """Of the new particles, (n, R, K)."""

    parents: Tensor
    log_weights: Tensor
    chances: Tensor  # the weights with the foresight, normalised
    defence: Tensor  # the chance of being defended
    unevenness: Tensor  # (n, R) the `variance` that the old weights had with the foresight


def _resampled(rows: Rows, state: Population, twist: Twist, count: int, constant: float) -> _Resampled:
    """With r for a particle's foresight over its weighted mean, and c for the constant, the particle is drawn by its
    weight times (r + c) / (1 + c). Its children are defended with the chance c / (r + c).

    A twist's glimpse s, likewise over its mean, turns c into c s for all but the blind share of the defended particles.
    """
    log_weights, had = state.log_weights, state.log_weights.shape[2]
    weights, total = normalised(log_weights), log_mean(log_weights)[..., None]
    factors = kept = None
    if twist.foresight is not None and had > 1:
        x = rows.unconstrained(state.cloud.x, back=1)
        x = x if twist.subspace is None else twist.subspace.coordinates(x)
        if twist.glimpse is not None:
            kept = _relative(twist.glimpse.at(x), log_weights, total).mul_(1 - BLIND).add_(BLIND)
        factors = _relative(twist.foresight.at(x), log_weights, total)
        factors = factors.add_(1 if kept is None else kept, alpha=constant).div_(1 + constant)
        weights = weights.mul_(factors)
        total = total + (mass := weights.sum(2, keepdim=True)).log()
        weights = weights.div_(mass)
    parents, unevenness = ancestors(weights, count), variance(weights)
    due = unevenness[..., None] > (1 / (RESAMPLE_BELOW if kept is None else GLIMPSED_BELOW) - 1) / had
    if had == count:
        parents = parents.where(due, torch.arange(count, device=due.device))
    even = total.expand_as(parents)
    defence = torch.full_like(even, constant / (1 + constant) if count > 1 else 0.0)
    if factors is not None:
        factors = factors.gather(2, parents)
        defence = defence if kept is None else defence.mul_(kept.gather(2, parents))
        even, defence = even - factors.log(), defence.div_(factors).clamp_max_(1)
    if had != count:
        return _Resampled(parents, even, torch.full_like(even, 1 / count), defence, unevenness)
    return _Resampled(parents, even.where(due, log_weights), weights.masked_fill_(due, 1 / count), defence, unevenness)


def _relative(log_values: Tensor, log_weights: Tensor, total: Tensor) -> Tensor:
    """(n, R, K): the values over their weighted mean in each filter, whose log mean weight is `total`."""
    log_values = log_values.view_as(log_weights)
    level = finite(log_values + log_weights).logsumexp(2, keepdim=True) - total - math.log(log_weights.shape[2])
    return log_values.sub_(level).clamp_max_(600).exp_().nan_to_num_(1.0)


def _lines(
    states: Sequence[Tensor],
    parents: Sequence[Tensor],
    weights: Tensor,
    count: int,
    digest: Callable[[Tensor], Tensor] | None,
) -> Tensor:
    """(n R, J, L, m): the ancestors of `count` of each filter's last particles, which are drawn by their weights."""
    turn = torch.randint(count, (len(weights), 1), device=weights.device)  # so that each line alone is a fair draw
    line, found = ancestors(weights, count).gather(1, (torch.arange(count, device=turn.device) + turn) % count), []
    for x, parent in zip(reversed(states), reversed(parents), strict=True):
        found.append(pick(x, line) if digest is None else digest(pick(x, line)))
        line = parent.gather(1, line)
    return torch.stack(found[::-1], 2)
