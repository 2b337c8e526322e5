"""The scalar filter's state."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from .....models.datum import Datum
from .....transport.points import Uniforms
from ...problem import Problem
from ...protocol import Accuracy, Increment, Moments, Trajectories, Unsuited
from . import mild, step, targets
from .belief import Belief
from .curve import Curve
from .effort import Effort
from .history import History, TooLarge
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

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> "ScalarFilter":
        kinds = (*problem.model.kinds(0), *problem.model.kinds(1))
        if problem.model.exact or "discrete" in kinds or "noisy" not in kinds:
            raise Unsuited("the state or the observation has no density")
        return cls(theta)

    def restart(self, problem: Problem, theta: Tensor) -> "ScalarFilter":
        return ScalarFilter(theta, effort=self.effort)

    def _belief(self, problem: Problem, datum: Datum) -> Belief:
        return self.belief or targets.begin(Rows(problem.model, self.theta, datum), self.effort, problem.settings)

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["ScalarFilter", Increment]:
        rows = Rows(problem.model, self.theta, datum)
        belief, effort, found = step.advance(
            self._belief(problem, datum), rows, self.effort, accuracy, problem.settings
        )
        return ScalarFilter(self.theta, self.t + 1, effort, belief), found

    def moments(self, problem: Problem) -> Moments:
        assert self.belief is not None

        def of(curve: Curve, rows: Tensor | slice) -> Tensor:
            return torch.stack(curve.moments(problem.model.natural(curve.knots[..., None], self.t)[..., 0]))

        return Moments(*self.belief.map(of)[..., None])

    def sample(self, problem: Problem, rows: Tensor, uniforms: Uniforms) -> Tensor:
        assert self.belief is not None
        uniform = uniforms.take(1)[:, 0]
        x = mild.sample_rows(self.belief.even, rows, uniform)
        if self.belief.graded is not None:
            held, places = self.belief.places(rows)
            x[held] = self.belief.graded.select(places).sample(uniform[held], 1)[0]
        return problem.model.natural(x[:, None].to(problem.model.dtype), self.t)

    def log_prob(self, problem: Problem, x: Tensor) -> Tensor:
        assert self.belief is not None
        box = problem.model.states(self.t)
        free = box.unconstrain(x).double()
        value = self.belief.map(lambda curve, rows: curve(free[rows].T)[0] - curve.log_total) - box.constrain(free)[1]
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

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
        count, each = len(theta), tolerance / len(data)

        def filtered(rows: Tensor) -> History:
            state = self.restart(problem, theta[rows])
            accuracy = Accuracy(each, torch.full_like(rows, 1 / len(rows), dtype=torch.float64))
            state = replace(state, belief=state._belief(problem, data[0].select(rows)))
            history = History(problem.settings.memory_mb * 2**20, len(data))
            for datum in data:
                assert state.belief is not None
                history.add(state.belief)
                state = state.advance(problem, datum.select(rows), accuracy)[0]
            assert state.belief is not None
            history.add(state.belief)
            return history

        def drawn(rows: Tensor, beliefs: Callable[[int], Belief]) -> Trajectories:
            if repeats == 1 and len(rows) == count:
                return sample_backwards(problem.model, data, theta, beliefs, each, lambda: uniforms.take(2).T)
            local = torch.arange(len(rows) * repeats, device=rows.device)
            numbers, local = rows[0] * repeats + local, local // repeats
            return sample_backwards(
                problem.model,
                [datum.select(rows[local]) for datum in data],
                theta[rows[local]],
                lambda t: beliefs(t).select(local),
                each,
                lambda: uniforms.take(2).T[:, numbers],
            )

        everyone = torch.arange(count, device=theta.device)
        design = None if coordinates is None or not data[0].shared else Design.of(coordinates, len(data))
        if design is not None:
            with suppress(TooLarge):
                if (beliefs := design.spread(filtered(design.anchors), tolerance)) is not None:
                    return drawn(everyone, beliefs)
        parts, done, size = [], 0, count
        while done < count:
            rows = everyone[done : done + size]
            try:
                parts.append(drawn(rows, filtered(rows).__getitem__))
                done += size
            except TooLarge as excess:
                size = max(int(len(rows) / excess.factor), 1)
        return Trajectories(*(torch.cat(part) if len(parts) > 1 else part[0] for part in zip(*parts, strict=True)))
