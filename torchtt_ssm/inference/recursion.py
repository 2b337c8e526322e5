"""What every recursion offers and reports."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ..transport.points import Uniforms
from .states.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """What one step found, from y_1..y_t alone. Moments are in natural units.

    Attributes:
        t: The step.
        log_evidence: log p(y_1..y_t).
        log_score: log p(y_t | y_1..y_{t-1}).
        parameter_mean: One entry for each parameter name, as has `parameter_sd`.
        state_mean: One entry for each coordinate of x_t, as has `state_sd`.
        pit: The predictive CDF at each cell of y_t; NaN where it is missing or the law has no CDF.
        ess: The effective sample size of the train as a proposal for this step's target, as a fraction.
        hellinger: The estimated Hellinger distance between the two.
        rank: The train's largest rank.
        basis_size: Its largest basis.
        replayed: The number of earlier steps that this one computed again.
        settled: False if the measured error was too large for these figures to be trusted.
        invalid: The share of the prediction at which the model's density was NaN or +inf, and taken as zero.
        particle_ess: The ESS of the accompanying particle filter, as a fraction; NaN without one.
        particle_log_evidence: Its estimate of the log evidence.
        seconds: The wall time of the step.
    """

    t: int
    log_evidence: float
    log_score: float
    parameter_mean: list[float]
    parameter_sd: list[float]
    state_mean: list[float]
    state_sd: list[float]
    pit: list[float]
    ess: float
    hellinger: float
    rank: int
    basis_size: int
    replayed: int = 0
    settled: bool = True
    invalid: float = 0.0
    particle_ess: float = math.nan
    particle_log_evidence: float = math.nan
    seconds: float = 0.0


StateSampler = Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]
"""(t, given states (N, m), uniforms (N, m)) to drawn states (N, m) and their log-density (N,) in float64."""


class Recursion(Protocol):
    """The immutable state after `t` steps. Points are unconstrained: z (N, d) and x (N, m).

    Callers provide the model's context, `no_grad` and the seed.
    """

    @property
    def t(self) -> int: ...

    @property
    def log_evidence(self) -> float: ...

    def advance(self, problem: Problem) -> tuple["Recursion", Diagnostics]:
        """Absorb step t + 1."""

    def refine(self, problem: Problem) -> "Recursion | None":
        """A more accurate state at the same step, or None if the budget or the settings allow none."""

    def doubts(self, problem: Problem) -> list[str]:
        """Reasons to distrust the state that path weights cannot reveal, each with its remedy."""

    def log_density(self, problem: Problem, z: Tensor, x: Tensor | None) -> Tensor:
        """The log-density (N,) of z, or of (z, x_t), given y_1..y_t."""

    def sample(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor, Tensor]:
        """Draws of z and x_t, and their log-density (N,) in float64."""

    def backward(self, problem: Problem, z: Tensor) -> StateSampler:
        """The sampler of x_{s-1} given z and x_s, for any s up to t."""

    def forward(self, problem: Problem, z: Tensor) -> StateSampler:
        """The sampler of x_t given z and x_{t-1}, for the latest step alone."""
