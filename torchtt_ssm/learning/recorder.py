"""Keeping a run on the disk: its checkpoint and its TensorBoard events."""

import threading
import time
import warnings
from collections import deque
from collections.abc import Mapping
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.fabric.loggers import Logger

from ..inference.recursion import Recursion
from ..inference.update import State
from ..runs.checkpoint import Checkpoint
from ..runs.config import read_config, write_config
from ..runs.events import Entry, Tail
from ..runs.folder import CHECKPOINT, CONFIG, EVENTS, RunFolder
from ..runs.identity import Identity
from ..runs.saved import CODEC, Saved
from ..runs.scalars import layout
from ..runs.storage import RunError
from .run import Run, Setup

SAVE_SECONDS = 5.0


class _Offer(NamedTuple):
    run: Run
    state: State
    seconds: float
    finished: bool
    refined: Recursion | None


class _Written(NamedTuple):
    """What the checkpoint holds: an offer, and the log up to the entry with the number `serial`."""

    offer: _Offer | None
    events: Tail | None
    serial: int


class Recorder(Logger):
    """Saves the last state that it was offered, at most `SAVE_SECONDS` later.

    A timer does that, so it also happens during a long step and while a stream waits for its next observation.
    """

    def __init__(self, path: Path, setup: Setup, resume: bool, overwrite: bool) -> None:
        self.folder, self._setup = RunFolder(path), setup
        self.folder.check_free(reuse=resume or overwrite)
        self.config: dict[str, Any] = {}  # what config.yaml says beyond the setup's options
        self._checkpoint = Checkpoint(self.folder.path / CHECKPOINT, CODEC)
        self.identity: Identity | None = None
        self._offer: _Offer | None = None
        self._written = _Written(None, None, 0)
        self._log: deque[tuple[int, Entry]] = deque()
        self._serial = 0
        self._timer: threading.Timer | None = None
        self._saving = threading.RLock()

    @property
    def name(self) -> str:
        return self.folder.path.name

    @property
    def version(self) -> None:
        return None

    @property
    def finished_at(self) -> int | None:
        """The latest step, if `fit` has ended there."""
        return self._offer.state.recursion.t if self._offer is not None and self._offer.finished else None

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        self.config |= params

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self._serial += 1
        self._log.append((self._serial, Entry(step or 0, time.time(), metrics)))

    def restore(self, device: torch.device) -> Run | None:
        """The run in the folder; None if it was stopped before its first save, or if there is none."""
        if not self.folder.holds_run:
            return None
        with self.folder.still():
            if not self._checkpoint.exists and not self.folder.was_saved:
                return None
            saved: Saved = self._checkpoint.load(device)
        run = Run.restore(self._setup, saved)
        self._offer = _Offer(run, saved.state, saved.seconds, saved.finished, saved.refined)
        self.identity, self._written = saved.identity, _Written(None, saved.events, 0)
        if (self.folder.path / CONFIG).exists():
            self.config = read_config(self.folder.path / CONFIG)
        return run

    def open(self) -> None:
        """Become the folder's writer. A run that has saved nothing yet takes the place of whatever run is there."""
        if not self.folder.claimed:
            self.folder.claim(clear=self._written.events is None)
            write_config(self.folder.path / CONFIG, self.config | self._setup.options)

    def offer(self, run: Run, *, finished: bool = False, refined: Recursion | None = None) -> None:
        assert run.state is not None
        self._offer = _Offer(run, run.state, run.seconds, finished, refined)
        if (timer := self._timer) is not None and timer.finished.is_set():
            self.save()  # the timer failed; try again where the error can be raised
        self.save_soon()

    def save_soon(self) -> None:
        if self._timer is None:
            timer = threading.Timer(SAVE_SECONDS, self._save_quietly)
            timer.daemon, self._timer = True, timer
            timer.start()

    def _save_quietly(self) -> None:
        timer = self._timer
        try:
            self.save()
        except Exception:
            self._timer = timer  # a spent timer tells `offer` of the failure

    def save(self) -> None:
        with self._saving:
            timer, self._timer = self._timer, None
            if timer is not None:
                timer.cancel()
            offer, (before, events, serial) = self._offer, self._written
            if offer is None or not self.folder.claimed:
                return
            run, t, folder = offer.run, offer.state.recursion.t, self.folder.path / EVENTS
            due = [item for item in takewhile(lambda item: item[1].step <= t, self._log.copy()) if item[0] > serial]
            if events is None or not events.write(folder):
                events = Tail.first(layout(run.problem))
                events.write(folder)
                self._written = _Written(before, events, serial)
            if offer is before and not due:
                return
            events = events.followed_by(entry for _, entry in due)
            assert self.identity is not None
            self._checkpoint.save(
                Saved(
                    identity=self.identity,
                    options=self._setup.options,
                    header=run.header,
                    data=tuple(run.data[:t]),
                    labels=tuple(run.labels[:t]),
                    history=tuple(run.history[:t]),
                    state=offer.state,
                    seconds=offer.seconds,
                    finished=offer.finished,
                    refined=offer.refined,
                    events=events,
                )
            )
            self._written = _Written(offer, events, due[-1][0] if due else serial)
            while self._log and self._log[0][0] <= self._written.serial:
                self._log.popleft()
            self.folder.note_saved()
            events.write(folder)

    def close(self) -> None:
        """Save, and let others write to the folder."""
        with self._saving:
            try:
                self.save()
            finally:
                self.folder.release()

    def abandon(self) -> None:
        """Close for a learner that no longer exists, and whose folder may not either."""
        if isinstance(threading.current_thread(), threading.Timer):
            threading.Thread(target=self.abandon, daemon=False).start()  # the collector may have run inside `save`
            return
        try:
            self.close()
        except RunError as error:
            if self.folder.path.exists():
                warnings.warn(f"the last steps were not saved: {error}", stacklevel=1)
