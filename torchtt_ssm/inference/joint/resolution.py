"""The ladder of bases and ranks that the joint recursion climbs."""

from dataclasses import replace
from typing import NamedTuple

from ...tt.bases import Basis, Hermite
from ...tt.domains import Gaussian
from ..states.problem import Problem

SIZES = (6, 8, 10, 12, 14, 16)
FLAT_SIZES = (16, 24, 32, 40, 48, 64)  # for the bases whose weight is not Gaussian
RANKS = (8, 14, 20, 28, 40, 56)
TOP = len(RANKS) - 1
# How much heavier than Gaussian the tails of a Hermite basis are. Uncertain parameters fatten those of the states too.
PARAMETER_STRETCH = 0.15
STATE_STRETCH = 0.1
ROOM = {2: 3.0, 3: 2.0, 4: 1.5}  # few coordinates can afford this many times the functions


class Resolution(NamedTuple):
    bases: tuple[Basis, ...]
    rank: int


def resolution(problem: Problem, level: int) -> Resolution:
    """Explicit settings hold at every level."""
    settings, d, m = problem.settings, problem.model.parameters.dim, problem.model.state_dim
    room = ROOM.get(d + 2 * m, 1.0)
    smooth = settings.basis in (None, "hermite")
    basis = settings.make_basis(round(room * SIZES[level]) if smooth else FLAT_SIZES[level])
    bases = (basis,) * (d + 2 * m)
    if isinstance(basis, Hermite):
        stretches = [PARAMETER_STRETCH] * d + [STATE_STRETCH * bool(d)] * 2 * m
        bases = tuple(replace(basis, domain=Gaussian(stretch)) for stretch in stretches)
    return Resolution(bases, settings.rank or RANKS[level])
