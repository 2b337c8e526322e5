"""What every recursion takes, offers and reports."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ..models import laws
from ..models.base import Parameters, Step
from ..models.bound import BoundModel
from ..transport.points import Uniforms
from .settings import Settings

GRACE_STEPS = 15


class InferenceError(RuntimeError):
    """A step could not be absorbed. The learner is left as it was before that step."""


def impossible(t: int) -> InferenceError:
    return InferenceError(
        f"step {t}: the model gives this observation zero or undefined density wherever the posterior has mass. "
        "Check the value, the model and any fixed basis, or pass NaN to skip it"
    )


@dataclass(frozen=True, eq=False)
class Datum:
    """One row of the series."""

    step: Step
    y: Tensor  # (n,), NaN where missing
    present: Tensor | None  # (n,) bool; None when every cell is
    empty: bool

    def log_likelihood(self, model: BoundModel, x: Tensor, p: Parameters) -> Tensor:
        """log g(y_t | x_t, theta), (N,), for unconstrained states (N, m)."""
        if self.empty:
            return x.new_zeros(len(x))
        return laws.score(model.observation(x, p, self.step), self.y.expand(len(x), -1), self.present)

    def pit(self, law: Any, weights: Tensor) -> Tensor:
        """The predictive CDF (n,) at y_t, from its law at N weighted draws; NaN where there is none."""
        cdf = None if law is None else laws.marginal_cdf(law, self.y.expand(len(weights), -1))
        return self.y * math.nan if cdf is None else weights @ cdf.nan_to_num(0.5) + 0 * self.y


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, settings and data. `data[t - 1]` is step t; a state at step t reads no further."""

    model: BoundModel
    settings: Settings
    data: Sequence[Datum]
    seed: int
    on_replay: Callable[[int, int], None] = lambda done, total: None

    def affords(self, spent: int, t: int) -> bool:
        """Whether a replay of steps 1..t fits in the budget, after `spent` replayed steps."""
        return spent + t <= self.settings.budget * (t + GRACE_STEPS * min(self.settings.budget / 10, 1))

    def rows(self, width: int) -> int:
        """How many rows of `width` numbers fit in the memory budget."""
        return max(self.settings.memory_mb * 2**20 // (8 * width), 1)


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
