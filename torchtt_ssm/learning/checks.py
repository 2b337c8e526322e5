"""Weighing a few paths now and then, so that a long run shows trouble before its end."""

import time
from collections.abc import Sequence
from dataclasses import replace

from ..inference.estimate import Estimate
from ..inference.recursion import Diagnostics

PATHS = 192  # about the fewest that allow a verdict at the lowest reliable ESS
TIME_SHARE = 0.05  # of the run. Half of a tenth, since the time to fit a train can double from one check to the next
LEAST_INTERVAL = 1.0  # seconds of learning; nobody watches a shorter run
GROWTH = 2  # of the series between two checks. Each is a pass over all of it, so the last costs as much as the others
RECENT = 20  # steps, the quickest of which stands for those to come
EARLIEST = 1 / 20  # of a series of known length; a check before that says little about the rest
FIRST_PASSES = 2.0  # what filtering, drawing and weighing paths is taken to cost, until it has been measured
LATER_SHARE = 1 / 3  # replays grow rarer, so the steps to come count at this share of the mean so far


class PathChecks:
    """When a check is affordable. That depends on the clock, so the steps that get one vary from run to run."""

    def __init__(self) -> None:
        self._learning = self._idle = 0.0  # seconds of the steps seen here: all, and those since the last check
        self._spent = 0.0  # seconds of all checks
        self._fitting = self._drawing = 0.0  # of the last one: for the parameters' train, and for the paths
        self._seen = self._t = 0  # the number of those steps, and the step of the last check

    def due(self, history: Sequence[Diagnostics], remaining: int) -> bool:
        """Note the last step of `history`, and say whether to check after it, with `remaining` steps to come."""
        t = len(history)
        self._learning += history[-1].seconds
        self._seen += 1
        self._idle += history[-1].seconds
        step = min(row.seconds for row in history[-RECENT:])
        if not self._t:  # fitting the train costs about as much as a step has ever spent on fitting its proposals
            self._fitting = max(self._fitting, history[-1].seconds - step * history[-1].replayed)
        if self._idle < LEAST_INTERVAL or t < max(GROWTH * self._t, EARLIEST * (t + remaining)):
            return False
        cost = self._fitting + t * (self._drawing / self._t if self._t else FIRST_PASSES * step)
        ahead = remaining * max(step, LATER_SHARE * self._learning / self._seen)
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
            cost = time.perf_counter() - began
            self._fitting, self._drawing, self._t = cost - few.path_seconds, few.path_seconds, online.t
            self._spent += cost
            self._idle = 0.0
