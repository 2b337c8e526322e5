"""The twists of a cohort's series, which all filters of a series share, whatever their parameters.

They come from the Gaussian filter at first. That can follow a wrong mode, or lie far from where later data put the
states. Series whose evidence stays noisy are therefore twisted again, about their own ancestral lines.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...models.calling.bound import BoundModel
from ...models.calling.cohorts import Cohort
from ...numerics.weights import log_mean
from ..states.gaussian.wide.chain import can_linearise, is_continuous
from ..states.particles.guides import Filtered, Marginals
from ..states.particles.loop import Population, Twister, run, untwisted
from ..states.particles.twist import Twist
from ..states.problem import Problem
from ..states.vector import Rows

PILOTS, LINES = 8, 8  # the filters of a series in a pilot, and the lines of each


class Twists:
    """For the steps from 0 on. `theta` (D,) is a typical value of the parameters."""

    def __init__(self, model: BoundModel, cohort: Cohort, theta: Tensor) -> None:
        self._model, self._theta = model, theta
        self._twists: Sequence[Twist] = [Twist()] * (len(cohort.data) + 1)
        self._places = dict.fromkeys(cohort.members, 0)
        if is_continuous(model):
            self._fit(cohort, Filtered())

    def _rows(self, cohort: Cohort) -> Rows:
        return Rows(self._model, self._theta.expand(len(cohort.members), -1))

    def _fit(self, cohort: Cohort, guide: Filtered | Marginals) -> None:
        self._twists = guide.twists(self._rows(cohort), [None, *cohort.data], slice(None), filtering=True)
        self._places = {member: place for place, member in enumerate(cohort.members)}

    def refit(self, problem: Problem, cohort: Cohort, count: int) -> None:
        """For the series of `cohort` alone, about the lines of pilot filters of `count` particles.

        One pilot has the present twists, and the other has none, in case they mislead. Each series learns from the one
        with the higher evidence, since a filter that loses mass has too low a one.
        """
        if not can_linearise(self._model):
            return
        rows, steps, watch = self._rows(cohort), [None, *cohort.data], Marginals().watch
        start, counts = Population.unborn(rows, PILOTS), [count] * len(steps)
        twisted, blind = (
            run(problem, rows.theta, start, steps, twister, counts, LINES, watch=watch, constant=1.0)
            for twister in (self.of(cohort.members, 1), untwisted)
        )
        kept = log_mean(twisted.last.log_likelihoods) > log_mean(blind.last.log_likelihoods)

        def chosen(one: Tensor, other: Tensor) -> Tensor:
            return one.where(kept.view(-1, *[1] * (one.dim() - 1)), other)

        last = blind.last._replace(log_weights=chosen(twisted.last.log_weights, blind.last.log_weights))
        pilot = blind._replace(
            last=last, lines=chosen(twisted.lines, blind.lines), seen=chosen(twisted.seen, blind.seen)
        )
        self._fit(cohort, Marginals().learned(self._model, pilot, None))

    def of(self, members: Sequence[int], copies: int) -> Twister:
        """For a pass with `copies` consecutive rows for each of these series."""
        places = torch.tensor([self._places[member] for member in members], device=self._model.device)
        owners = places.repeat_interleave(copies)
        return lambda rows, steps, block: [twist.rows(owners[block]) for twist in self._twists]
