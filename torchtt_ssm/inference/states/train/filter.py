"""The train filter's state, and its step."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ....models.datum import Datum
from ....transport.points import seeded
from ..problem import Problem
from ..protocol import Accuracy, Increment, Predictive
from . import lookahead
from .belief import Belief
from .filtering import Resolution, filter_nodes
from .slices import Slice
from .target import Target


@dataclass(frozen=True, eq=False)
class TrainFilter:
    """Implements `StateFilter`."""

    theta: Tensor  # (n, D), in natural units
    t: int = 0
    boxed_steps: int = 0
    resolution: Resolution = field(default_factory=Resolution)
    history: tuple[Slice, ...] = ()  # the last two slices at least
    links: tuple[lookahead.Link, ...] = ()
    shifts: tuple[Tensor | None, ...] = ()  # for the steps still to be replayed, the last one first

    @property
    def boxed(self) -> bool:
        """Whether many of the steps need the piecewise basis."""
        return self.boxed_steps > self.t / 4

    @cached_property
    def belief(self) -> Belief:
        return Belief(self.history[-1])

    def restart(self, theta: Tensor, guided: bool) -> "TrainFilter":
        return TrainFilter(theta, shifts=tuple(lookahead.shifts(self.links)[::-1]) if guided else ())

    def target(self, problem: Problem, datum: Datum) -> Target:
        """The target of the next step, or of the latest."""
        t = datum.step.t
        previous = None if t == 1 else self.belief if t > self.t else Belief(self.history[-2])
        return Target(problem.model, self.theta, previous, datum, problem.rows(64 * (problem.model.state_dim + 2)))

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["TrainFilter", Increment]:
        t, like, settings = self.t + 1, problem.model.like, problem.settings
        target, relevance = self.target(problem, datum), accuracy.relevance.to(like.dtype)
        shift = self.shifts[-1] if self.shifts else None
        with seeded(like.device, problem.seed, "step", t):
            target, prediction = target.look_ahead(target.predict(), shift)
            fit, errors, _, resolution = filter_nodes(
                target, prediction, relevance, self.resolution, settings, accuracy.tolerance
            )
        increments, latest = fit.increments, replace(fit.slice, tilt=target.tilt)
        if datum.empty and not target.tilted:  # exactly zero, whatever the quadrature says
            increments = torch.where(increments.isfinite(), 0.0, increments)
        favoured = (relevance.log() + increments).softmax(0).to(like.dtype)
        link = lookahead.link(self.history[-1] if self.t else None, latest, favoured, shift)
        history = (*(self.history if settings.keep_history else self.history[-1:]), latest)
        boxed_steps = self.boxed_steps + resolution.boxed
        state = TrainFilter(self.theta, t, boxed_steps, resolution, history, (*self.links, link), self.shifts[:-1])
        undefined = ~(prediction.log_likelihood + prediction.log_prior < torch.inf)
        return state, Increment(
            increments,
            errors.squared,
            errors.missed,
            errors.chi_squared,
            Predictive(prediction.law, prediction.weights, undefined),
            link.offset.abs().max(),
            max(latest.train.ranks),
            latest.train.bases[0].size,
        )

    def moments(self, problem: Problem) -> tuple[Tensor, Tensor]:
        x, weights = problem.model.natural(self.belief.points, self.t), self.belief.weights[:, None]
        mean = torch.bmm(weights, x)
        moments = torch.cat([mean, torch.bmm(weights, (x - mean).square_())], 1)
        mean, variance = moments.double().nan_to_num_(0.0, 0.0, 0.0).unbind(1)
        return mean, variance
