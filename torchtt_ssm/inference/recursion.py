"""What every recursion offers and reports."""

import math
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from ..numerics.points import Uniforms
from .states.problem import Problem

PREDICTED = ("predicted_mean", "predicted_sd", "predicted_low", "predicted_high")  # fields of `Diagnostics`


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """What one step found, from y_1..y_t alone. Moments are in natural units.

    Attributes:
        t: The step.
        log_evidence: log p(y_1..y_t).
        log_score: log p(y_t | y_1..y_{t-1}).
        parameter_mean: One entry for each parameter name, as has `parameter_sd`.
        state_mean: One entry for each coordinate of x_t, as has `state_sd`.
        pit: The predictive CDF at each cell of y_t; NaN where it is missing. For counts it is randomised.
        ess: The effective sample size of the filter's density as a proposal for this step's target, as a fraction.
        hellinger: The measured Hellinger distance between the two.
        rank: The train's largest rank; None if the step's filter holds no train.
        basis_size: Its largest basis, or None likewise.
        replayed: The number of earlier steps that this one computed again.
        settled: False if the measured error was too large for these figures to be trusted.
        invalid: The share of the prediction at which the model's density was NaN or +inf, and taken as zero.
        particle_ess: The ESS of the accompanying particle filter, as a fraction; NaN without one.
        particle_log_evidence: Its estimate of the log evidence.
        seconds: The wall time of the step.
        filter: The name of the step's state filter, such as kalman or train; joint in the paper's method.
        error: How far off these figures may be: one standard error of the evidence in nats, of a mean in sds, or of
            an sd relative to itself, whichever is largest.
        parameter_ess: The ESS of the parameters' weights, as a fraction of the nodes.
        parameter_hellinger: The Hellinger distance between their posterior and the law that the nodes came from.
        parameter_low: The 5% quantile of each parameter; `parameter_high` is the 95% one.
        state_low: The same for x_t, as is `state_high`.
        state_probabilities: Of each value of each discrete coordinate of x_t.
        predicted_mean: Of each cell of y_t given y_1..y_{t-1}, as is `predicted_sd`. NaN where there is no such moment.
        predicted_low: The 5% quantile of that law; `predicted_high` is the 95% one.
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
    rank: int | None = None
    basis_size: int | None = None
    replayed: int = 0
    settled: bool = True
    invalid: float = 0.0
    particle_ess: float = math.nan
    particle_log_evidence: float = math.nan
    seconds: float = 0.0
    filter: str = ""
    error: float = math.nan
    parameter_ess: float = math.nan
    parameter_hellinger: float = math.nan
    parameter_low: list[float] = field(default_factory=list)
    parameter_high: list[float] = field(default_factory=list)
    state_low: list[float] = field(default_factory=list)
    state_high: list[float] = field(default_factory=list)
    state_probabilities: list[float] = field(default_factory=list)
    predicted_mean: list[float] = field(default_factory=list)
    predicted_sd: list[float] = field(default_factory=list)
    predicted_low: list[float] = field(default_factory=list)
    predicted_high: list[float] = field(default_factory=list)


class Recursion(Protocol):
    """The immutable state after `t` steps. theta (N, D) and states (N, m) are in natural units.

    Callers provide the model's context, `no_grad` and the seed.
    """

    @property
    def t(self) -> int: ...

    @property
    def log_evidence(self) -> float: ...

    @property
    def roughness(self) -> float:
        """By about how many nats `log_evidence` may be off, if the filter's error cannot be lowered; else zero."""

    def advance(self, problem: Problem) -> tuple["Recursion", Diagnostics]:
        """Absorb step t + 1."""

    def glance(self, problem: Problem) -> tuple["Recursion", float, list[float]]:
        """The same without any replay, for that step's log score and PIT alone."""

    def concluded(self, problem: Problem) -> "Recursion":
        """With the work done that was put off while more steps might follow; itself if there is none."""

    def refine(self, problem: Problem, ess: float = 0.0) -> "Recursion | None":
        """A more accurate state at the same step, whose paths had `ess`. None if no affordable one would pay."""

    def doubts(self, problem: Problem) -> list[str]:
        """Reasons to distrust the state that path weights cannot reveal, each with its remedy."""

    def log_density(self, problem: Problem, z: Tensor, x: Tensor | None) -> Tensor:
        """The log-density (N,) of the unconstrained parameters z, or of (z, x_t), given y_1..y_t."""

    def parameters(self, problem: Problem, uniforms: Uniforms) -> Tensor:
        """Draws of theta from its train."""

    def filtering(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor]:
        """The same draws of theta, and of x_t given each."""

    def ensemble(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor]:
        """Draws of theta and x_t that cost no pass over the series. Values of theta may repeat."""

    def trajectories(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor, Tensor]:
        """Draws of theta and of x_0..x_t (N, t + 1, m), and their log-density (N,) in float64."""
