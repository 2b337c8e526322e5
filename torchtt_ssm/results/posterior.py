"""What a learner knows after some steps."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.header import Header
from ..data.series import as_series
from ..inference.forecast import RECENT, Forecast, current, forecast
from ..inference.paths import Draws, Paths, sample_paths
from ..inference.recursion import Diagnostics, Recursion
from ..inference.states.problem import Problem
from ..inference.verdict import Verdict, judge
from ..models.bound import finite
from ..runs.config import refuse_unknown
from ..settings import MAX_SAMPLES
from ..transport.points import seeded
from . import export, tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REFINEMENTS = 3
BLOCK_PATHS = 4096


class Block(NamedTuple):
    """Some of the paths of one request. They are the same whichever process draws them."""

    seed: int
    first: int
    size: int
    sobol: bool


Sampler = Callable[["Posterior", list[Block]], list[Paths]]


class Posterior:
    """The posterior given y_1..y_t, in natural units. Asking it anything leaves the learner as it was.

    Attributes:
        t: The number of steps.
        parameter_names: One for each column of theta.
    """

    def __init__(
        self,
        problem: Problem,
        recursion: Recursion,
        history: Sequence[Diagnostics],
        header: Header | None = None,
        labels: Sequence[float] = (),
    ) -> None:
        # The sequences may go on growing; only their first t items are read.
        self._problem, self._recursion, self._history = problem, recursion, history
        self.t, self.parameter_names = recursion.t, tuple(problem.model.parameters.names)
        self._header = header or Header(tuple(f"y{j + 1}" for j in range(problem.model.observation_dim)))
        self._labels = labels or range(1, self.t + 1)
        self._sampler: Sampler = Posterior._draw
        self._path_seconds = 0.0

    @cached_property
    def history(self) -> tuple[Diagnostics, ...]:
        """Each step's diagnostics and estimates, as they were found at that step."""
        return tuple(self._history[: self.t])

    @contextmanager
    def _query(self, *key: int | str) -> Iterator[None]:
        model = self._problem.model
        with torch.no_grad(), model.context(), seeded(model.device, self._problem.seed, self.t, *key):
            yield

    def _count(self, count: int | None) -> int:
        count = self._problem.settings.samples if count is None else count
        if not 1 <= count <= MAX_SAMPLES:
            raise ValueError(f"the number of draws must be from 1 to {MAX_SAMPLES:,}, got {count}")
        return count

    @property
    def _has_paths(self) -> bool:
        return self._problem.settings.algorithm != "basic" and self._problem.settings.keep_history

    @property
    def log_evidence(self) -> float:
        """log p(y_1..y_t) by the trains. `paths.log_evidence` is the weighted estimate."""
        return self._recursion.log_evidence

    def sample_paths(self, count: int | None = None, *, seed: int = 0, sobol: bool | None = None) -> Paths:
        """Weighted draws of the parameters and of x_0..x_t. Another `seed` gives other draws."""
        count, sobol = self._count(count), self._problem.settings.sobol if sobol is None else sobol
        blocks = [Block(seed, first, min(BLOCK_PATHS, count - first), sobol) for first in range(0, count, BLOCK_PATHS)]
        parts = self._sampler(self, blocks)
        return parts[0] if len(parts) == 1 else Paths.join(parts)

    def _draw(self, blocks: list[Block]) -> list[Paths]:
        parts = []
        for block in blocks:
            with self._query("paths", block.seed, block.first):
                parts.append(sample_paths(self._problem, self._recursion, block.size, block.sobol))
        return parts

    @cached_property
    def paths(self) -> Paths:
        """The draws behind `verdict` and `smoothing`."""
        if self._has_paths:
            self.parameters(1)  # fits whatever the sampler still lacks, which is learning time
        began = time.perf_counter()
        paths = self.sample_paths()
        self._path_seconds = time.perf_counter() - began
        return paths

    @cached_property
    def verdict(self) -> Verdict:
        """Whether to trust this posterior. It costs one pass over the series."""
        paths = self.paths if self._has_paths else None
        with self._query("verdict"):
            return judge(self._problem, self._recursion, self.history, paths)

    def parameters(self, count: int | None = None, *, seed: int = 0) -> Draws:
        """Draws (N, D) of theta from the latest train. `paths.parameters()` gives them with weights."""
        with self._query("current", seed):
            return current(self._problem, self._recursion, self._count(count))[0]

    def filtering(self, count: int | None = None, *, seed: int = 0) -> Draws:
        """Draws (N, m) of x_t from the latest train. Row by row they go with `parameters` for the same arguments."""
        with self._query("current", seed):
            return current(self._problem, self._recursion, self._count(count))[1]

    def smoothing(self, t: int | None = None) -> Draws:
        """Weighted draws (N, m) of the state at step `t` given all data; without `t`, of all steps from 0."""
        return self.paths.smoothing(t)

    def log_prob(self, theta: Any, x: Any = None) -> Tensor:
        """The log-density (N,) of parameters (N, D), or of these and the latest state (N, m) together."""
        model = self._problem.model
        with self._query("density"):
            theta = _points("theta", theta, len(self.parameter_names), model.like)
            z = model.parameters.unconstrain(theta)
            inside, z = z.isfinite().all(1), z.nan_to_num(0.0, 0.0, 0.0)
            log_jacobian = model.parameters.constrain(z)[1]
            if x is not None:
                x = model.states(self.t).unconstrain(_points("x", x, model.state_dim, model.like))
                if len(x) != len(z):
                    raise ValueError(f"theta and x must have as many rows, got {len(z)} and {len(x)}")
                inside, x = inside & x.isfinite().all(1), x.nan_to_num(0.0, 0.0, 0.0)
                log_jacobian = log_jacobian + model.states(self.t).constrain(x)[1]
            rows = self._problem.rows(2048)
            blocks = zip(z.split(rows), [None] * len(z) if x is None else x.split(rows), strict=False)
            value = torch.cat([self._recursion.log_density(self._problem, *block) for block in blocks])
            return finite(value - log_jacobian).masked_fill(~inside, -torch.inf)

    def forecast(
        self, horizon: int, count: int | None = None, *, times: Any = None, covariates: Any = None, seed: int = 0
    ) -> Forecast:
        """States and observations for the next `horizon` steps. `times` default to the calendar or the usual gap."""
        if times is None and horizon > 0:
            times = self._header.following(self._labels[max(self.t - RECENT, 0) : self.t], horizon)
        if (given := covariates if times is None else times) is not None:
            future = as_series(np.zeros(len(given)), times=times, covariates=covariates)
            if times is not None and (self._header.kind != "none" or Header.of(future).kind != "numbers"):
                self._header.check_stamps(Header.of(future))
            if covariates is not None:
                self._header.check_covariates(Header.of(future))
            times, covariates = None if times is None else future.times, future.covariates
        with self._query("forecast", seed):
            return forecast(self._problem, self._recursion, horizon, self._count(count), times, covariates)

    def to_pandas(self, what: Literal["filtering", "smoothing", "parameters"] | Forecast = "filtering") -> pd.DataFrame:
        """A table on the data's own index, of the step-by-step estimates, the smoothed states or a forecast.

        The table of parameters has a row for each parameter instead.
        """
        if isinstance(what, Forecast):
            return tables.forecast(self, what)
        kinds = {"filtering": tables.filtering, "smoothing": tables.smoothing, "parameters": tables.parameters}
        refuse_unknown([what], kinds, "table")
        return kinds[what](self)

    def to_arviz(self) -> Any:
        """An `arviz.InferenceData` with one chain of equally weighted draws, as many as the paths are worth."""
        return export.to_arviz(self)

    def plot(self, what: Literal["states", "parameters", "corner", "diagnostics"] | Forecast = "states") -> "Figure":
        """A matplotlib figure. A forecast is drawn as a fan."""
        from . import figures

        if isinstance(what, Forecast):
            return figures.fan(self, what)
        refuse_unknown([what], figures.KINDS, "plot")
        if what not in figures.available(self):
            raise ValueError(f"this posterior has no {what} plot, as it has no parameters or cannot draw them")
        return figures.KINDS[what](self)

    def _refined(self) -> "Posterior":
        """The best of this posterior and its refinements, made until the target ESS is met or the budget is spent."""
        best = latest = self
        for _ in range(REFINEMENTS if self._has_paths else 0):
            if best.verdict.reliable and best.paths.ess >= self._problem.settings.target_ess:
                break
            with latest._query("refine"):
                recursion = latest._recursion.refine(self._problem)
            if recursion is None:
                break
            latest = Posterior(self._problem, recursion, self._history, self._header, self._labels)
            latest._sampler = self._sampler
            stalled = latest.paths.ess < 1.5 * best.paths.ess and 1 - latest.paths.ess > 0.8 * (1 - best.paths.ess)
            if (latest.verdict.reliable, latest.paths.ess) > (best.verdict.reliable, best.paths.ess):
                best = latest
            if stalled and (best.verdict.reliable or best is not latest):
                break
        return best


def _points(name: str, values: Any, width: int, like: Tensor) -> Tensor:
    points = torch.as_tensor(values, dtype=like.dtype, device=like.device)
    if points.dim() != 2 or points.shape[1] != width:
        raise ValueError(f"{name} must have shape (N, {width}), got {tuple(points.shape)}")
    return points
