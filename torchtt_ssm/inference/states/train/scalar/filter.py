"""The scalar filter's state."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from .....models.bound import finite
from .....models.datum import Datum
from .....transport.points import Uniforms
from ...problem import Problem
from ...protocol import Accuracy, Increment, Moments, Trajectories, Unsuited
from ...relevance import lag, lost
from . import step, targets
from .belief import Belief
from .effort import GRADED_SHARE, PULLED, WATCHED_STEPS, Effort
from .frontier import Frontier
from .history import Block, History, TooLarge, in_blocks
from .nearby import Nearby
from .regression import Design
from .rows import Rows
from .smoothing import sample_backwards


@dataclass(frozen=True, eq=False)
class ScalarFilter:
    """Implements `StateFilter`."""

    name: ClassVar[str] = "train"

    theta: Tensor
    t: int = 0
    effort: Effort = field(default_factory=Effort)
    belief: Belief | None = None
    graded: float = 0.0  # the share of the rows that were on graded knots, summed over the steps
    frontier: Frontier | None = None
    watched: int = 0  # the step from which that is followed, as it is near each of the `pulls`
    worst: Tensor | None = None  # (n,) its largest error so far, which stays in the likelihood when the state recovers
    pulls: tuple[int, ...] = ()  # the steps, of this pass or an earlier one, that drew the state far into its tails
    framed: int = -WATCHED_STEPS  # the last step that took the frame alone

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> "ScalarFilter":
        kinds = (*problem.model.kinds(0), *problem.model.kinds(1))
        if problem.model.exact or "discrete" in kinds or "noisy" not in kinds:
            raise Unsuited("the state or the observation has no density")
        return cls(theta)

    def restart(self, problem: Problem, theta: Tensor) -> "ScalarFilter":
        return ScalarFilter(theta, effort=self.effort.anew(), watched=self.t - WATCHED_STEPS, pulls=self.pulls)

    def _belief(self, problem: Problem, datum: Datum) -> Belief:
        return self.belief or targets.begin(Rows(problem.model, self.theta, datum), self.effort, problem.settings)

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["ScalarFilter", Increment]:
        rows = Rows(problem.model, self.theta, datum)
        before = self._belief(problem, datum)
        calm = datum.shared and all(abs(self.t - pull) > WATCHED_STEPS for pull in self.pulls)
        belief, effort, found, _, framed = step.advance(before, rows, self.effort, accuracy, problem.settings, calm)
        graded = self.graded + (0 if belief.rows is None else len(belief.rows) / len(self.theta))
        after = replace(
            self, t=self.t + 1, effort=effort, belief=belief, graded=graded, framed=self.t if framed else self.framed
        )
        if not datum.shared or (calm and self.t < self.watched):
            return replace(after, frontier=None), found._replace(carried=self.worst)
        frontier = (self.frontier or Frontier.of(before)).advance(before, belief, rows)
        worst = frontier.error(belief) if self.worst is None else frontier.error(belief).maximum(self.worst)
        after, found = replace(after, frontier=frontier, worst=worst), found._replace(carried=worst)
        if not calm:
            return after, found
        crossed = frontier.crossed(belief)
        if not float((accuracy.relevance.log() + found.log_likelihood).softmax(0) @ crossed) > PULLED:
            return after, found
        if self.t - self.framed < WATCHED_STEPS:
            found = found._replace(error=found.error.maximum(crossed), outdated=torch.ones_like(crossed))
        return replace(after, pulls=(*self.pulls, self.t)), found

    def moments(self, problem: Problem) -> Moments:
        assert self.belief is not None
        mean, variance = self.belief.moments(lambda x: problem.model.natural(x[..., None], self.t)[..., 0])
        return Moments(mean[:, None], variance[:, None])

    def sample(self, problem: Problem, rows: Tensor, uniforms: Uniforms) -> Tensor:
        assert self.belief is not None
        x = self.belief.sample(rows, uniforms.take(1)[:, 0])
        return problem.model.natural(x[:, None].to(problem.model.dtype), self.t)

    def log_prob(self, problem: Problem, x: Tensor) -> Tensor:
        assert self.belief is not None
        box = problem.model.states(self.t)
        free = box.unconstrain(x).double()
        return finite(self.belief.log_density(free.T)[0] - box.constrain(free)[1])

    def _design(self, coordinates: Tensor, steps: int) -> Design | Nearby | None:
        return Nearby.of(coordinates) if self.graded > GRADED_SHARE * self.t else Design.of(coordinates, steps)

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
        model, each = problem.model, tolerance / len(data)

        def filtered(rows: Tensor) -> tuple[History, Tensor]:
            state, history = (
                self.restart(problem, theta[rows]),
                History(problem.settings.memory_mb * 2**20, len(data), len(rows)),
            )
            total = torch.zeros_like(rows, dtype=torch.float64)
            accuracy = Accuracy(each, total.softmax(0))
            state = replace(state, belief=state._belief(problem, data[0].select(rows)), watched=len(data))
            history.add(state._belief(problem, data[0]))
            for datum in data:
                state, found = state.advance(problem, datum.select(rows), accuracy)
                if datum.shared:  # so the rows' likelihoods compare
                    accuracy = Accuracy(each, lag(total.add_(found.log_likelihood)).softmax(0))
                history.add(state._belief(problem, datum))
            return history, lost(total)

        def drawn(block: Block) -> Trajectories:
            history, hopeless = filtered(block.rows)
            return sample_backwards(model, block, history.__getitem__, each, hopeless)

        whole = Block(data, theta, repeats, uniforms, torch.arange(len(theta), device=theta.device))
        if coordinates is not None and (design := self._design(coordinates, len(data))) is not None:
            with suppress(TooLarge):
                if (beliefs := design.spread(filtered(design.anchors)[0], tolerance)) is not None:
                    return sample_backwards(model, whole, beliefs, each)
        return in_blocks(whole, drawn)
