"""Weighing a few paths now and then, so that a long run shows trouble before its end."""

import time
from collections.abc import Sequence
from dataclasses import replace

from ..inference.estimate import Estimate
from ..inference.recursion import Diagnostics

PATHS = 192  # about the fewest that allow a verdict at the lowest reliable ESS
TIME_SHARE = 0.07  # of the run; what is left of a tenth allows for a check that takes longer than foreseen
LEAST_INTERVAL = 1.0  # seconds of learning; nobody watches a shorter run
GROWTH = 2  # of the series between two checks. Each is a pass over all of it, so the last costs as much as the others
RECENT = 20  # steps, the quickest of which stands for those to come
# The cost of the first check: seconds for the parameters' train, and passes for filtering, drawing and weighing.
FIRST_SECONDS, FIRST_PASSES = 0.2, 2.0


class PathChecks:
    """When a check is affordable. That depends on the clock, so the steps that get one vary from run to run."""

    def __init__(self) -> None:
        self._learning = self._idle = 0.0  # seconds of the steps seen here: all, and those since the last check
        self._spent = self._cost = 0.0  # seconds of all checks, and of the last
        self._seen = self._t = 0  # the number of those steps, and the step of the last check

    def due(self, history: Sequence[Diagnostics], remaining: int) -> bool:
        """Note the last step of `history`, and say whether to check after it, with `remaining` steps to come."""
        t = len(history)
        self._learning += history[-1].seconds
        self._seen += 1
        self._idle += history[-1].seconds
        if self._idle < LEAST_INTERVAL or t < GROWTH * self._t:
            return False
        step = min(row.seconds for row in history[-RECENT:])
        cost = self._cost * t / self._t if self._t else FIRST_SECONDS + FIRST_PASSES * step * t
        # Replays grow rarer, so the steps to come count at half the mean so far. Then `fit` draws its own paths.
        ahead = remaining * max(step, self._learning / self._seen / 2)
        ending = FIRST_PASSES * step * (t + remaining) if remaining else 0.0
        return self._spent + cost <= TIME_SHARE * (self._learning + ahead + ending)

    def check(self, online: Estimate) -> Estimate | None:
        """An estimate with its verdict made from a few paths; None if they could not be drawn."""
        began, settings = time.perf_counter(), online.problem.settings
        problem = replace(online.problem, settings=replace(settings, samples=min(settings.samples, PATHS)))
        few = Estimate(problem, online.recursion, online.history)
        try:
            return few if few.verdict else None
        except (RuntimeError, ValueError):  # the steps may still be right, and the end of the run reports the cause
            return None
        finally:
            self._cost, self._t = time.perf_counter() - began, online.t
            self._spent += self._cost
            self._idle = 0.0
