"""Telling the run folder, the loggers and the callbacks what a run does."""

import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from ..numerics.deadline import OutOfTime, interruptible
from ..results.posterior import Posterior
from ..runs import signals
from ..runs.checkpoint.contents import Engine
from ..runs.recorder import Recorder
from ..runs.scalars import scalars, verdict_figures
from . import checks
from .listeners import Listeners
from .progress import Replays
from .run import Run
from .setup import Setup


def _abandon(flush: Callable[[], None], recorder: Recorder | None, rescues: list[Callable[[], None]]) -> None:
    """Close for a learner that no longer exists, or whose program ends."""
    try:
        if recorder is not None:
            recorder.abandon()
        flush()
    finally:
        signals.withdraw(*rescues)


class Reporter:
    """Everything that a learner says to the world outside. It computes nothing that no one would read.

    Attributes:
        listeners: The user's callbacks and loggers.
        recorder: It keeps the run folder, if there is one.
    """

    def __init__(self, listeners: Listeners, recorder: Recorder | None, replays: Replays) -> None:
        self.listeners, self.recorder, self._replays = listeners, recorder, replays
        if recorder is not None:
            replays.save = weakref.WeakMethod(recorder.save)
        self._rescues = ([] if recorder is None else [recorder.save]) + [listeners.flush] * bool(listeners.loggers)
        weakref.finalize(self, _abandon, listeners.flush, recorder, self._rescues)
        self._guard()  # already now, since the steps may be taken in a thread that cannot set a signal's handler

    def __reduce__(self) -> tuple[Any, ...]:
        """It must be closed. The copy goes on in the same folder, after `follow`."""
        return Reporter, (self.listeners, self.recorder, self._replays)

    def _guard(self) -> None:
        """Until `close`, SIGTERM saves the run and flushes the loggers before it ends the process."""
        for rescue in self._rescues:
            signals.before_sigterm(rescue)

    @property
    def is_watched(self) -> bool:
        """Whether anything takes the scalars."""
        return self.recorder is not None or bool(self.listeners.loggers)

    def has_finished(self, t: int) -> bool:
        """Whether the run folder holds a fit that ended at step `t`."""
        return self.recorder is not None and self.recorder.finished_at == t

    def follow(self, run: Run, finished: bool = False, engine: Engine | None = None) -> None:
        """Report on `run` from now on. One that was restored may have `finished`, with that `engine`."""
        if self.recorder is not None:
            self.recorder.begin(run.problem, run.snapshot(finished, engine) if run.t else None)

    def rewind(self, run: Run, kept: int) -> None:
        """Report on `run` in place of one that had the same first `kept` steps."""
        if self.recorder is not None:
            self.recorder.rewind(kept)
        for t in range(kept + 1, run.t + 1):
            self._log_step(run, t)
        if run.t > kept:
            self.offer(run)

    def moved(self, setup: Setup) -> None:
        """Note that the run has moved to another device, so that it is resumed there."""
        if self.recorder is not None:
            self.recorder.change_options(setup.options)

    def log(self, values: Mapping[str, Any], t: int) -> None:
        """Pass values on to the loggers and to TensorBoard, at step `t`."""
        self._guard()
        self.listeners.log(values, t)
        if self.recorder is not None:
            self.recorder.log(values, t)

    def _log_step(self, run: Run, t: int) -> None:
        if self.is_watched:
            before = run.history[t - 2] if t > 1 else None
            self.log(scalars(run.problem.model.parameters.names, run.history[t - 1], before), t)

    def announce(self, run: Run) -> None:
        """Claim the folder, and log the step that `run` has attempted. If this fails, the step must not count."""
        if self.recorder is not None:
            self.recorder.open()
        self._log_step(run, run.t + 1)

    def check_paths(self, run: Run, end: int | None) -> None:
        """Log what a few whole paths say, if the latest step gets a check. `end` is the last step of a fit."""
        if (
            self.is_watched
            and checks.is_due(run.t, end)
            and not run.problem.rations(run.t)
            and (online := run.estimate()).has_paths
        ):
            with suppress(OutOfTime), interruptible(run.problem.out_of_time):
                self.log(verdict_figures(checks.check(online)), run.t)

    def end_step(self, learner: Any, run: Run) -> None:
        """Call the callbacks, and offer the step for saving.

        After Ctrl-C in a callback the step is not offered, so a resumed run takes it again and calls them all.
        """
        try:
            self.listeners.call("on_step_end", learner=learner, diagnostics=run.history[run.t - 1])
        except Exception:
            self.offer(run)
            raise
        self.offer(run)

    def offer(self, run: Run) -> None:
        if self.recorder is not None:
            self.recorder.offer(run.snapshot())

    def publish(self, run: Run, posterior: Posterior) -> None:
        """Log the verdict at the end of a fit, and write the results and the plots."""
        if not self.has_finished(run.t):
            self.log(verdict_figures(posterior.estimate), run.t)
        if self.recorder is None:
            return
        self._replays.progress.stage("writing results and plots")
        began = time.perf_counter()
        self.recorder.open()
        self.recorder.save()
        run.seconds += time.perf_counter() - began
        self.recorder.publish(posterior, run.seconds)
        assert run.state is not None
        final = posterior.estimate.recursion
        engine = Engine(run.state, concluded=True, refined=None if final is run.state.recursion else final)
        self.recorder.offer(run.snapshot(True, engine))

    def close(self) -> None:
        """Save, free the run folder and flush the loggers."""
        if self.recorder is not None:
            self.recorder.close()
        self.listeners.flush()
        signals.withdraw(*self._rescues)

    @contextmanager
    def saving_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            try:
                self.listeners.flush("failed")
            finally:
                self.close()
            raise
