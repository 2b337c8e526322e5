"""The forecasts from one origin, as draws of the posterior that go forward through the model.

The law of a cell h steps ahead is the mixture of the observation's laws g at N such draws, as in `prediction.py`. Its
continuous ranked probability score (CRPS) at the observed y follows from one sorted draw v_1..v_N of each law:

    CRPS = (2 / N) sum_i (1{y < v_i} - (i - 1/2) / N) (v_i - y).

Its density at y is the mean of g(y), but only if enough draws count. Where they do not, `densities.py` finds it.

Origins share no call of the model and no random numbers, so later data cannot change even the last bit of a forecast.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models.calling.bound import BoundModel, finite
from ...models.contract import ModelError
from ...models.datum import Datum
from ...models.distributions import laws
from ...models.pool import Block
from ...numerics.points import FixedUniforms, Uniforms, seeded
from ...settings import Settings
from ..paths import QUANTILES
from ..prediction import DRAWS, ROUGHEST, UNDEFINED_SHARE, by_cell, heavy_tails, mixture_moments
from ..recursion import Recursion
from ..states.particles.loop import particle_cost
from ..states.problem import Problem
from ..states.vector import Move
from .densities import log_scores

FIGURES = ("observed", "mean", "sd", *QUANTILES, "crps", "log_score", "log_score_error")
WANTED_ERROR = 0.07  # nats, above which a log score from the draws gives way to that of the filters


def forecasts(problem: Problem, origin: Recursion, ahead: Sequence[Datum], feedback: int) -> np.ndarray:
    """`FIGURES` for each series, step ahead and column, as (series, steps, columns, figures). NaN after a series ends.

    Args:
        problem: Its data end at the origin.
        origin: The posterior there.
        ahead: The steps that follow. Only the scores see their observations.
        feedback: How many steps ahead the model takes before it reads, as `step.previous`, a value after the origin.
    """
    model, pool, t = problem.model, problem.pool, origin.t
    samples = problem.settings.samples
    count = DRAWS if pool is not None and samples == Settings.samples else samples  # as each series needs so many
    shape = 1 if pool is None else len(pool.series), len(ahead), model.observation_dim, len(FIGURES)
    found = model.like.new_full(shape, math.nan, dtype=torch.float64)
    with model.context(), model.quietly(), seeded(model.device, problem.seed, "backtest", t):
        theta, states = origin.ensemble(problem, _Shuffled(count, model.device))
        for members, data, x in _groups(problem, t, states, ahead, alone=feedback < len(ahead)):
            figures = _forward(model, theta, x, data, drawn_previous=len(members) == 1)
            found[members, : len(data)] = figures.unflatten(1, (len(members), -1)).transpose(0, 1)
        rough = ~found[..., 0].isnan() & ~found[..., FIGURES.index("q50")].isnan() & (found[..., -1] > WANTED_ERROR)
        rough[:, feedback:] = False  # a filter would tell the model that the previous observation is missing
        scores = log_scores(problem, origin, ahead, rough.cpu().numpy())
    table = found.cpu().numpy().copy()
    table[..., -2:] = np.where(np.isnan(scores[..., :1]), table[..., -2:], scores)
    table[np.isinf(table[..., -1]), -2:] = np.nan
    return table


class _Shuffled(FixedUniforms):
    """Sobol points in a new order at each call, so that calls are independent and each is stratified."""

    def take(self, dim: int) -> Tensor:
        points = FixedUniforms(self.count, self.device).take(dim)
        shifted = points[torch.randperm(self.count, device=self.device)] + Uniforms(1, self.device).take(dim)
        return shifted.frac_().clamp_min_(2.0**-54)


def _groups(
    problem: Problem, t: int, states: Tensor, ahead: Sequence[Datum], alone: bool
) -> Iterator[tuple[list[int], Sequence[Datum], Tensor]]:
    """The series that share calls of the model, their steps after `t`, and their `states`, with N rows for each."""
    if (pool := problem.pool) is None:
        yield [0], ahead, states
        return
    going = [k for k, rows in enumerate(pool.series) if len(rows) >= t]
    own, count = dict(zip(going, states.split(problem.model.state_dim, 1), strict=True)), len(states)
    for block in pool.blocks(1 if alone else problem.rows(32 * count * particle_cost(problem.model))):
        if members := pool.members(block, t + 1):
            data = pool.data(Block(block.cohort, block.low, block.low + len(members)), count)
            yield members, data[t : t + len(ahead)], torch.cat([own[k] for k in members])


def _forward(model: BoundModel, theta: Tensor, x: Tensor, data: Sequence[Datum], drawn_previous: bool) -> Tensor:
    """(steps, S n, figures) from states (S N, m). With `drawn_previous`, a row's `step.previous` is its own draw."""
    count, series, cells = len(theta), len(x) // len(theta), model.observation_dim
    p, uniforms = model.parameters.view(theta.repeat(series, 1)), _Shuffled(count, model.device)
    width = model.noise_width(1)
    undefined, x = model.lacks_category(x).any(1, keepdim=True), model.with_valid_categories(x)
    heavy, drawn, figures = undefined.new_zeros(2, len(x)), None, []
    for datum in data:
        step = replace(datum.step, previous=drawn) if drawn_previous and drawn is not None else datum.step
        shocks = torch.special.ndtri(uniforms.take(width + cells)).to(model.dtype).repeat(series, 1)
        law = model.flat.transition(x, p, step)
        x = Move(law, model.state_dim)(shocks[:, :width])
        heavy = heavy | heavy_tails(law, x)
        undefined, x = undefined | model.lacks_category(x).any(1, keepdim=True), model.with_valid_categories(x)
        law = model.flat.observation(x, p, step)
        drawn = Move(law, cells)(shocks[:, width:]).to(model.dtype).masked_fill(undefined, math.nan)
        figures.append(_figures(law, drawn, datum.y.expand_as(drawn), heavy, count, model.exact))
    return torch.stack(figures)


