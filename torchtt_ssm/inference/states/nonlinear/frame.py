"""The Gaussian frame alone, as a state filter for steps that are not linear Gaussian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ....models.bound import finite
from ....models.datum import Datum
from ....transport.points import Uniforms, seeded
from ..problem import Problem
from ..protocol import Accuracy, Increment, Moments, Trajectories, Unsuited
from .algebra import Gaussian, paired_points
from .lines import can_guide
from .paths import sample_lines
from .prediction import Form
from .rows import Rows
from .step import frame_step

MOMENT_PAIRS = 64  # for a state that has bounds


@dataclass(frozen=True, eq=False)
class FrameFilter:
    """Implements `StateFilter` with one Gaussian for each row, in unconstrained coordinates and in float64."""

    name: ClassVar[str] = "gaussian"

    theta: Tensor  # (n, D), in natural units
    mean: Tensor  # (n, m)
    root: Tensor  # (n, m, m)
    width: int  # of the last transition's noise
    linear: bool  # whether that transition was linear Gaussian
    start_error: Tensor  # (n,) of the Gaussian for x_0, which the first step reports
    t: int = 0

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> "FrameFilter":
        model = problem.model
        if not can_guide(model):
            raise Unsuited("the state has discrete coordinates")
        if model.exact:
            raise Unsuited("the observation has no noise")
        with seeded(model.device, problem.seed, "frame", 0):
            step = frame_step(Rows(model, theta), None, Form(0), theta.new_zeros(len(theta), dtype=torch.float64))
        return cls(theta, *step.filtered, *Form.of(model), step.increment.error)

    def restart(self, problem: Problem, theta: Tensor) -> "FrameFilter":
        return self.start(problem, theta)

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["FrameFilter", Increment]:
        rows, relevance = Rows(problem.model, self.theta, datum), accuracy.relevance.double()
        with seeded(problem.model.device, problem.seed, "frame", self.t + 1):
            step = frame_step(
                rows, Gaussian(self.mean, self.root), Form(self.width, self.linear), relevance, accuracy.pit
            )
        error = (step.increment.error + self.start_error).clamp_max(1)
        state = FrameFilter(self.theta, *step.filtered, *step.prediction.form, torch.zeros_like(error), self.t + 1)
        return state, step.increment._replace(error=error)

    def moments(self, problem: Problem) -> Moments:
        model = problem.model
        if model.states(self.t).free:
            return Moments(self.mean, self.root.square().sum(2))
        # Bounds act on each coordinate alone, so its own normal law is enough.
        z = paired_points(MOMENT_PAIRS, 1, model.device)
        x = model.natural((self.mean[:, None] + z * self.root.norm(dim=2)[:, None]).to(model.dtype), self.t).double()
        return Moments(x.mean(1), x.var(1, correction=0))

    def sample(self, problem: Problem, rows: Tensor, uniforms: Uniforms) -> Tensor:
        z = torch.special.ndtri(uniforms.take(problem.model.state_dim))[:, None]
        x = Gaussian(self.mean[rows], self.root[rows]).at(z)[:, 0]
        return problem.model.natural(x.to(problem.model.dtype), self.t)

    def log_prob(self, problem: Problem, x: Tensor) -> Tensor:
        if not problem.model.has_density:
            raise ValueError("the state has coordinates without noise, so it need have no density; use its draws")
        box = problem.model.states(self.t)
        free = box.unconstrain(x)
        z = torch.linalg.solve_ex(self.root, (free.double() - self.mean)[..., None])[0]
        volume = torch.linalg.slogdet(self.root)[1] + x.shape[1] * math.log(2 * math.pi) / 2
        return finite(-z.square().sum((1, 2)) / 2 - volume - box.constrain(free)[1])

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
