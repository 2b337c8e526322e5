"""A recursion's state with the weighted paths that check it, and its refinement."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch

from ..limits import check_size
from ..models.calling.bound import BoundModel
from ..models.contract import Model
from ..models.devices import CPU, arrival_device, moved
from ..models.pool import Pool
from ..numerics.deadline import OutOfTime, interruptible
from ..numerics.points import seeded
from ..settings import MAX_SAMPLES, Settings
from .adequacy import Pits, pit_notes, prior_notes, unknown_states
from .forecast import current
from .parcel import Parcel
from .paths import Draws, Paths, default_count, sample_paths
from .recursion import Diagnostics, Recursion
from .states.problem import Problem
from .verdict import Verdict, judge

BLOCK_PATHS = 4096  # enough to keep a device busy, and few enough to share among processes
REFINEMENTS = 3  # each costs a pass or more, and a fourth rarely helps where three did not
# A refinement has stalled if it neither multiplies the ESS by the first, nor shrinks its shortfall to the second.
ESS_GAIN, SHORTFALL_KEPT = 1.5, 0.8


class Block(NamedTuple):
    """Some of the paths of one request. They are the same whichever process draws them."""

    seed: int
    first: int
    size: int
    sobol: bool


Sampler = Callable[["Estimate", list[Block]], list[Paths]]


class Estimate:
    """What is known at one step. Queries have their own random numbers, so they disturb nothing.

    `history` may go on growing; only its first `t` items are read. A `sampler` takes the place of `draw`.
    """

    def __init__(
        self, problem: Problem, recursion: Recursion, history: Sequence[Diagnostics], sampler: Sampler | None = None
    ) -> None:
        self.problem, self.recursion, self.t = problem, recursion, recursion.t
        self._history, self._sampler = history, sampler or Estimate.draw
        self.path_seconds = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        """The pickle holds no tensor of a GPU, so it outlives this process and also opens without one."""
        return _unpickle, (self.problem.model.device, *self._packed())

    def _packed(self) -> tuple[Any, ...]:
        """The model is bound again on arrival, since what its methods return may hold lambdas."""
        problem, model = self.problem, self.problem.model
        found = {name: vars(self)[name] for name in ("paths", "verdict", "path_seconds") if name in vars(self)}
        tracks = problem.pool and problem.pool.tracks
        parcel = Parcel.of([list(problem.data[: self.t]), tracks, self.recursion, self.history, found])
        return moved(model.module, CPU), model.dtype, problem.settings, problem.seed, parcel

    def to(self, device: torch.device) -> "Estimate":
        """This estimate if it is on `device`, and else a copy there."""
        return self if device == self.problem.model.device else _unpacked(device, *self._packed())

    @cached_property
    def history(self) -> tuple[Diagnostics, ...]:
        return tuple(self._history[: self.t])

    @property
    def has_paths(self) -> bool:
        return self.problem.settings.has_paths

    @contextmanager
    def query(self, *key: int | str) -> Iterator[None]:
        """The context of a question whose random numbers depend on the seed, the step and `key`."""
        model = self.problem.model
        with torch.no_grad(), model.context(), seeded(model.device, self.problem.seed, self.t, *key):
            yield

    def count(self, count: int | None) -> int:
        """The number of draws for a request."""
        count = self.problem.settings.samples if count is None else count
        if not 1 <= count <= MAX_SAMPLES:
            raise ValueError(f"the number of draws must be from 1 to {MAX_SAMPLES:,}, got the count {count}")
        return count

    def current(self, count: int | None, seed: int, states: bool = False) -> list[Draws]:
        """Equally weighted draws of theta, and with `states` also of x_t."""
        with self.query("current", seed):
            return current(self.problem, self.recursion, self.count(count), states)

    def sample_paths(self, count: int | None = None, seed: int = 0, sobol: bool | None = None) -> Paths:
        count, sobol = self.count(count), self.problem.settings.sobol if sobol is None else sobol
        name = "samples" if count == self.problem.settings.samples else "count"
        check_size({name: count, "steps": self.problem.length(self.t)}, self.problem.model.state_dim)
        blocks = [Block(seed, first, min(BLOCK_PATHS, count - first), sobol) for first in range(0, count, BLOCK_PATHS)]
        parts = self._sampler(self, blocks)
        return parts[0] if len(parts) == 1 else Paths.join(parts)

    def draw(self, blocks: list[Block]) -> list[Paths]:
        parts = []
        for block in blocks:
            with self.query("paths", block.seed, block.first):
                parts.append(sample_paths(self.problem, self.recursion, block.size, block.sobol))
        return parts

    @cached_property
    def paths(self) -> Paths:
        if self.has_paths:
            self.current(1, 0)  # fits whatever the sampler still lacks, which is learning time
        began = time.perf_counter()
        paths = self.sample_paths(default_count(self.problem, self.t, self.history[-1].filter))
        self.path_seconds = time.perf_counter() - began
        return paths

    @cached_property
    def verdict(self) -> Verdict:
        paths = self.paths if self.has_paths else None
        with self.query("verdict"):
            verdict, model = judge(self.problem, self.recursion, self.history, paths), self.problem.model
            misfit = pit_notes(Pits.of_run(self.problem, self.history), unknown_states(self.problem))
            misfit += [] if paths is None else prior_notes(model.parameters, paths.parameters())
        return replace(verdict, notes=(*verdict.notes, *misfit))

    def _of(self, recursion: Recursion) -> "Estimate":
        return Estimate(self.problem, recursion, self._history, self._sampler)

    def refined(self, on_stage: Callable[[str], None] = lambda text: None) -> "Estimate":
        """The best of this estimate and its refinements, made until the target ESS is met or the budget is spent.

        `on_stage` hears what is being done. When the time is up, the best so far is returned, perhaps without its
        paths. Processes that share the paths must stay in step, so they are not interrupted.
        """
        best = self
        is_up = self.problem.out_of_time if self._sampler is Estimate.draw else None
        with suppress(OutOfTime), interruptible(is_up):
            for found in self._improvements(on_stage):
                best = found
        return best

    def _improvements(self, on_stage: Callable[[str], None]) -> Iterator["Estimate"]:
        on_stage("settling the parameters")
        with self.query("conclude"), self.problem.model.quietly():
            concluded = self.recursion.concluded(self.problem)
        best = latest = self if concluded is self.recursion else self._of(concluded)
        yield best
        for attempt in range(REFINEMENTS if self.has_paths else 0):
            on_stage("drawing and weighing paths")
            if best.verdict.reliable and best.paths.ess >= self.problem.settings.target_ess:
                break
            on_stage(f"path ESS {best.paths.ess:.2f}; refining, {attempt + 1} of at most {REFINEMENTS}")
            with latest.query("refine", attempt), self.problem.model.quietly():
                recursion = latest.recursion.refine(self.problem, latest.paths.ess if latest.verdict.reliable else 0.0)
            if recursion is None:
                break
            latest = self._of(recursion)
            on_stage("drawing and weighing paths")
            before, after = best.paths.ess, latest.paths.ess
            stalled = after < ESS_GAIN * before and 1 - after > SHORTFALL_KEPT * (1 - before)
            if (latest.verdict.reliable, after) > (best.verdict.reliable, before):
                best = latest
                yield best
            if stalled and (best.verdict.reliable or best is not latest):
                break


def _unpickle(device: torch.device, *packed: Any) -> Estimate:
    return _unpacked(arrival_device(device), *packed)


def _unpacked(
    device: torch.device, module: Model, dtype: torch.dtype, settings: Settings, seed: int, parcel: Parcel
) -> Estimate:
    data, tracks, recursion, history, found = parcel.open(device)
    with seeded(device, seed, "bind"):
        model = BoundModel(module, dtype, device, data[0].step)
    estimate = Estimate(
        Problem(model, settings, data, seed, pool=tracks and Pool.of(model, tracks)), recursion, history
    )
    vars(estimate).update(found)
    return estimate
