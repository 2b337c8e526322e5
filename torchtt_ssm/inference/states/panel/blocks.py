"""How a panel's series are dealt out to filters, and what each is asked for."""

from dataclasses import replace
from functools import lru_cache

from ....models.pool import Block, Pool
from ....settings import Settings
from ..problem import Problem

# The errors of the series add up, so they share a tolerance. Beyond this many, finer filters cost more than they gain:
# their likelihoods are far more accurate than their densities, and repeated paths average the rest away.
MOST_SHARING = 32
USUAL_NODES = 128  # of a panel; it gets more only where they have room
WORK_SHARE = 1 / 4  # the allocator holds on to about twice as much again, between the filters that rest


def pool_of(problem: Problem) -> Pool:
    assert problem.pool is not None
    return problem.pool


def block_rows(problem: Problem) -> int:
    """The work on one block gets a share of the memory that the filters of all series leave, or of half of it."""
    left = max(1 - USUAL_NODES / problem.rows(problem.node_numbers), 0.5)
    return max(int(WORK_SHARE * left * problem.filter_rows), 1)


def blocks(problem: Problem, each: int) -> list[Block]:
    """As many series to a block as the memory allows, with `each` rows of every one."""
    return pool_of(problem).blocks(block_rows(problem) // each)


@lru_cache(maxsize=16)
def _with_share(settings: Settings, share: float) -> Settings:
    return replace(settings, budget=settings.budget * share)


def narrowed(problem: Problem, block: Block, each: int) -> Problem:
    """The block as a problem of its own, with its own random numbers and its share of the budget."""
    pool, settings = pool_of(problem), problem.settings
    count = len(pool.series)
    return replace(
        problem,
        settings=_with_share(settings, block.size / count),
        data=pool.data(block, each),
        seed=problem.seed * count + pool.members(block)[0],
        pool=None,
    )


def tolerance_of_one(problem: Problem, tolerance: float) -> float:
    return tolerance / min(len(pool_of(problem).series), MOST_SHARING)
