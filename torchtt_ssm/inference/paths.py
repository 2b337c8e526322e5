"""Whole paths with importance weights: Algorithm 4 of Zhao and Cui."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..models.calling.bound import finite
from ..numerics import weights as importance
from ..numerics.points import Uniforms
from ..settings import Settings
from .recursion import Recursion
from .states.finite.grid.filter import GridFilter
from .states.ladder import likelihood_of
from .states.particles.loop import particle_work
from .states.problem import Problem

QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}  # that tables show
DEAR_STEPS = 60_000  # of all paths that each need a particle filter or a Gaussian filter of their own: 5 to 20 seconds
GRID_STEPS = 80_000  # the same for paths that each need a grid
DEAR_WORK = 128  # of a particle, as `particle_work` counts it; a model with several times as much gets fewer steps
FEWEST_DEAR = 600  # such paths; at an ESS of two thirds they place a mean to a twentieth of an sd


@dataclass(frozen=True, eq=False)
class Draws:
    """Weighted draws in natural units: `values` (N, ...), and `weights` (N,) that sum to one."""

    values: Tensor
    weights: Tensor

    def _average(self, values: Tensor) -> Tensor:
        counted = (self.weights > 0).view(-1, *[1] * (values.dim() - 1))
        return torch.tensordot(self.weights, torch.where(counted, values.double(), 0.0), 1)

    @property
    def mean(self) -> Tensor:
        return self._average(self.values)

    @property
    def sd(self) -> Tensor:
        return self._average((self.values - self.mean).square()).sqrt()

    def quantile(self, q: Any) -> Tensor:
        """Quantiles at one level or several; several add a leading axis."""
        levels = torch.as_tensor(q, dtype=self.weights.dtype, device=self.weights.device)
        if not bool(((levels >= 0) & (levels <= 1)).all()):
            raise ValueError(f"quantile levels must lie in [0, 1], got {q}")
        found = importance.quantiles(self.values, self.weights, levels.flatten())
        return found.view(*levels.shape, *self.values.shape[1:])


@dataclass(frozen=True, eq=False)
class Paths:
    """Draws of (theta, x_0..x_T) in natural units, not resampled.

    Attributes:
        theta: (N, D), in the order of the prior.
        states: (N, T + 1, m). A panel has those of its series one after another, along the second axis.
        log_proposal: (N,) the normalised log-density that each was drawn from. Particles have none for the states, so
            the model's joint density over their estimate of the likelihood takes its place.
        log_weights: (N,) the model's joint log-density less `log_proposal`.
        invalid: How many paths have weight zero because that density was NaN or +inf.
    """

    theta: Tensor
    states: Tensor
    log_proposal: Tensor
    log_weights: Tensor
    invalid: int = 0

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    @property
    def ess(self) -> float:
        """The effective sample size, as a fraction of the number of paths."""
        return float(importance.ess(self.log_weights))

    @property
    def log_evidence(self) -> float:
        """The log of the mean weight."""
        return float(importance.log_mean(self.log_weights))

    def parameters(self) -> Draws:
        return Draws(self.theta, self.weights)

    def smoothing(self, t: int | None = None) -> Draws:
        """x_t given the whole series, (N, m); without `t`, every step from 0, (N, T + 1, m)."""
        if t is not None and not 0 <= t < self.states.shape[1]:
            raise ValueError(f"t must be a step from 0 to {self.states.shape[1] - 1}, got {t}")
        return Draws(self.states if t is None else self.states[:, t], self.weights)

    @classmethod
    def join(cls, parts: "list[Paths]") -> "Paths":
        """In ordinary tensors, also for parts that were drawn in inference mode."""
        fields = (
            [getattr(part, name) for part in parts] for name in ("theta", "states", "log_proposal", "log_weights")
        )
        theta, states, log_proposal, log_weights = (
            own[0].contiguous() if len(own) == 1 and not own[0].is_inference() else torch.cat(own) for own in fields
        )
        return cls(theta, states, log_proposal, log_weights, sum(part.invalid for part in parts))


def default_count(problem: Problem, t: int, name: str) -> int:
    """`Problem.path_count`; but fewer by default on a long series, if each path costs the filter `name` much."""
    count = problem.path_count(t)
    steps = GRID_STEPS if name == GridFilter.name else DEAR_STEPS if likelihood_of(name).rough else None
    if steps is not None and problem.settings.samples == Settings.samples:
        steps //= max(particle_work(problem.model) // DEAR_WORK, 1)
        return min(count, max(steps // problem.length(t), FEWEST_DEAR))
    return count


def sample_paths(problem: Problem, state: Recursion, count: int, sobol: bool) -> Paths:
    if not problem.settings.keep_history:
        raise ValueError("there are no paths, as keep_history is off")
    model = problem.model  # the filters of a vast state split their rows themselves, and hold less than its paths
    rows = problem.rows(2 * problem.length(state.t) * model.state_dim) if model.vast else problem.filter_rows
    with problem.model.quietly():
        parts = [_sample(problem, state, min(rows, count - low), sobol) for low in range(0, count, rows)]
    return Paths.join(parts)


def _sample(problem: Problem, state: Recursion, count: int, sobol: bool) -> Paths:
    model, uniforms = problem.model, Uniforms(count, problem.model.device, sobol=sobol)
    theta, states, log_proposal = state.trajectories(problem, uniforms)
    log_weights = problem.log_joint(state.t, theta, states) + model.parameters.log_prior(theta) - log_proposal
    return Paths(theta, states, log_proposal, finite(log_weights), int((~(log_weights < torch.inf)).sum()))
