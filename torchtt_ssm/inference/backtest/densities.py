"""Log scores of forecasts by the state filters, for exact or sharp observations and for far values.

The filter at each node i goes on through steps without observations, and then takes one cell of a step. With the
nodes' weights w_i and the likelihoods l_i of that cell, the score is log sum_i w_i l_i. The nodes do not move.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...models.calling.stacks import Stack, Table
from ...models.contract import ModelError
from ...models.datum import Datum
from ..factored import Factored
from ..parameters.sampler import FLATTENING
from ..recursion import Recursion
from ..scoring import log_score_after
from ..states.kalman.filter import KalmanFilter
from ..states.ladder import Ladder
from ..states.panel.blocks import narrowed, pool_of, tolerance_of_one
from ..states.panel.resting import woken
from ..states.problem import Problem
from ..states.protocol import Accuracy, Increment


def log_scores(problem: Problem, origin: Recursion, ahead: Sequence[Datum], wanted: np.ndarray) -> np.ndarray:
    """The log score and its standard error, along a new last axis, of the `wanted` cells (series, steps, columns).

    Other cells have NaN. So have those whose law cannot be separated from that of the other columns.
    """
    found = np.full((*wanted.shape, 2), np.nan)
    if not isinstance(origin, Factored):  # the paper's recursion has no nodes, and states no error
        for _, h, column in np.argwhere(wanted).tolist():
            with suppress(ModelError):
                masked = [*(_only(datum, None) for datum in ahead[:h]), _only(ahead[h], column)]
                found[0, h, column, 0] = log_score_after(problem, origin, masked)
        return found
    nodes, tolerance = origin.sampler.nodes, origin.sampler.schedule.tolerance(problem, origin.t + 1)
    for members, own, ladder, data in _blocks(problem, origin, ahead, wanted):
        log_weights = nodes.log_weights.expand(len(ladder.theta) // len(nodes), -1)
        relevance = (FLATTENING * log_weights.flatten()).softmax(0)
        accuracy = Accuracy(tolerance if problem.pool is None else tolerance_of_one(problem, tolerance), relevance)
        if isinstance(ladder.filter, KalmanFilter):  # matrices that do not depend on the step hold for these steps too
            ladder = replace(ladder, filter=replace(ladder.filter, checked=origin.t + len(data)))
        cells = np.asarray(wanted[members].any(0))
        steps = _Unobserved(own.data, origin.t, data[: np.flatnonzero(cells.any(1))[-1] + 1])
        for h, datum in enumerate(steps.ahead):
            if h:
                ladder, step = ladder.advance(replace(own, data=steps), steps[origin.t + h - 1], accuracy)
                log_weights = log_weights + step.log_likelihood.view_as(log_weights)
            for column in np.flatnonzero(cells[h]).tolist():
                with suppress(ModelError):
                    last = steps.ending(h, _only(datum, column))
                    step = ladder.advance(replace(own, data=last), last[origin.t + h], accuracy)[1]
                    found[members, h, column] = _mixed(log_weights, step)[: len(members)].cpu().numpy()
    return np.where(wanted[..., None], found, np.nan)


def _blocks(
    problem: Problem, origin: Factored, ahead: Sequence[Datum], wanted: np.ndarray
) -> Iterator[tuple[list[int], Problem, Ladder, Sequence[Datum]]]:
    """For each filter that has a `wanted` cell: its series, their problem, the filter, and their steps ahead."""
    states, t = origin.states, origin.t
    if isinstance(states, Ladder):
        yield from [([0], problem, states, ahead)] * bool(wanted.any())
        return
    for block, ladder in zip(states.blocks, states.ladders, strict=True):
        if wanted[members := pool_of(problem).members(block)].any():
            own = narrowed(problem, block, len(states.theta))
            yield members, own, ladder if len(states.blocks) == 1 else woken(ladder), own.data[t : t + len(ahead)]


def _mixed(log_weights: Tensor, step: Increment) -> Tensor:
    """(S, 2): the log score of each series and its error, from the log weights (S, nodes) before the `step`.

    The error is that of self-normalised importance sampling, with the filter's own error and noise.
    """
    joint = log_weights + step.log_likelihood.view_as(log_weights)
    before, after = log_weights.softmax(1), joint.softmax(1)
    variance = (after - before).square() + after * step.error.view_as(after)
    if step.noise is not None:
        variance += after.square() * step.noise.view_as(after).clamp_min(0)
    return torch.stack([joint.logsumexp(1) - log_weights.logsumexp(1), variance.sum(1).nan_to_num(0.0).sqrt()], 1)


def _only(datum: Datum, column: int | None) -> Datum:
    """The step with one column observed, or with none."""
    if column is not None and datum.y.shape[-1] == 1:
        return datum
    y = torch.full_like(datum.y, math.nan)
    if column is not None:
        y[..., column] = datum.y[..., column]
    return replace(datum, y=y, present=~y.isnan(), empty=column is None)


class _Unobserved(Sequence[Datum]):
    """The first `t` steps of `data`, then those `ahead` without their observations, and then `last` if it is given.

    A filter that gives way to another reads them all again.
    """

    def __init__(self, data: Sequence[Datum], t: int, ahead: Sequence[Datum], last: Datum | None = None) -> None:
        self._data, self._t, self.ahead, self._last = data, t, ahead, last
        self._table: Table | None = None

    def ending(self, count: int, last: Datum) -> "_Unobserved":
        return _Unobserved(self._data, self._t, self.ahead[:count], last)

    def __len__(self) -> int:
        return self._t + len(self.ahead) + (self._last is not None)

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        if isinstance(place, range):
            return [self._tabled(self[k]) for k in place]
        if place < self._t:
            return self._data[place]
        return _only(self.ahead[place - self._t], None) if place < self._t + len(self.ahead) else self._last

    def _tabled(self, datum: Datum) -> Datum:
        """Many steps of a cohort are read from its table, so that must lack the observations too."""
        if not isinstance(datum.step, Stack):
            return datum
        if self._table is None:
            self._table = copy.copy(datum.step.table)
            self._table.y = self._table.y.clone()
            self._table.y[self._t :] = math.nan
            vars(self._table).pop("complete", None)
        return replace(datum, step=replace(datum.step, table=self._table))
