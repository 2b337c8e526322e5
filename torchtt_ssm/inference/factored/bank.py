"""The filters at a fixed set of nodes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from ...transport.points import seeded
from ..recursion import Problem
from .belief import Belief
from .filtering import Resolution, filter_nodes
from .lookahead import Link, link
from .slices import Slice
from .target import Prediction, Target


@dataclass(frozen=True, eq=False)
class Bank:
    """After `t` steps. Vectors are (n,) in float64."""

    theta: Tensor  # (n, D), in natural units
    log_prior: Tensor  # of z
    log_design: Tensor  # the log-density that the nodes were spread by
    log_likelihood: Tensor
    errors: Tensor  # each node's squared errors, summed over the steps
    missed: Tensor  # the part of them that is missed mass
    latest: Tensor  # (2, n) the last slice's chi-squared divergence and squared error
    t: int = 0
    boxed_steps: int = 0
    resolution: Resolution = field(default_factory=Resolution)
    history: tuple[Slice, ...] = ()  # the last two slices at least
    links: tuple[Link, ...] = ()

    @classmethod
    def empty(cls, theta: Tensor, log_prior: Tensor, log_design: Tensor) -> "Bank":
        zeros = torch.zeros_like(log_prior)
        return cls(theta, log_prior, log_design, zeros, zeros, zeros, torch.stack([zeros, zeros]))

    @property
    def boxed(self) -> bool:
        """Whether many of the steps need the piecewise basis."""
        return self.boxed_steps > self.t / 4

    @cached_property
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
        self, problem: Problem, tolerance: float, relevance: Tensor, shift: Tensor | None = None
    ) -> tuple["Bank", Prediction]:
        """Filter one more step, most accurately at the nodes of high `relevance` (n,)."""
        t, like, settings = self.t + 1, problem.model.like, problem.settings
        target, relevance = self.target(problem, t), relevance.to(like.dtype)
        with seeded(like.device, problem.seed, "step", t):
            target, prediction = target.look_ahead(target.predict(), shift)
            fit, errors, _, resolution = filter_nodes(
                target, prediction, relevance, self.resolution, settings, tolerance
            )
        increments, latest = fit.increments, replace(fit.slice, tilt=target.tilt)
        if target.datum.empty and not target.tilted:  # exactly zero, whatever the quadrature says
            increments = torch.where(increments.isfinite(), 0.0, increments)
        favoured = (relevance.log() + increments).softmax(0).to(like.dtype)
        bank = replace(
            self,
            t=t,
            boxed_steps=self.boxed_steps + resolution.boxed,
            log_likelihood=self.log_likelihood + increments,
            errors=self.errors + errors.squared,
            missed=self.missed + errors.missed,
            latest=torch.stack([errors.chi_squared, errors.squared]).double(),
            resolution=resolution,
            history=(*(self.history if settings.keep_history else self.history[-1:]), latest),
            links=(*self.links, link(self.history[-1] if self.t else None, latest, favoured, shift)),
        )
        return bank, prediction

    def quality(self) -> Tensor:
        """The latest slice's ESS and Hellinger distance, averaged over the posterior."""
        chi_squared, squared = self.latest @ self.log_weights.softmax(0)
        return torch.stack([1 / (1 + chi_squared), (squared / 2).sqrt()])
