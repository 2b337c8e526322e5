"""Weighted points at each row: the state filter for whatever no other takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ....models.bound import finite
from ....models.contract import ModelError
from ....models.datum import Datum
from ....transport.points import Uniforms, seeded
from ..problem import Problem
from ..protocol import Accuracy, Increment, Moments, Trajectories
from .algebra import Gaussian, jittered_root, weighted_moments
from .guides import Proposal, guides
from .lines import can_guide
from .particles import advance, ancestors, normalised, pick, variance
from .paths import sample_lines
from .prediction import Form
from .rows import Rows
from .step import frame_step

FEWEST = 256  # points of a row; with fewer, a rare large step of the state is lost
WORK = 2**16  # numbers that a usual step computes for each unit of `budget`
SHARING_ROWS = 128  # more rows get more work, since a noisier likelihood would undo what they bring
MANY_ROWS_SHARE = 0.25  # of the work. The nodes of a posterior average each other's noise, and are replayed often
HARD = 4  # times the usual points, at most
PILOT = 64  # points of a row, from which the step's variance is measured
FEW_SURVIVE = 8  # the pilot's variance of a single weight above which the frame is asked for a proposal


@dataclass(frozen=True, eq=False)
class PointsFilter:
    """Implements `StateFilter` with a particle filter at each row, whose likelihood is unbiased.

    A pilot, which is then thrown away, sets each step's number of points and whether the frame guides them.
    """

    name: ClassVar[str] = "points"

    theta: Tensor  # (n, D), in natural units
    x: Tensor  # (n, K, m), in natural units
    weights: Tensor  # (n, K) in float64, summing to one
    t: int = 0

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> "PointsFilter":
        model = problem.model
        if model.exact:
            raise ModelError(
                "observation() has no noise, which needs it to be linear in states that are linear and Gaussian. "
                "Add noise to it: return a law such as Normal(value, scale)"
            )
        count = _fitting(problem, len(theta), _usual(problem, len(theta)))
        with seeded(model.device, problem.seed, "points", 0):
            moved = advance(Rows(model, theta), theta.new_empty(len(theta), count, 0), None)
        return cls(theta, moved.x.nan_to_num(0.0), normalised(finite(moved.log_weights)))

    def restart(self, problem: Problem, theta: Tensor) -> "PointsFilter":
        return self.start(problem, theta)

    def _parents(self, count: int) -> Tensor:
        return pick(self.x, ancestors(self.weights, count))

    def _guide(self, rows: Rows, relevance: Tensor) -> Proposal | None:
        x = rows.model.states(self.t).unconstrain(self.x.flatten(0, 1)).view_as(self.x).double()
        mean, covariance = weighted_moments(x.nan_to_num(0.0, 0.0, 0.0), self.weights)
        previous = Gaussian(mean, jittered_root(covariance, mean, rows.model.dtype))
        return guides([frame_step(rows, previous, Form.of(rows.model), relevance)])[0].proposal

    def _plan(self, problem: Problem, rows: Rows, accuracy: Accuracy) -> tuple[Proposal | None, int]:
        relevance, parents = accuracy.relevance.double(), self._parents(PILOT)

        def scatter(guide: Proposal | None) -> float:
            return PILOT * float(relevance @ variance(normalised(finite(advance(rows, parents, guide).log_weights))))

        guide, found, usual = None, scatter(None), _usual(problem, len(parents))
        if found > FEW_SURVIVE and can_guide(rows.model):
            proposed = self._guide(rows, relevance)
            if (guided := scatter(proposed)) < found:
                guide, found = proposed, guided
        # Where the budget binds, a sum of v / K is least at K in proportion to the root of v. The points also carry
        # the past, so they thin out slowly after a hard step.
        wanted = min(found / (4 * accuracy.tolerance + 1e-300), usual * min(math.sqrt(found), HARD))
        return guide, _fitting(problem, len(parents), max(wanted, 0.7 * self.x.shape[1]))

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["PointsFilter", Increment]:
        rows = Rows(problem.model, self.theta, datum)
        with seeded(problem.model.device, problem.seed, "points", self.t + 1):
            guide, count = (None, self.x.shape[1]) if datum.empty else self._plan(problem, rows, accuracy)
            x, log_weights, log_ratio = advance(rows, self._parents(count), guide)
        predictive, undefined, log_weights = normalised(log_ratio), log_weights.isnan(), finite(log_weights)
        log_likelihood, weights = log_weights.logsumexp(1) - math.log(count), normalised(log_weights)
        error = torch.where(log_likelihood.isfinite(), variance(weights) / 4, 1.0)
        pit = rows.pit(x, predictive) if accuracy.pit and not datum.empty else None
        found = Increment(log_likelihood, error, torch.zeros_like(error), (predictive * undefined).sum(1), pit)
        return PointsFilter(self.theta, x.nan_to_num(0.0, 0.0, 0.0), weights, self.t + 1), found

    def moments(self, problem: Problem) -> Moments:
        model, x, weights = problem.model, self.x.double(), self.weights[:, None]
        mean = weights @ x
        probabilities = (weights @ model.indicators(self.x))[:, 0] if model.probability_names else None
        return Moments(mean[:, 0], (weights @ (x - mean).square_().clamp_max_(1e300))[:, 0], probabilities)

    def sample(self, problem: Problem, rows: Tensor, uniforms: Uniforms) -> Tensor:
        count = self.x.shape[1]
        found = torch.searchsorted(self.weights.flatten().cumsum(0), rows + uniforms.take(1)[:, 0])
        return self.x.flatten(0, 1)[found.clamp(rows * count, rows * count + count - 1)]

    def log_prob(self, problem: Problem, x: Tensor) -> Tensor:
        raise ValueError("the state is filtered by weighted points, which have no density; use its draws")

    def paths(
        self,
        problem: Problem,
        data: Sequence[Datum],
        theta: Tensor,
        repeats: int,
        tolerance: float,
        uniforms: Uniforms,
        coordinates: Tensor | None = None,
    ) -> Trajectories:
        return sample_lines(problem, data, theta, repeats, tolerance, uniforms)


def _cost(problem: Problem) -> int:
    return problem.model.state_dim + problem.model.observation_dim + 8


def _usual(problem: Problem, rows: int) -> float:
    """The points of a row at a step whose weights have a relative variance of one."""
    work = WORK * min(max(problem.settings.budget, 1), 1000) * (MANY_ROWS_SHARE if rows >= SHARING_ROWS else 1)
    return work / (_cost(problem) * min(max(rows, 8), SHARING_ROWS))


def _fitting(problem: Problem, rows: int, wanted: float) -> int:
    return max(math.ceil(min(wanted, problem.rows(2 * _cost(problem)) / rows)), FEWEST)
