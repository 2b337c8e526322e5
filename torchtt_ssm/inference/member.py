"""One series of a panel, seen as if it had been fitted alone under the parameters that all series inform."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..numerics.points import Uniforms, seeded
from ..numerics.weights import systematic
from .estimate import Estimate
from .paths import Paths
from .recursion import PREDICTED, Diagnostics
from .states.ladder import Ladder
from .states.panel.blocks import pool_of
from .states.problem import Problem
from .states.protocol import Accuracy
from .verdict import Verdict

TOLERANCE_SHARE = 1 / 8  # of the allowance, for all steps of the series together; the nodes' filters get as much


def histories(whole: Estimate) -> list[list[Diagnostics]]:
    """For each series, the panel's steps with the states and the predictions of that series alone."""
    model, lengths = whole.problem.model, pool_of(whole.problem).lengths(whole.t)
    widths = dict.fromkeys(("state_mean", "state_sd", "state_low", "state_high"), model.state_dim)
    widths |= dict.fromkeys(("pit", *PREDICTED), model.observation_dim)
    widths |= {"state_probabilities": len(model.probability_names)}
    found: list[list[Diagnostics]] = [[] for _ in lengths]
    going = list(range(len(lengths)))
    for step in whole.history:
        going = [k for k in going if lengths[k] >= step.t]
        for place, k in enumerate(going):
            own = {name: getattr(step, name)[place * width : (place + 1) * width] for name, width in widths.items()}
            found[k].append(replace(step, **own))
    return found


@dataclass(frozen=True, eq=False)
class _Marginal:
    """The queries of a `Recursion`, for the last state of the series `number`. `problem` is that series' own."""

    whole: Estimate
    number: int
    t: int

    @property
    def log_evidence(self) -> float:
        return self.whole.recursion.log_evidence

    def _filtered(self, problem: Problem, theta: Tensor) -> Ladder:
        even = theta.new_full((len(theta),), 1 / len(theta), dtype=torch.float64)
        states, tolerance = Ladder.start(problem, theta), TOLERANCE_SHARE * problem.settings.allowance / self.t
        for datum in problem.data[: self.t]:
            states = states.advance(problem, datum, Accuracy(tolerance, even))[0]
        return states

    def log_density(self, problem: Problem, z: Tensor, x: Tensor | None) -> Tensor:
        value = self.whole.recursion.log_density(self.whole.problem, z, None)
        if x is None:
            return value
        return value + self._filtered(problem, problem.model.parameters.constrain(z)[0]).log_prob(problem, x)

    def parameters(self, problem: Problem, uniforms: Uniforms) -> Tensor:
        return self.whole.recursion.parameters(self.whole.problem, uniforms)

    def filtering(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor]:
        theta = self.parameters(problem, uniforms)
        rows = torch.arange(len(theta), device=theta.device)
        return theta, self._filtered(problem, theta).sample(problem, rows, uniforms)

    def ensemble(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor]:
        """The i-th draws of all series have the same theta. They end the panel's paths, if those are reliable."""
        whole, count, device = self.whole, uniforms.count, problem.model.device
        if not whole.verdict.reliable:
            with whole.query("starts"):
                theta = self.parameters(problem, uniforms)
            rows = torch.arange(count, device=device)
            return theta, self._filtered(problem, theta).sample(problem, rows, Uniforms(count, device))
        with whole.query("starts"):
            rows = systematic(whole.paths.weights, count)[torch.randperm(count, device=device)]
        last = pool_of(whole.problem).starts(whole.t)[self.number + 1] - 1
        return whole.paths.theta[rows], whole.paths.states[rows, last]


class Member(Estimate):
    """The series `number` of the panel `whole`, whose weights and verdict it shares. `history` is from `histories`."""

    def __init__(self, whole: Estimate, number: int, history: list[Diagnostics]) -> None:
        problem = replace(whole.problem, data=pool_of(whole.problem).series[number], pool=None)
        marginal: Any = _Marginal(whole, number, len(history))
        super().__init__(problem, marginal, history)
        self._whole, self._number = whole, number

    def __reduce__(self) -> tuple[Any, ...]:
        return Member, (self._whole, self._number, list(self.history))

    def to(self, device: torch.device) -> "Member":
        whole = self._whole.to(device)
        return self if whole is self._whole else Member(whole, self._number, list(self.history))

    @contextmanager
    def query(self, *key: int | str) -> Iterator[None]:
        with self._whole.query(), seeded(self.problem.model.device, self.problem.seed, self._number, self.t, *key):
            yield

    def _own(self, paths: Paths) -> Paths:
        starts = pool_of(self._whole.problem).starts(self._whole.t)
        return replace(paths, states=paths.states[:, starts[self._number] : starts[self._number + 1]])

    def sample_paths(self, count: int | None = None, seed: int = 0, sobol: bool | None = None) -> Paths:
        return self._own(self._whole.sample_paths(count, seed, sobol))

    @cached_property
    def paths(self) -> Paths:
        return self._own(self._whole.paths)

    @cached_property
    def verdict(self) -> Verdict:
        return self._whole.verdict
