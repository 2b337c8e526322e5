"""Judging observations under the present posterior, which stays as it is."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from ..models.datum import Datum
from ..numerics.points import seeded
from . import prediction
from .recursion import Recursion
from .states.problem import Impossible, Problem
from .states.protocol import Unsuited
from .update import first_recursion


class Score(NamedTuple):
    """How well an observation was predicted.

    Attributes:
        log_score: Its log-density under the prediction. It is -inf for an impossible value, and 0 for a missing one.
        pit: The predictive CDF at each of its cells, as in `Diagnostics`.
    """

    log_score: float
    pit: list[float]


def score(problem: Problem, before: Recursion | None, data: Sequence[Datum]) -> Score:
    """Of the last of the steps `data`, which follow those of `before`. The nodes and the kind of filter stay.

    A far value pulls the earlier states too, so trains and particles take their latest steps again for it. Without
    that, its score would be too low. If the filter cannot take the value at all, the draws of `prediction` judge it.
    """
    model, t = problem.model, (0 if before is None else before.t) + len(data)
    if data[-1].empty:
        return Score(0.0, [math.nan] * len(data[-1].y))
    settings = replace(problem.settings, budget=0)
    problem = replace(problem, data=[*problem.data[: t - len(data)], *data], settings=settings, climbs=before is None)
    with model.context(), model.quietly(), seeded(model.device, problem.seed, "update", t):
        state, found = before or first_recursion(problem), None
        for _ in data[:-1]:
            before = state = state.glance(replace(problem, climbs=True))[0]
        try:
            with suppress(Unsuited):
                found = Score(*state.glance(problem)[1:])
        except Impossible:
            found = Score(-math.inf, [math.nan] * len(data[-1].y))
        if found is not None and (settings.algorithm == "basic" or not any(map(math.isnan, found.pit))):
            return found
        with seeded(model.device, problem.seed, "prediction", t):
            drawn = prediction.predict(problem, before)
        if found is None:
            return Score(prediction.log_score(problem, before), drawn.pit)
        return found._replace(pit=drawn.completed(found.pit))


def log_score_after(problem: Problem, before: Recursion, data: Sequence[Datum]) -> float:
    """The log score of the last of the steps `data`, by the filters themselves, which give way to others if need be.

    `data` follow the steps of `before`. With steps without observations before the last, it is that of a forecast.
    """
    model, settings = problem.model, replace(problem.settings, budget=0)
    problem, found = replace(problem, data=[*problem.data[: before.t], *data], settings=settings), 0.0
    with model.context(), model.quietly(), seeded(model.device, problem.seed, "ahead", before.t, len(data)):
        try:
            for _ in data:
                before, found = before.glance(problem)[:2]
        except Impossible:
            return -math.inf
    return found
