"""The sequential learner: the public face of a run.

`intake` and `pooling` turn the caller's rows into steps, a `Run` takes them, and a `Reporter` tells the run folder,
the loggers and the callbacks.
"""

import operator
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import torch

from ..data.batches import is_batch
from ..data.header import Header
from ..data.panel import Panel, as_panel
from ..data.series import DataError, Standardization, as_series
from ..inference.estimate import Estimate, Sampler
from ..inference.recursion import Diagnostics
from ..inference.scoring import Score, score
from ..inference.states.problem import Problem
from ..inference.update import State
from ..inference.verdict import ReliabilityWarning
from ..models.base import StateSpaceModel
from ..models.calling.bound import checked_values
from ..models.contract import require_model
from ..models.datum import Datum
from ..models.devices import with_cpu_fallback
from ..numerics.deadline import OutOfTime, interruptible
from ..results.posterior import Posterior
from ..runs.checkpoint.contents import Saved
from ..runs.folder import RunFolder
from ..runs.recorder import Recorder, stored_device
from . import intake, pooling
from .clock import cut_short
from .devices import choose_device, choose_dtype
from .listeners import Listeners
from .progress import Progress, Replays, title
from .reporting import Reporter
from .rows import one_row
from .run import Run
from .setup import Setup, blaming, make_settings

T = TypeVar("T")


