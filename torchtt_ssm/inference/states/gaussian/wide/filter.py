"""The Gaussian frame alone, as a state filter for steps that are not linear Gaussian."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .....models.calling.bound import finite
from .....models.datum import Datum
from .....numerics.points import Uniforms, seeded
from ...particles.paths import sample_lines
from ...problem import Problem
from ...protocol import Accuracy, Increment, Moments, Trajectories, Unsuited
from ...vector import Rows
from ..algebra import Gaussian, paired_points
from .chain import is_continuous
from .prediction import Form
from .step import FrameStep, frame_step

MOMENT_PAIRS = 64  # for a state that has bounds
JITTER = 3e-4  # carried error that the rounding of a singular covariance alone can add up to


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
    carried: Tensor  # (n,) the part of all earlier errors that the state has not forgotten
    t: int = 0

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> "FrameFilter":
        model = problem.model
        if not is_continuous(model):
            raise Unsuited(model.needs_particles or "the state has discrete coordinates")
        if model.exact:
            raise Unsuited("the observation has no noise")
        if model.vast:
            raise Unsuited(f"a state of {model.state_dim} coordinates is too wide for a Gaussian")
        with seeded(model.device, problem.seed, "frame", 0):
            step = frame_step(Rows(model, theta), None, Form(0), theta.new_zeros(len(theta), dtype=torch.float64))
        return cls(theta, *step.filtered, *Form.of(model), step.increment.error, 0 * step.increment.error)

    def restart(self, problem: Problem, theta: Tensor) -> "FrameFilter":
        return self.start(problem, theta)

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["FrameFilter", Increment]:
        rows, relevance = Rows(problem.model, self.theta, datum), accuracy.relevance.double()
        with seeded(problem.model.device, problem.seed, "frame", self.t + 1):
            step = frame_step(
                rows, Gaussian(self.mean, self.root), Form(self.width, self.linear), relevance, accuracy.online
            )
        kept, magnified = _inheritance(step)
        inherited = (self.carried - (0.0 if problem.model.has_density else JITTER)).clamp_min(0)
        error = (step.increment.error + self.start_error + magnified * inherited).nan_to_num(1.0).clamp_max(1)
        carried = (kept * self.carried + error).clamp_max(1)
        state = FrameFilter(self.theta, *step.filtered, *step.prediction.form, 0 * error, carried, self.t + 1)
        return state, step.increment._replace(error=error, carried=carried)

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


def _inheritance(step: FrameStep) -> tuple[Tensor, Tensor]:
    """The share of the last law's squared error that this step keeps, and the multiple of it that a surprise adds.

    What a Gaussian with the right moments lacks first is the third Hermite term. A step shrinks that by the cube of
    its correlation, and an observation that moves x_{t-1} by d sds weighs it by He_3(d) / sqrt(6).
    """
    mean, root = step.prediction.law
    columns = torch.cat([step.prediction.slope, (step.filtered.mean - mean)[..., None]], 2)
    links, shift = torch.linalg.solve_triangular(root, columns, upper=False).tensor_split([-1], 2)
    correlation = (links.mT @ links).square().sum((1, 2)).sqrt().nan_to_num(1.0).clamp_max(1)  # squared, and a bound
    moved = (links.mT @ shift).square().sum((1, 2)).nan_to_num(0.0).clamp_max(1e4)
    return correlation**3, moved * (moved - 3).clamp_min(0).square() / 6
