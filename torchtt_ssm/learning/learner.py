"""The sequential learner."""

import operator
import time
import warnings
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from ..data.header import Header
from ..data.panel import Panel, as_panel
from ..data.series import DataError, Series, Standardization, as_series
from ..inference.estimate import Sampler
from ..inference.recursion import Diagnostics
from ..inference.states.panel.blocks import pool_of
from ..inference.verdict import ReliabilityWarning
from ..models.base import StateSpaceModel
from ..models.contract import require_model
from ..models.datum import Datum
from ..results.posterior import Posterior, estimate_of
from ..runs.folder import RunFolder
from ..runs.recorder import Recorder, stored_device
from ..runs.saved import Engine
from ..runs.scalars import scalars, verdict_figures
from . import pooling
from .checks import PathChecks
from .clock import cut_short
from .devices import choose_device, choose_dtype
from .listeners import Listeners
from .progress import Progress, Replays
from .rows import one_row, rows_of
from .run import Run, Setup, blaming, make_settings


class SequentialLearner:
    """Learns the states and the parameters of `model`, one observation at a time.

    Args:
        model: It is copied at the first step, so later changes to it have no effect.
        out: The run folder, for the checkpoint, TensorBoard's events and the results. Without it nothing is written.
        seed: With the data and the settings, it fixes the result.
        device: auto, cpu, cuda or cuda:N. With auto, a resumed run stays on its kind of device.
        dtype: float64 or float32.
        callbacks: Objects with `on_step_end(learner, diagnostics)`, `on_fit_end(learner, posterior)` or both.
        loggers: Lightning loggers, one or several. Each gets the scalars that TensorBoard gets, also without `out`.
        progress: Whether `fit` shows a bar, in a terminal or a notebook.
        resume: Continue the run in `out`, if there is one. The first `fit` then takes the series from its first row.
        overwrite: Replace the run in `out`, if there is one.
        settings: Fields of `Settings`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        out: str | PathLike[str] | None = None,
        seed: int = 0,
        device: str | torch.device = "auto",
        dtype: str | torch.dtype = "float64",
        callbacks: Iterable[Any] = (),
        loggers: Any = (),
        progress: bool = True,
        resume: bool = False,
        overwrite: bool = False,
        **settings: Any,
    ) -> None:
        require_model(model)
        if resume and (overwrite or out is None):
            raise ValueError("resume needs out, and cannot go with overwrite")
        self.model, self.seed, self.settings = model, operator.index(seed), make_settings(settings)
        if (folder := None if out is None else RunFolder(Path(out))) is not None:
            folder.check_free(reuse=resume or overwrite)
        self.device = choose_device(device, stored_device(folder) if folder and resume else None)
        like = torch.empty(0, dtype=choose_dtype(dtype), device=self.device)
        self._listeners = Listeners(callbacks, loggers, self.device)
        self._progress, self._checks = Progress(progress), PathChecks()
        self._replays = Replays(self._progress)
        self._setup = Setup(model, self.settings, self.seed, like, self._replays)
        self._options = self._setup.options
        self._recorder = None if folder is None else Recorder(folder, self._options)
        self._run: Run | None = None
        self._posterior: Posterior | None = None
        self._sampler: Sampler | None = None
        self._expects_whole, self._last_fit = resume, range(0)
        if self._recorder is not None:
            if resume:
                self._restore(self._recorder)
            self._attach(self._recorder)

    def __getstate__(self) -> dict[str, Any]:
        """It saves and frees the run folder. The first of the learner and its copies to take a step keeps that."""
        self.close()
        finished = self._recorder is not None and self._recorder.finished_at == self.t
        run = self._started().packed() if self.t else None
        return vars(self) | {"_run": run, "_posterior": None, "_sampler": None, "finished": finished}

    def __setstate__(self, state: dict[str, Any]) -> None:
        finished = state.pop("finished")
        vars(self).update(state)
        self._run = state["_run"] and Run.unpacked(self._setup, state["_run"])
        if self._recorder is not None:
            if self._run is not None:
                self._recorder.begin(self._run.problem, self._run.snapshot(self._options, finished))
            self._attach(self._recorder)

    def _attach(self, recorder: Recorder) -> None:
        self._replays.save = weakref.WeakMethod(recorder.save)
        weakref.finalize(self, recorder.abandon)

    @property
    def t(self) -> int:
        """The number of steps so far."""
        return 0 if self._run is None else self._run.t

    @property
    def posterior(self) -> Posterior:
        """The online posterior after the latest step. Its `verdict` says whether to trust it."""
        if self._posterior is None or self._posterior.t != self.t:
            self._posterior = self._started().posterior()
        return self._posterior

    @property
    def standardization(self) -> Standardization | None:
        """The `mean` and `sd` that the first rows were standardised with. Later rows must be on the same scale."""
        return self._started().header.standardization if self.t else None

    def update(self, y: Any, *, time: Any = None, covariates: Any = None) -> Diagnostics:
        """Take one step. If the data, the model or the inference fails, the learner is as it was.

        Args:
            y: A number, or n of them as a list, array, tensor or pandas row. NaN is missing.
            time: A number or a date. By default, the label of a pandas row. Give every step a stamp, or none.
            covariates: This step's known inputs.
        """
        self._refuse_pooled()
        stamped = self.t > 0 and self._started().header.kind != "none"
        ((datum, label),) = self._prepare(one_row(y, time, covariates, None if stamped else self.t), whole=False)
        with self._saving_on_failure():
            return self._step(datum, label)

    def fit(
        self, data: Any = None, *, times: Any = None, covariates: Any = None, append: bool | None = None, by: Any = None
    ) -> Posterior:
        """Take a step for each row of `data`, refine the posterior if it needs it, and write the results.

        Refinement leaves the online state alone, so more steps can follow. Without `data`, no step is taken.

        Args:
            data: (T,) or (T, n), as a list, array, tensor or pandas object. NaN is missing.
            times: T numbers or dates, in place of a pandas index.
            covariates: (T,) or (T, k) known inputs.
            append: True if the rows follow the steps so far; False if they start with them, as the whole series
                does. By default they follow, except on resuming, and rows that look like a repeat are refused.
            by: The column of a long-format frame that tells its series apart. They share the parameters, and each has
                states of its own. `times` and `covariates` may then name columns. What `as_panel` or `read_panel`
                returns is pooled without it.

        Warns:
            ReliabilityWarning: The posterior should not be trusted.
        """
        rows = []
        whole = self._expects_whole if append is None else not append
        if by is not None or isinstance(data, Panel):
            panel = as_panel(data, by, times=times, covariates=covariates)
            rows = self._prepare_panel(panel, None if append is None and not whole else whole)
            self._last_fit = range(self.t, self.t + len(rows))
        elif data is not None:
            self._refuse_pooled()
            series = as_series(data, times=times, covariates=covariates)
            if append is None and not whole and self.t:
                self._started().refuse_repeat(series, self._last_fit)
            rows = self._prepare(series, whole)
            assert self._run is not None
            self._run.header = replace(self._run.header, open_step=(self.t + len(rows)) * series.open_end)
            self._last_fit = range(self.t, self.t + len(rows))
        clock, wanted = self._setup.clock, self.t + len(rows)
        with self._saving_on_failure(), clock.running(self.settings.max_seconds):
            with self._progress.showing(self.t, wanted, f"learning on {self.device}"):
                for datum, label in rows:
                    self._progress.step(self._step(datum, label, self._last_fit.stop - self.t - 1))
                    if clock.is_up():
                        break
                posterior = self._refine()
                cut_short(estimate_of(posterior), wanted)
                self._publish(posterior)
            self._expects_whole &= data is None or self.t < wanted
            self._listeners.call("on_fit_end", learner=self, posterior=posterior)
        self.close()
        if not posterior.verdict.reliable:
            warnings.warn(str(posterior.verdict), ReliabilityWarning, stacklevel=2)
        return posterior

    def log(self, values: Mapping[str, Any]) -> None:
        """Add scalars to TensorBoard and the loggers, at the latest step."""
        self._log({str(tag): float(value) for tag, value in values.items()}, self.t)
        if self._recorder is not None and self.t:
            self._recorder.open()
            self._recorder.save_soon()

    def close(self) -> None:
        """Save now, and let another learner use the run folder. `fit` ends with this; more steps may follow."""
        if self._recorder is not None:
            self._recorder.close()
        self._listeners.flush("success")

    def _log(self, values: Mapping[str, Any], t: int) -> None:
        self._listeners.log(values, t)
        if self._recorder is not None:
            self._recorder.log(values, t)

    def _restore(self, recorder: Recorder) -> None:
        if (saved := recorder.load(self._setup.like.device)) is None:
            return
        rebuilding = self._progress.showing(0, len(saved.record.history), "rebuilding")
        with rebuilding if saved.engine is None else nullcontext():
            self._run = run = Run.restore(self._setup, saved, self._progress.tick)
        if (before := saved.record.facts.options.get("device", self.device.type)) != self.device.type:
            warnings.warn(
                f"the run moves from {before} to {self.device}, where rounding and random draws differ", stacklevel=3
            )
        recorder.begin(run.problem, run.snapshot(self._options, saved.record.facts.finished, saved.engine))

    def _started(self) -> Run:
        if self._run is None or not self._run.t:
            raise ValueError("there is no posterior before the first observation; give one to fit or update")
        return self._run

    def _prepare(self, series: Series, whole: bool) -> list[tuple[Datum, float]]:
        """The steps to take for `series`. It changes no file."""
        if whole and self.t and (earlier := self._started().before_half_row(series)) is not None:
            warnings.warn(f"step {self.t} was read from a line that has grown since, and is taken again", stacklevel=3)
            self._run, self._posterior = earlier, None
            if self._recorder is not None:
                self._recorder.rewind(earlier.t)
            return earlier.new_rows(series, whole)
        if self.t:
            return self._started().new_rows(series, whole)
        rows = rows_of(series, self._setup.like)
        self._run = run = Run.start(self._setup, series, rows[0])
        if self._recorder is not None:
            run.identify(rows[0].step)
            self._recorder.begin(run.problem)
        return list(zip(rows, run.header.labels(series, 0), strict=True))

    def _refuse_pooled(self) -> None:
        if self.t and self._started().problem.pool is not None:
            raise DataError("the run is pooled, so rows need the label of their series; use fit(by=), or --pooled")

    def _prepare_panel(self, panel: Panel, whole: bool | None) -> list[tuple[Datum, float]]:
        """The same for a panel. Rows that belong to the steps so far are taken here, by a replay of all those steps."""
        if not self.t:
            self._run = run = pooling.start(self._setup, panel)
            if self._recorder is not None:
                run.identify(pool_of(run.problem).steps[0].step)
                self._recorder.begin(run.problem)
        elif pooling.continues(run := self._started(), pool := pooling.grown(self._setup, run, panel, whole)):
            run.problem = replace(run.problem, pool=pool)
        else:
            with self._progress.showing(0, run.t, "rebuilding"):
                run = pooling.replayed(run, pool, self._progress.tick)
            self._run, self._posterior = run, None
            if self._recorder is not None:
                self._recorder.rewind(0)
            for before, step in zip([None, *run.history], run.history, strict=False):
                self._log(scalars(run.problem, step, before), step.t)
            self._offer()
        return [(datum, t) for t, datum in enumerate(pool_of(run.problem).steps, 1) if t > run.t]

    @contextmanager
    def _saving_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            try:
                self._listeners.flush("failed")
            finally:
                self.close()
            raise

    def _step(self, datum: Datum, label: float, remaining: int | None = None) -> Diagnostics:
        """`remaining` is the number of steps that `fit` takes after this one; None in a stream."""
        run, recorder, began = self._run, self._recorder, time.perf_counter()
        assert run is not None
        state, diagnostics = run.attempt(datum, label)
        if recorder is not None:
            recorder.open()
        if watched := recorder is not None or bool(self._listeners.loggers):
            self._log(scalars(run.problem, diagnostics, run.history[run.t - 1] if run.t else None), diagnostics.t)
        run.state = state
        due = watched and remaining != 0 and self._checks.due(run.history, remaining or 0)
        if due and (online := run.estimate()).has_paths:
            self._log(verdict_figures(self._checks.check(online)), run.t)
        run.seconds += time.perf_counter() - began
        # After Ctrl-C in a callback the step is not offered, so a resumed run takes it again and calls them all.
        try:
            self._listeners.call("on_step_end", learner=self, diagnostics=diagnostics)
        except Exception:
            self._offer()
            raise
        self._offer()
        return diagnostics

    def _offer(self) -> None:
        if self._recorder is not None:
            self._recorder.offer(self._started().snapshot(self._options))

    def _refine(self) -> Posterior:
        run, began = self._started(), time.perf_counter()
        with blaming(run.t):
            estimate = run.estimate(sampler=self._sampler).refined(self._progress.stage)
        run.seconds += time.perf_counter() - began - estimate.path_seconds
        return run.posterior(estimate)

    def _publish(self, posterior: Posterior) -> None:
        recorder = self._recorder
        if recorder is None or recorder.finished_at != self.t:
            self._log(verdict_figures(estimate_of(posterior)), self.t)
        if recorder is None:
            return
        self._progress.stage("writing results and plots")
        run, began = self._started(), time.perf_counter()
        recorder.open()
        recorder.save()
        run.seconds += time.perf_counter() - began
        recorder.publish(posterior, run.seconds)
        assert run.state is not None
        final = estimate_of(posterior).recursion
        engine = Engine(run.state, concluded=True, refined=None if final is run.state.recursion else final)
        recorder.offer(run.snapshot(self._options, True, engine))


class ManagedLearner(SequentialLearner):
    """A learner with what the command line needs beyond the public interface."""

    @property
    def setup(self) -> Setup:
        return self._setup

    @property
    def header(self) -> Header | None:
        """That of the steps so far, if there are any."""
        return self._started().header if self.t else None

    @property
    def seconds(self) -> float:
        """The time spent on learning so far."""
        return self._started().seconds

    def describe(self, config: Mapping[str, Any]) -> None:
        """Add what only the caller knows, such as the source of the data, to the run's configuration."""
        if self._recorder is not None:
            self._recorder.config |= config

    def draw_with(self, sampler: Sampler | None) -> None:
        """Let `sampler` draw the paths at the end of `fit`."""
        self._sampler = sampler