class SequentialLearner:
    """Learns the states and the parameters of `model`, one observation at a time.

    Args:
        model: It is copied at the first step, so later changes to it have no effect.
        parameters: Values for some or all of the names in `prior()`, which are then not learned.
        out: The run folder, for the checkpoint, TensorBoard's events and the results. Without it nothing is written.
        seed: With the data and the settings, it fixes the result.
        device: auto, cpu, cuda or cuda:N. auto takes a GPU if there is one, and moves to the CPU if the model fails
            there. With auto, a resumed run stays on its kind of device.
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
        parameters: Mapping[str, Any] | None = None,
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
        fixed = checked_values(model, parameters)
        if (folder := None if out is None else RunFolder(Path(out))) is not None:
            folder.check_free(reuse=resume or overwrite)
        self.device = choose_device(device, stored_device(folder) if folder and resume else None)
        self._may_move = device == "auto"
        like = torch.empty(0, dtype=choose_dtype(dtype), device=self.device)
        self._progress = Progress(progress)
        replays = Replays(self._progress)
        self._setup = Setup(model, self.settings, self.seed, like, replays, stored=folder is not None, fixed=fixed)
        recorder = None if folder is None else Recorder(folder, self._setup.options)
        self._reporter = Reporter(Listeners(callbacks, loggers), recorder, replays)
        self._run: Run | None = None
        self._posterior: Posterior | None = None
        self._sampler: Sampler | None = None
        self._expects_whole, self._last_fit = resume, range(0)
        if recorder is not None and resume:
            self._restore(recorder)

    def __getstate__(self) -> dict[str, Any]:
        """It saves and frees the run folder. The first of the learner and its copies to take a step keeps that."""
        self.close()
        left_out = dict.fromkeys(["model", "_posterior", "_sampler", *([] if self.t else ["_run"])])
        return vars(self) | left_out | {"finished": self._reporter.has_finished(self.t)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        finished = state.pop("finished")
        vars(self).update(state)
        self.model = self._setup.model
        self._use(self._setup)
        if self._run is not None:
            self._reporter.follow(self._run, finished)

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
        steps = self._plan(self._row(y, time, covariates))  # absent steps may come before the row
        with self._reporter.saving_on_failure():
            return [self._step(datum, label) for datum, label in steps][-1]

    def score(self, y: Any, *, time: Any = None, covariates: Any = None) -> Score:
        """The `log_score` and the `pit` of `y` as the next observation. The arguments are those of `update`.

        The step is not taken, and nothing is replayed or logged. An impossible value scores -inf.
        """
        make = self._row(y, time, covariates)

        def scored(device: torch.device) -> Score:
            run, steps, _ = make(self._setup.to(device), replace(self._started().to(device)) if self.t else None)
            with blaming(run.t + len(steps)):
                return score(
                    run.problem, None if run.state is None else run.state.recursion, [datum for datum, _ in steps]
                )

        return with_cpu_fallback(scored, self.device, allowed=self._may_move)

    def _row(self, y: Any, time: Any, covariates: Any) -> Callable[[Setup, Run | None], intake.Plan]:
        self._refuse_pooled()
        stamped = self.t > 0 and self._started().header.kind != "none"
        return partial(intake.plan, series=one_row(y, time, covariates, None if stamped else self.t), whole=False)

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
                returns is pooled without it, and so is a tensor (B, T, n) or a `TensorDataset`.

        Warns:
            ReliabilityWarning: The posterior should not be trusted.
        """
        clock, steps, joined = self._setup.clock, list[tuple[Datum, float]](), True
        with clock.running(self.settings.max_seconds):
            if data is not None or by is not None:
                try:
                    steps = self._take_in(data, times, covariates, append, by)
                except OutOfTime:
                    joined = False
            posterior = self._fit(steps, joined, has_data=data is not None)
        self.close()
        if not posterior.verdict.reliable:
            warnings.warn(str(posterior.verdict), ReliabilityWarning, stacklevel=2)
        return posterior

    def _fit(self, steps: list[tuple[Datum, float]], joined: bool, has_data: bool) -> Posterior:
        """The first step is always finished, so that every call gets on. A later one is dropped when the time is up."""
        clock, wanted = self._setup.clock, self.t + len(steps)
        with self._reporter.saving_on_failure():
            with self._progress.showing(self.t, wanted, title(self.device, self._may_move)):
                with suppress(OutOfTime):
                    for k, (datum, label) in enumerate(steps):
                        self._progress.step(self._step(datum, label, wanted, clock.is_up if k else None))
                        if clock.is_up():
                            break
                posterior = self._refine()
                cut_short(posterior.estimate, wanted, joined)
                self._reporter.publish(self._started(), posterior)
            self._expects_whole &= not (has_data and joined) or self.t < wanted
            self._reporter.listeners.call("on_fit_end", learner=self, posterior=posterior)
        return posterior

    def log(self, values: Mapping[str, Any]) -> None:
        """Add scalars to TensorBoard and the loggers, at the latest step."""
        self._reporter.log({str(tag): float(value) for tag, value in values.items()}, self.t)
        if (recorder := self._reporter.recorder) is not None and self.t:
            recorder.open()
            recorder.save_soon()

    def close(self) -> None:
        """Save now, and let another learner use the run folder. `fit` ends with this; more steps may follow."""
        self._reporter.close()

    def _started(self) -> Run:
        if self._run is None or not self._run.t:
            raise ValueError("there is no posterior before the first observation; give one to fit or update")
        return self._run

    def _refuse_pooled(self) -> None:
        if self.t and self._started().problem.pool is not None:
            raise DataError("the run is pooled, so rows need the label of their series; use fit(by=), or --pooled")

    def _computed(self, work: Callable[[torch.device], tuple[Run, T]]) -> tuple[Run, T]:
        """Do `work`, which returns a run and a result, and go on with that run. It may have moved to the CPU."""
        run, result = with_cpu_fallback(work, self.device, allowed=self._may_move)
        if run is not self._run:
            self._run, self._posterior = run, None
            self._use(run.setup)
        return run, result

    def _use(self, setup: Setup) -> None:
        if setup.device != self.device:
            self._reporter.moved(setup)
        self._setup, self.device = setup, setup.device

    def _restore(self, recorder: Recorder) -> None:
        if (first := recorder.load(self.device)) is None:
            return

        def restored(device: torch.device) -> tuple[Run, Saved]:
            saved = first if device == self.device else recorder.load(device)
            assert saved is not None
            rebuilding = self._progress.showing(0, len(saved.record.history), "rebuilding")
            with rebuilding if saved.engine is None else nullcontext():
                return Run.restore(self._setup.to(device), saved, self._progress.tick), saved

        run, saved = self._computed(restored)
        if (before := saved.record.facts.options.get("device", self.device.type)) != self.device.type:
            warnings.warn(
                f"the run moves from {before} to {self.device}, where rounding and random draws differ", stacklevel=3
            )
        self._reporter.follow(run, saved.record.facts.finished, saved.engine)

    def _take_in(
        self, data: Any, times: Any, covariates: Any, append: bool | None, by: Any
    ) -> list[tuple[Datum, float]]:
        """The steps to take for the arguments of `fit`."""
        whole = self._expects_whole if append is None else not append
        guessing = append is None and not whole  # the rows are taken to be new, unless they look like a repeat
        if by is not None or isinstance(data, Panel) or is_batch(data):
            panel = as_panel(data, by, times=times, covariates=covariates)
            steps = self._plan(
                partial(pooling.plan, panel=panel, whole=None if guessing else whole, progress=self._progress)
            )
        else:
            self._refuse_pooled()
            series = as_series(data, times=times, covariates=covariates)
            if guessing and self.t:
                intake.refuse_repeat(self._started(), series, self._last_fit)
            steps = self._plan(partial(intake.plan, series=series, whole=whole))
            assert self._run is not None
            self._run.header = replace(self._run.header, open_step=(self.t + len(steps)) * series.open_end)
        self._last_fit = range(self.t, self.t + len(steps))
        return steps

    def _plan(self, make: Callable[[Setup, Run | None], intake.Plan]) -> list[tuple[Datum, float]]:
        """Go on with the run of the plan that `make` returns, and return its steps."""
        old = self._run if self.t else None

        def planned(device: torch.device) -> tuple[Run, intake.Plan]:
            plan = make(self._setup.to(device), old and old.to(device))
            return plan.run, plan

        run, plan = self._computed(planned)
        if old is None:
            self._reporter.follow(run)
        elif plan.kept is not None:
            self._reporter.rewind(run, plan.kept)
        return plan.steps

    def _step(
        self, datum: Datum, label: float, end: int | None = None, is_up: Callable[[], bool] | None = None
    ) -> Diagnostics:
        """Take one step, or raise `OutOfTime` once `is_up`. `end` is the last step of its fit, and None in a stream."""
        began = time.perf_counter()

        def attempted(device: torch.device) -> tuple[Run, tuple[State, Diagnostics]]:
            assert self._run is not None
            run = self._run.to(device)
            with interruptible(is_up):
                return run, run.attempt(datum, label)

        run, (state, diagnostics) = self._computed(attempted)
        self._reporter.announce(run)
        run.state = state
        self._reporter.check_paths(run, end)
        run.seconds += time.perf_counter() - began
        self._reporter.end_step(self, run)
        return diagnostics

    def _refine(self) -> Posterior:
        began = time.perf_counter()

        def refined(device: torch.device) -> tuple[Run, Estimate]:
            run = self._started().to(device)
            with blaming(run.t):
                return run, run.estimate(sampler=self._sampler).refined(self._progress.stage)

        run, estimate = self._computed(refined)
        run.seconds += time.perf_counter() - began - estimate.path_seconds
        return run.posterior(estimate)


