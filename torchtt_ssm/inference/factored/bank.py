"""The filters at a fixed set of nodes."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...models import laws
from ...transport.points import seeded
from ..recursion import Problem
from .belief import Belief
from .filtering import Resolution, filter_nodes
from .slices import Slice
from .target import Target


class Report(NamedTuple):
    figures: Tensor  # ESS, Hellinger distance, invalid share, then the PIT of each cell
    rank: int
    basis_size: int


@dataclass(frozen=True, eq=False)
class Bank:
    """After `t` steps. Vectors are (n,) in float64."""

    theta: Tensor  # (n, D), in natural units
    log_prior: Tensor  # of z
    log_design: Tensor  # the log-density that the nodes were spread by
    log_likelihood: Tensor
    errors: Tensor  # each node's squared errors, summed over the steps
    missed: Tensor  # the part of them that is missed mass
    t: int = 0
    resolution: Resolution = field(default_factory=Resolution)
    history: tuple[Slice, ...] = ()  # the last two slices at least

    @property
    def log_weights(self) -> Tensor:
        """The nodes' importance weights for the posterior."""
        return self.log_prior + self.log_likelihood - self.log_design

    @cached_property
    def belief(self) -> Belief:
        return Belief(self.history[-1])

    def target(self, problem: Problem, t: int) -> Target:
        """The target of the next step, or of the latest."""
        previous = None if t == 1 else self.belief if t > self.t else Belief(self.history[-2])
        width = 64 * (problem.model.state_dim + 2)
        return Target(problem.model, self.theta, previous, problem.data[t - 1], problem.rows(width))

    def absorb(
        self, problem: Problem, tolerance: float, relevance: Tensor, *, report: bool
    ) -> tuple["Bank", Report | None]:
        """Filter one more step, most accurately at the nodes of high `relevance` (n,)."""
        t, like, settings = self.t + 1, problem.model.like, problem.settings
        target, relevance = self.target(problem, t), relevance.to(like.dtype)
        with seeded(like.device, problem.seed, "step", t):
            prediction = target.predict()
            fit, errors, _, resolution = filter_nodes(
                target, prediction, relevance, self.resolution, settings, tolerance
            )
        # Without an observation the increment is exactly zero, whatever the quadrature says.
        increments = torch.where(fit.increments.isfinite(), 0.0, -math.inf) if target.datum.empty else fit.increments
        bank = replace(
            self,
            t=t,
            log_likelihood=self.log_likelihood + increments,
            errors=self.errors + errors.squared,
            missed=self.missed + errors.missed,
            resolution=resolution,
            history=(*(self.history if settings.keep_history else self.history[-1:]), fit.slice),
        )
        if not report:
            return bank, None
        before = (self.log_weights.softmax(0).to(like.dtype)[:, None] * prediction.weights).flatten()
        before = before / before.sum()
        after = bank.log_weights.softmax(0).to(like.dtype)
        invalid = ~(prediction.log_likelihood + prediction.log_prior < math.inf).flatten()
        y = target.datum.y
        cdf = None if prediction.law is None else laws.marginal_cdf(prediction.law, y.expand(len(before), -1))
        pit = y * math.nan if cdf is None else before @ cdf.nan_to_num(0.5) + 0 * y
        head = torch.stack(
            [1 / (1 + after @ errors.chi_squared), (after @ errors.squared / 2).sqrt(), (before * invalid).sum()]
        )
        train = fit.slice.train
        return bank, Report(torch.cat([head, pit]), max(train.ranks), train.bases[0].size)
