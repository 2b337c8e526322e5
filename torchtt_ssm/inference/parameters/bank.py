"""A state filter at a fixed set of nodes, and what its increments add up to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..states.problem import Problem
from ..states.protocol import Accuracy, Increment


@dataclass(frozen=True, eq=False)
class Bank:
    """Vectors are (n,) in float64."""

    theta: Tensor  # (n, D), in natural units
    log_prior: Tensor  # of z
    log_design: Tensor  # the log-density that the nodes were spread by
    log_likelihood: Tensor
    errors: Tensor  # each node's squared errors, summed over the steps
    missed: Tensor  # the part of them that is missed mass
    latest: Tensor  # (2, n) the last step's chi-squared divergence and squared error
    states: Any = None  # the `StateFilter` at the nodes, once they have one
    size: tuple[int, int] = (1, 1)  # the last step's rank and basis size

    @classmethod
    def empty(cls, theta: Tensor, log_prior: Tensor, log_design: Tensor) -> "Bank":
        zeros = torch.zeros_like(log_prior)
        return cls(theta, log_prior, log_design, zeros, zeros, zeros, torch.stack([zeros, zeros]))

    @property
    def t(self) -> int:
        return int(self.states.t)

    @cached_property
    def log_weights(self) -> Tensor:
        """The nodes' importance weights for the posterior."""
        return self.log_prior + self.log_likelihood - self.log_design

    def absorb(self, problem: Problem, tolerance: float, relevance: Tensor) -> tuple["Bank", Increment]:
        """Filter one more step, most accurately at the nodes of high `relevance` (n,)."""
        states, found = self.states.advance(problem, problem.data[self.t], Accuracy(tolerance, relevance))
        bank = replace(
            self,
            states=states,
            log_likelihood=self.log_likelihood + found.log_likelihood,
            errors=self.errors + found.error,
            missed=self.missed + found.missed,
            latest=torch.stack([found.chi_squared, found.error]).double(),
            size=(found.rank, found.basis_size),
        )
        return bank, found

    def quality(self) -> Tensor:
        """The latest step's ESS and Hellinger distance, averaged over the posterior."""
        chi_squared, squared = self.latest @ self.log_weights.softmax(0)
        return torch.stack([1 / (1 + chi_squared), (squared / 2).sqrt()])
