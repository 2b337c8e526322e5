"""The search for other modes of the parameters, which weights cannot reveal because no node lies there."""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

from ..states.problem import Problem
from .estimates import Estimates
from .proposal import refocus
from .sampler import Replay, Rounds, Sampler

MISFIT_LIMIT = 12.0  # nats
MISFIT_MARGIN = 0.2  # nats a step, which keeps chance from adding up
UNKNOWN_MISFIT = 0.1  # for a step without a PIT, so that such a series is searched from about 120 steps on
LONG = 1200  # steps, after which rare events come by chance, and a false alarm costs a long pass
SPACING = 3  # the series grows by this factor between searches, so that they cost a bounded number of passes
RIVAL_MARGIN = 6.0  # nats of height by which another mode must be worse to be left out
APART = 3.5  # standard deviations beyond the typical distance, at which a node is no part of the present modes
MOST_ROUNDS = 12  # which in few dimensions narrow the prior a millionfold


@dataclass(frozen=True, eq=False)
class Scouting:
    """A search under way: the present round's replay, the rounds before it, and the last of these that led home."""

    replay: Replay
    done: int = 0
    homing: int = 0


@dataclass(frozen=True)
class Watch:
    """A mode that was dropped for its low mass can come back only while the present ones predict badly."""

    misfit: float = 0.0  # by how much predictions have fallen short since the last search
    searched: int = 0  # the step of that search
    rival: bool = False  # whether it found a mode that the nodes could not take in
    put_off: bool = False  # whether the budget cut it short
    scouting: Scouting | None = None  # the search that the next update goes on with

    def after(self, pit: list[float]) -> "Watch":
        scores = [NormalDist().inv_cdf(min(max(p, 1e-7), 1 - 1e-7)) ** 2 for p in pit if not math.isnan(p)]
        shortfall = (sum(scores) / len(scores) - 1) / 2 - MISFIT_MARGIN if scores else UNKNOWN_MISFIT
        return replace(self, misfit=max(self.misfit + shortfall, 0.0))

    def suspects(self, sampler: Sampler) -> bool:
        limit = MISFIT_LIMIT + 6 * max(math.log(sampler.nodes.t / LONG), 0.0)
        return sampler.dim > 0 and (self.misfit > limit or sampler.leapt or self.rival or self.put_off)

    def due(self, sampler: Sampler) -> bool:
        return self.scouting is not None or (sampler.nodes.t > SPACING * self.searched and self.suspects(sampler))


def search(problem: Problem, sampler: Sampler, found: Estimates, watch: Watch) -> tuple[Sampler, Estimates, Watch]:
    """Temper afresh from the prior. If that leads to high ground away from the nodes, adapt to both.

    It stops once two rounds in a row close in on the present mode, so it is not exhaustive. If the update's quota ends
    first, the `Watch` keeps its place.
    """
    dim, t, count, scouting = sampler.dim, sampler.nodes.t, sampler.usual_count, watch.scouting
    top, best = sampler.nodes.log_posterior.max(), sampler.nodes.z[sampler.nodes.log_posterior.argmax()][None]
    here, focus, promising, last = None, sampler.prior, False, None
    while True:
        if scouting is None or last is not None:
            if not sampler.affords(problem, count):
                return sampler, found, Watch(0.0, t, put_off=True)
            replay = sampler.begin(
                problem, [replace(focus, exponent=0.0)], count, None if last is None else last.states
            )
            scouting = Scouting(replay) if scouting is None else replace(scouting, replay=replay)
        sampler, replay = sampler.resume(problem, scouting.replay)
        if (last := replay.nodes).t < t:
            return sampler, found, replace(watch, scouting=replace(scouting, replay=replay))
        if not last.ess:
            break
        here, focus = here or (refocus(sampler.nodes) if found.ess else None), refocus(last)
        away = here is None or here.whole.distance(last.z) > math.sqrt(dim) + APART
        promising = bool((away & (last.log_posterior > top - RIVAL_MARGIN)).any())
        leads_home = here is not None and bool(focus.whole.distance(best) < math.sqrt(dim) + 1)
        scouting = Scouting(replay, scouting.done + 1, scouting.homing + 1 if leads_home else 0)
        if promising or scouting.homing >= 2 or focus.exponent == 1 or scouting.done >= MOST_ROUNDS:
            break
    sampler = replace(sampler, leapt=False)
    if not promising:
        return sampler, found, Watch(0.0, t)
    if not sampler.affords(problem):
        return sampler, found, Watch(0.0, t, rival=True)
    both = sampler.begin(problem, [focus] if here is None else [here, focus])
    joined, together = sampler.adapt(problem, found, Rounds(both, "join", urgent=True))
    if together.log_evidence < found.log_evidence - 1:  # it has lost the mode that was known
        return replace(sampler, schedule=joined.schedule), found, Watch(0.0, t, rival=True)
    return replace(joined, leapt=False), together, Watch(0.0, t)