class ManagedLearner(SequentialLearner):
    """A learner with what the command line needs beyond the public interface.

    Attributes:
        vet: It gets the problem and the last step of each `fit` before any step is taken, and may refuse them.
    """

    vet: Callable[[Problem, int], None] | None = None

    def _take_in(self, *arguments: Any) -> list[tuple[Datum, float]]:
        steps = super()._take_in(*arguments)
        if self.vet is not None and self._run is not None:
            self.vet(self._run.problem, self.t + len(steps))
        return steps

    @property
    def setup(self) -> Setup:
        return self._setup

    @property
    def header(self) -> Header | None:
        """That of the steps so far, if there are any."""
        return self._started().header if self.t else None

    @property
    def labels(self) -> dict[str, list[float]]:
        """Those of the steps so far, for each series of a panel, or under "" for a single series."""
        run = self._started()
        if run.problem.pool is None:
            return {"": run.labels[: run.t]}
        return {name: track.labels for name, track in run.problem.pool.taken(run.t).items()}

    @property
    def seconds(self) -> float:
        """The time spent on learning so far."""
        return self._started().seconds

    def describe(self, config: Mapping[str, Any]) -> None:
        """Add what only the caller knows, such as the source of the data, to the run's configuration."""
        if (recorder := self._reporter.recorder) is not None:
            recorder.config |= config

    def attach(self, name: str, content: bytes) -> None:
        """Have the run folder keep a file, from the first step on."""
        if (recorder := self._reporter.recorder) is not None:
            recorder.attachments[name] = content

    def draw_with(self, sampler: Sampler | None) -> None:
        """Let `sampler` draw the paths at the end of `fit`."""
        self._sampler = sampler