def _figures(law: Any, drawn: Tensor, y: Tensor, heavy: Tensor, count: int, exact: bool) -> Tensor:
    """(S n, figures) of one step, from the observation's law at S N rows, a draw of each and the observed `y`."""
    draws, seen = by_cell(drawn, count), by_cell(y, count)[:, :1]
    ordered, defined = draws.sort(1).values, ~draws.isnan()  # NaN sorts last
    total = defined.sum(1, keepdim=True)
    quantiles = torch.cat([ordered.gather(1, (total * level).long()) for level in QUANTILES.values()], 1)
    low, high = quantiles[:, 0], quantiles[:, -1]
    moments = mixture_moments(law, draws, low, high, heavy)

    ranks = (torch.arange(count, device=y.device, dtype=torch.float64) + 0.5) / total
    terms = (((seen < ordered).double() - ranks) * (ordered - seen)).masked_fill_(ordered.isnan(), 0.0)
    # A law without a mean may still have a CRPS. It has none if one far draw holds much of it.
    exists = ~moments[0].isnan() | (terms.amax(1) < ROUGHEST * terms.sum(1))
    crps = (2 * terms.sum(1) / total[:, 0]).where(exists, math.nan)

    score, error = torch.full_like(crps, math.nan), torch.full_like(crps, math.inf)
    if not exact:
        with suppress(ModelError):  # the cells of such laws as Dirichlet have no densities of their own
            at_y, at_own = (by_cell(_by_column(law, v), count).where(defined, -math.inf) for v in (y, drawn))
            score, error = at_y.logsumexp(1) - total[:, 0].log(), _error(at_y, at_own, high - low)
    scores = torch.stack([crps, score, error], 1).masked_fill_(seen.isnan(), math.nan)
    found = torch.cat([moments.T, quantiles, scores], 1).masked_fill_(total < (1 - UNDEFINED_SHARE) * count, math.nan)
    return torch.cat([seen, found], 1)


def _by_column(law: Any, values: Tensor) -> Tensor:
    """The log-density (N, n) of each cell of `values` alone."""
    if values.shape[1] == 1:
        return finite(laws.score(law, values.nan_to_num(1.0)))[:, None]
    masks = torch.eye(values.shape[1], dtype=torch.bool, device=values.device)
    return finite(torch.stack([laws.score(law, values.nan_to_num(1.0), mask) for mask in masks], 1))


def _error(at_y: Tensor, at_own: Tensor, band: Tensor) -> Tensor:
    """The standard error of a log score from draws, given each law's log-density at y and at its own draw.

    The spread of the terms shows the error, unless some laws are so narrow that none of them came near y. Their height
    shows that: a law of height c covers a share of about 1 / (c band) of the forecast's 90% band.
    """
    count = at_y.shape[1]
    spread = (at_y.softmax(1).square().sum(1) - 1 / count).nan_to_num(math.inf)
    sharpness = at_own.exp().mean(1) * band.nan_to_num(0.0) / count
    return spread.maximum(sharpness.nan_to_num(0.0)).clamp_min(0).sqrt()
