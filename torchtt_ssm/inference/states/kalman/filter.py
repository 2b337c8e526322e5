"""The exact filter of a linear Gaussian model, whose structure it finds by calling the model."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ....models.calling.bound import BoundModel, finite
from ....models.calling.reading import StepUse
from ....models.contract import ModelError
from ....models.datum import Datum
from ....numerics.points import Uniforms
from ..problem import Problem
from ..protocol import Accuracy, Increment, Moments, Trajectories, Unsuited
from ..rows import Rows
from . import roots, smoother, steps
from .affine import SLACK, Affine, Checked, Probes
from .calls import Call
from .smoother import Anchor, Move

MOST_GAPS = 12  # pairs of a method and a gap that are remembered. Months have four gaps


def _has_offset(checked: Checked, centre: Tensor) -> bool:
    """Whether the offset that was read at another step gives this step's mean too."""
    affine = checked.affine
    size = affine.size(centre.abs()[None])[0] + affine.offset.abs()
    gap = (affine.matrix(centre[None])[0] + affine.offset - checked.mean).abs()
    return bool((gap <= SLACK[torch.float64] * size).all())


@contextmanager
def _only_choice(model: BoundModel) -> Iterator[None]:
    """No other filter takes an exact observation of continuous states."""
    try:
        yield
    except Unsuited as reason:
        if not model.exact or any(model.categories):
            raise
        raise ModelError(
            f"observation() has no noise, which needs it to be linear in Gaussian states, but {reason}. "
            "Add noise: return a law such as Normal(value, scale)"
        ) from None


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """Implements `StateFilter`. Its figures are differentiable in theta and in the module's weights.

    Attributes:
        mean: (m, n) of x_t given theta and y_1..y_t, in float64 whatever the model's dtype.
        root: (q, m, n), as in `roots`.
        log_likelihood: (n,) log p(y_1..y_t | theta).
        transition: The matrices that last held, as is `observation`.
        floor: See `steps.Corrected`.
        timeless: Pairs of a method and a gap. At every step with that gap, the method has these matrices and offsets.
        checked: The steps that earlier passes have checked, at rows nearby. A replay of them skips those pairs.
    """

    name: ClassVar[str] = "kalman"

    rows: Rows
    t: int
    mean: Tensor
    root: Tensor
    log_likelihood: Tensor
    transition: Affine | None = None
    observation: Affine | None = None
    floor: Tensor | None = None
    timeless: tuple[tuple[str, float | None], ...] = ()
    checked: int = 0

    @cached_property
    def variance(self) -> Tensor:
        return roots.variance(self.root)

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> "KalmanFilter":
        return cls._start(problem.model, theta, [])

    @classmethod
    def _start(cls, model: BoundModel, theta: Tensor, record: list[Move]) -> "KalmanFilter":
        if model.needs_particles:
            raise Unsuited(model.needs_particles)
        if any(model.categories):
            raise Unsuited("the state has a discrete coordinate")
        rows, nothing = Rows(theta), theta.new_zeros(1, len(theta), dtype=torch.float64)
        probes, call = Probes(0, nothing, nothing, nothing == 0, theta), Call(model, "initial", rows, None)
        with _only_choice(model):
            first = probes.check(call, model.state_dim, None)
            call.require_linear(first, probes, torch.ones_like(nothing[0]))
        record.append(Move(first.affine.columns, first.affine.scale, None, ()))
        total = nothing[0] if first.broken is None else nothing[0].masked_fill(first.broken, -math.inf)
        return cls(rows, 0, first.mean, first.affine.noise, total)

    def restart(self, problem: Problem, theta: Tensor) -> "KalmanFilter":
        return self._again(problem.model, theta, [])

    def _again(self, model: BoundModel, theta: Tensor, record: list[Move]) -> "KalmanFilter":
        return replace(self._start(model, theta, record), checked=max(self.t, self.checked))

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["KalmanFilter", Increment]:
        with _only_choice(problem.model):
            return self._advance(problem.model, datum, accuracy, None)

    def through(self, problem: Problem, data: Sequence[Datum], record: list[Move] | None = None) -> "KalmanFilter":
        """Absorb the steps of `data` after the first `t`, with every row relevant."""
        state, accuracy = self, Accuracy(0.0, torch.full_like(self.log_likelihood, 1 / len(self.log_likelihood)))
        with _only_choice(problem.model):
            for datum in data[self.t :]:
                state = state._advance(problem.model, datum, accuracy, record)[0]
        return state

    def _advance(
        self, model: BoundModel, datum: Datum, accuracy: Accuracy, record: list[Move] | None
    ) -> tuple["KalmanFilter", Increment]:
        alive, zero = self.log_likelihood > -math.inf, torch.zeros_like(self.log_likelihood)
        found, timeless = Increment(zero, zero, zero, zero), self.timeless
        trusted = timeless if self.t < self.checked else ()
        # A model may read the gap, as to tell replicates apart, and find that there are no covariates. The rows of a
        # panel differ in their gaps, so there it must read nothing.
        gap = datum.step.dt if datum.shared else None
        given: dict[str, Any] = {} if gap is None else {"dt": gap}
        given |= {"covariates": None} if datum.step.covariates is None else {}

        def law(
            method: str, centre: Tensor, spread: Callable[[], Tensor], present: Tensor | None, cells: int
        ) -> Checked:
            nonlocal found, alive, timeless
            known = getattr(self, method)
            if (method, gap) in trusted:
                return Checked(known, known.matrix(centre[None])[0].add_(known.offset))
            probes = Probes(self.t, centre, spread(), alive if present is None else alive & present, self.rows.theta)
            checked = probes.check(call := Call(model, method, self.rows, datum, use=StepUse(**given)), cells, known)
            wrong = call.require_linear(checked, probes, accuracy.relevance)
            kept = checked.affine is known
            timeless = tuple(pair for pair in timeless[-MOST_GAPS:] if pair[0] != method or (kept and pair[1] != gap))
            if wrong is not None and checked.broken is not None:
                undefined, alive = checked.broken & checked.mean.isnan().any(0), alive & ~checked.broken
                found = found._replace(error=found.error.maximum(wrong), invalid=found.invalid.maximum(undefined))
            elif call.timeless and not checked.mean.requires_grad:
                proven = not kept or (method, gap) in self.timeless or gap is None
                if proven or (self.t < self.checked and _has_offset(checked, centre)):
                    timeless += ((method, gap),)
            return checked

        def before() -> Tensor:
            return self.variance.detach().sqrt()

        def after() -> Tensor:
            return moved.affine.size(before()[None])[0] + moved.affine.sd

        moved = law("transition", self.mean, before, None, model.state_dim)
        mean, root, anchor = moved.mean, moved.affine.matrix(self.root, moved.affine.noise), None
        if len(root) > steps.most_latents(model.state_dim):
            root, directions = roots.triangular(root, record is not None)
            anchor = None if directions is None else Anchor(mean, root.clone(), directions)
        change, observation, floor = zero, self.observation, self.floor
        cells: list[roots.Cell] = []
        if not datum.empty:
            y, present = steps.columns_of(datum)
            seen = law("observation", mean, after, present, len(y))
            found = found._replace(pit=steps.pit(seen, root, y)) if accuracy.online else found
            fresh = moved.affine.noise
            mean, root, change, cells, floor = steps.correct(seen, mean, root, y, present, model.dtype, floor, fresh)
            observation = seen.affine
        if record is not None:
            record.append(Move(moved.affine.columns, moved.affine.scale, anchor, cells))
        change = finite(torch.where(alive, change, -math.inf))
        known = moved.affine, observation, floor, timeless, self.checked
        state = KalmanFilter(self.rows, self.t + 1, mean, root, self.log_likelihood + change, *known)
        return state, found._replace(log_likelihood=change)

    def moments(self, problem: Problem) -> Moments:
        return Moments(self.mean.T, self.variance.T)

    def sample(self, problem: Problem, rows: Tensor, uniforms: Uniforms) -> Tensor:
        z, (latents, dim, _) = torch.special.ndtri(uniforms.take(len(self.root))).T, self.root.shape
        x, size = self.mean[:, rows], max(roots.CACHED // (dim * max(len(rows), 1)), 1)
        for low in range(0, latents, size):
            x += roots.combine(self.root[low : low + size, :, rows], z[low : low + size, None])
        return x.T.to(problem.model.dtype)

    def log_prob(self, problem: Problem, x: Tensor) -> Tensor:
        dim, count = self.mean.shape
        triangle = roots.triangular(torch.cat([self.root, self.root.new_zeros(dim, dim, count)]))[0]
        scale = triangle.diagonal().T.abs()
        flat = (scale <= steps.RESOLUTION * (self.mean.abs() + 100 * self.variance.sqrt())).any(0)
        if bool((flat | self.log_likelihood.isinf()).all() & flat.any()):
            raise ValueError(f"x_{self.t} has no density: the model or an exact observation fixes a part of it")
        return finite(roots.log_noise(roots.solve(triangle, x.T.double() - self.mean), scale).sum(0))

    def _recorded(
        self, problem: Problem, data: Sequence[Datum], theta: Tensor, stretch: int
    ) -> tuple["KalmanFilter", Iterator[Move]]:
        """The filter at the end of `data`, and its moves from the last back, recorded a `stretch` at a time."""
        first: list[Move] = []
        record: list[Move] = []
        kept = [self._again(problem.model, theta, first)]
        for end in range(stretch, len(data), stretch):
            kept.append(kept[-1].through(problem, data[:end]))

        def moves() -> Iterator[Move]:
            while record:
                yield record.pop()
                if kept and not record:
                    state = kept.pop()
                    state.through(problem, data[: state.t + stretch], record)
            yield from first

        return kept.pop().through(problem, data, record), moves()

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
        model, count = problem.model, len(theta)
        states, parts = theta.new_empty(len(data) + 1, count * repeats, model.state_dim), []
        size, stretch = smoother.plan(problem, count, len(data), repeats)
        for low in range(0, count, size):
            chunk, out = slice(low, low + size), states[:, low * repeats : (low + size) * repeats]
            own = [datum.select(chunk) for datum in data]
            last, moves = self._recorded(problem, own, theta[chunk], stretch)
            points = uniforms if size == count else Uniforms(out.shape[1], model.device, sobol=uniforms.sobol)
            log_joint = smoother.draw(model, own, theta[chunk], moves, len(last.root), points, out)
            parts.append(log_joint - last.log_likelihood.repeat_interleave(repeats))
        log_proposal = torch.cat(parts).nan_to_num(math.inf, math.inf, math.inf)  # a hopeless row's weight is zero
        return Trajectories(states.nan_to_num_(0.0, 0.0, 0.0).transpose(0, 1), log_proposal)
