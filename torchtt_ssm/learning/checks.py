"""Weighing a few paths at fixed steps, so that a long run or a stream shows trouble before its end.

A check at step t is one pass over the steps so far, however few its paths are. The checked steps grow geometrically,
so all checks of a stream of T steps together pass over at most 4 T / 3 steps. A fit knows its end, where the verdict
follows. It leaves out the checks of its second half, and so the others pass over at most 2 T / 3 steps. There is no
check that would pass over more steps than `max_replay_steps`.
"""

from dataclasses import replace

from ..inference.estimate import Estimate

PATHS = 192  # about the fewest that allow a verdict at the lowest reliable ESS
FIRST_STEP, GROWTH = 16, 4


def is_due(t: int, end: int | None = None) -> bool:
    """Whether step `t` is one of 16, 64, 256 and so on, and not in the second half of a fit that ends at `end`."""
    due = FIRST_STEP
    while due < t:
        due *= GROWTH
    return due == t and (end is None or 2 * t <= end)


def check(online: Estimate) -> Estimate | None:
    """An estimate whose verdict is made from a few paths, or None if they could not be drawn."""
    settings = online.problem.settings
    problem = replace(online.problem, settings=replace(settings, samples=min(settings.samples, PATHS)))
    few = Estimate(problem, online.recursion, online.history)
    try:
        return few if few.verdict else None
    except Exception:  # the steps may still be right, and the end of the run reports the cause
        return None
