"""Keeping a run on the disk: its checkpoint, its TensorBoard events and its results."""

import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..results.posterior import Posterior
from . import outputs
from .checkpoint.contents import Checkpoint, Saved, Snapshot
from .config import read_own_config, write_config
from .events import Entry, Tail
from .folder import CHECKPOINT, CONFIG, EVENTS, PLOTS, RunFolder
from .scalars import Charts
from .signals import held
from .storage import RunError, write

SAVE_SECONDS = 5.0  # the most work that a crash can cost; saving then takes a few hundredths of the time


class _Written(NamedTuple):
    """What the checkpoint holds: an offer, and the log up to the entry with the number `serial`."""

    offer: Snapshot | None
    events: Tail | None
    serial: int


class Recorder:
    """Saves the last state that it was offered, at most `SAVE_SECONDS` later.

    A timer does that, so it also happens during a long step and while a stream waits for its next observation.
    """

    def __init__(self, folder: RunFolder, options: dict[str, Any]) -> None:
        self.folder, self._options = folder, options
        self.config: dict[str, Any] = {}  # what config.yaml says beyond the options
        self.attachments: dict[str, bytes] = {}  # files that have yet to be written, by their path in the folder
        self._checkpoint = Checkpoint(self.folder.path / CHECKPOINT)
        self._layout: dict[str, Any] = {}
        self._charts: Charts | None = None
        self._offer: Snapshot | None = None
        self._written = _Written(None, None, 0)
        self._log: deque[tuple[int, Entry]] = deque()
        self._serial = 0
        self._timer: threading.Timer | None = None
        self._saving = threading.RLock()
        self._events_checked = self._events_lost = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Of a recorder that is closed. The copy goes on in the same folder, after `begin`."""
        kept = {"config": self.config, "_log": self._log, "_serial": self._serial}
        return Recorder, (self.folder, self._options), kept | {"_written": self._written._replace(offer=None)}

    @contextmanager
    def _undisturbed(self) -> Iterator[None]:
        """Inside, no other thread saves, and no signal cuts the work short."""
        with held(), self._saving:
            yield

    @property
    def finished_at(self) -> int | None:
        """The latest step, if `fit` has ended there."""
        return self._offer.t if self._offer is not None and self._offer.facts.finished else None

    def log(self, values: Mapping[str, Any], step: int) -> None:
        """Scalars, text, and images as PNG. They are written with the first save that includes `step`."""
        self._serial += 1
        self._log.append((self._serial, Entry(step, time.time(), values)))

    def load(self, device: torch.device) -> Saved | None:
        """The run in the folder; None if it was stopped before its first save, or if there is none."""
        if not self.folder.holds_run:
            return None
        with self.folder.still():
            if not self._checkpoint.exists and not self.folder.was_saved:
                return None
            saved = self._checkpoint.load(device)
        self._written = _Written(None, saved.record.events, 0)
        if (config := read_own_config(path := self.folder.path / CONFIG)) is None:
            warnings.warn(f"{path} is damaged or missing, and is written anew", stacklevel=4)
        self.config = config or {}
        return saved

    def begin(self, charts: Charts, restored: Snapshot | None = None) -> None:
        """Learn which run this is. It changes no file."""
        self._charts, self._layout, self._offer = charts, charts.layout(), restored

    def rewind(self, t: int) -> None:
        """Forget what was logged after step `t`, since those steps are taken again. It changes no file."""
        with self._undisturbed():
            _, events, serial = self._written
            self._log = deque(item for item in self._log if item[1].step <= t)
            self._written = _Written(None, events and self._whole_events(events, t), serial)
            self._offer = None

    def _whole_events(self, events: Tail, t: int) -> Tail:
        """The events of steps 1..t as one tail. The steps' figures that the file has lost are logged again."""
        waiting = {(entry.step, tag) for _, entry in self._log.copy() for tag in entry.values}
        expected = []
        if (run := self._offer) is not None and self._charts is not None:
            for k in range(1, min(t, len(run.history)) + 1):
                values = self._charts.scalars(k, run.history, run.data, run.pool)
                expected.append(Entry(k, time.time(), {tag: x for tag, x in values.items() if (k, tag) not in waiting}))
        whole, lost = events.whole(self.folder.path / EVENTS, Tail.first(self._layout), expected, t)
        self._events_lost |= lost
        return whole

    def open(self) -> None:
        """Become the folder's writer. A run that has saved nothing yet takes the place of whatever run is there."""
        if not self.folder.claimed:
            with self._undisturbed():
                self.folder.claim(clear=self._written.events is None)
                for name in list(self.attachments):
                    write(self.folder.path / name, self.attachments.pop(name))
                write_config(self.folder.path / CONFIG, self.config | self._options)

    def change_options(self, options: dict[str, Any]) -> None:
        """Keep config.yaml true when the run has moved to another device."""
        self._options = options
        if self.folder.claimed:
            write_config(self.folder.path / CONFIG, self.config | options)

    def offer(self, run: Snapshot) -> None:
        self._offer = run
        if (timer := self._timer) is not None and timer.finished.is_set():
            self.save()  # the timer failed; try again where the error can be raised
        self.save_soon()

    def publish(self, posterior: Posterior, seconds: float) -> None:
        """Write the results and the plots. TensorBoard gets the plots of a step once."""
        outputs.write_results(self.folder.path, posterior, seconds)
        images = outputs.write_plots(self.folder.path / PLOTS, posterior)
        if self.finished_at != posterior.t:
            self.log({f"plots/{name}": image for name, image in images.items()}, posterior.t)

    def save_soon(self) -> None:
        if self._timer is None:
            timer = threading.Timer(SAVE_SECONDS, self._save_quietly)
            with held():
                timer.daemon, self._timer = True, timer
                timer.start()

    def _save_quietly(self) -> None:
        timer = self._timer
        try:
            self.save()
        except Exception:
            self._timer = timer  # a spent timer tells `offer` of the failure

    def save(self) -> None:
        with self._undisturbed():
            timer, self._timer = self._timer, None
            if timer is not None:
                timer.cancel()
            offer, (before, events, serial) = self._offer, self._written
            if offer is None or not self.folder.claimed:
                return
            t, folder = offer.t, self.folder.path / EVENTS
            due = [item for item in takewhile(lambda item: item[1].step <= t, self._log.copy()) if item[0] > serial]
            if events is None or not ((self._events_checked or events.fits(folder)) and events.write(folder)):
                events, before = Tail.first(self._layout) if events is None else self._whole_events(events, t), None
                events.write(folder)
                self._written = _Written(before, events, serial)
            self._events_checked = True
            if offer is before and not due:
                return
            events = events.followed_by(entry for _, entry in due)
            self._checkpoint.save(offer, events)
            self._written = _Written(offer, events, due[-1][0] if due else serial)
            while self._log and self._log[0][0] <= self._written.serial:
                self._log.popleft()
            self.folder.note_saved()
            events.write(folder)
            if self._events_lost:
                self._events_lost = False
                warnings.warn(
                    f"the events in {folder} were damaged or missing. Each step's figures are logged again, but not "
                    "the earlier verdicts, plots and values of callbacks",
                    stacklevel=1,
                )

    def close(self) -> None:
        """Save, and let others write to the folder."""
        with self._undisturbed():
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


def read_run(path: Path, device: torch.device) -> Saved:
    """The last save of a run, which may still be going. It takes no lock and writes nothing."""
    folder = RunFolder(path)
    checkpoint = Checkpoint(folder.path / CHECKPOINT)
    if not (folder.holds_run and (checkpoint.exists or folder.was_saved)):
        raise RunError(f"{path} holds no saved run; give a folder that fit has written")
    return checkpoint.load(device)


def stored_device(folder: RunFolder) -> str | None:
    """The kind of device that the run in `folder` was on, if it says."""
    return (read_own_config(folder.path / CONFIG) or {}).get("device") if folder.holds_run else None
