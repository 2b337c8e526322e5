"""The run folder: which files belong to it, and who may write them."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from .checkpoint.segments import HEAD
from .storage import RunError, check_version, inside, remove, write, writing

VERSION = 1
MARKER, CONFIG, CHECKPOINT, EVENTS, PLOTS = "run.json", "config.yaml", "checkpoint", "tensorboard", "plots"
SUMMARY, FILTERING, SAMPLES, FORECAST = "summary.json", "filtering.csv", "samples.npz", "forecast.csv"
COMPONENTS, LOCK = "components.csv", ".lock"
WEIGHTS = f"{CHECKPOINT}/weights.ckpt"  # the copy of those that the command line was given
SERIES = "series"  # among the plots of a pooled run, with a folder for each series that was asked for
LOST = "unknown"  # the writer of a run whose marker is damaged or gone; the next writer leaves a new one


def _contents(folder: Path) -> list[str]:
    """What a run may have in `folder`, in the order of removal.

    A folder that was cleared only in part then holds no result and no checkpoint of the old run.
    """
    pictures = []
    if (folder / PLOTS).is_dir():  # only then is matplotlib worth importing
        from ..results import figures

        pictures = [f"{PLOTS}/{name}.png" for name in (*figures.PLOTS, "forecast")] + [f"{PLOTS}/{SERIES}"]
    return [SUMMARY, FILTERING, SAMPLES, FORECAST, COMPONENTS, *pictures, CHECKPOINT, EVENTS, CONFIG]


def lock_of(folder: Path) -> BaseFileLock:
    return FileLock(folder / LOCK, timeout=0, thread_local=False)


def acquire(lock: BaseFileLock, folder: Path) -> None:
    """Make `folder` if it is missing, and take its `lock`."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        inside(folder, LOCK)
        try:
            lock.acquire()
        except Timeout:
            raise RunError(f"{folder} is in use by another run; let it end, or close() its learner") from None


class RunFolder:
    """One writer at a time holds the lock. Each leaves its mark, so that an earlier writer cannot come back."""

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self._lock = lock_of(self.path)
        self._seen, self.was_saved = self._read_marker()

    def __getstate__(self) -> tuple[Path, str | None, bool]:
        """A copy may write only as long as nobody else has written since."""
        return self.path, self._seen, self.was_saved

    def __setstate__(self, state: tuple[Path, str | None, bool]) -> None:
        self.path, self._seen, self.was_saved = state
        self._lock = lock_of(self.path)

    def _read_marker(self) -> tuple[str | None, bool]:
        """The last writer, and whether the run has had a checkpoint."""
        marker = self.path / MARKER
        saved = (self.path / CHECKPOINT / HEAD).is_file()
        if not marker.exists():
            return (LOST, True) if saved else (None, False)
        try:
            content = json.loads(marker.read_bytes())
            if type(content["version"]) is not int:
                raise ValueError("the version is no number")
            check_version(content["version"], VERSION, marker)
            return str(content["writer"]), bool(content.get("saved")) or (self.path / SUMMARY).exists()
        except (OSError, ValueError, KeyError, TypeError) as error:
            if saved or all((self.path / name).exists() for name in (CONFIG, CHECKPOINT, EVENTS)):
                return LOST, saved or (self.path / SUMMARY).exists()
            raise RunError(f"{marker} is damaged, or is not from torchtt-ssm; choose another folder") from error

    def _write_marker(self, writer: str | None, saved: bool) -> None:
        write(self.path / MARKER, json.dumps({"version": VERSION, "writer": writer, "saved": saved}) + "\n")
        self._seen, self.was_saved = writer, saved

    def note_saved(self) -> None:
        """From now on, a missing checkpoint is damage and no reason to start again."""
        if not self.was_saved:
            self._write_marker(self._seen, True)

    @property
    def writer(self) -> str | None:
        """The mark of the last writer; None if the folder holds no run."""
        return self._seen

    @property
    def holds_run(self) -> bool:
        return self._seen is not None

    def check_free(self, reuse: bool) -> None:
        """Refuse a folder in which something would be lost. With `reuse`, an earlier run is no obstacle."""
        if self.path.exists() and not self.path.is_dir():
            raise RunError(f"{self.path} is a file, and a run needs a folder")
        if self.holds_run and not reuse:
            raise RunError(f"{self.path} already holds a run; ask for resume or overwrite, or choose another folder")
        if not self.holds_run and (found := [name for name in _contents(self.path) if (self.path / name).exists()]):
            raise RunError(f"{self.path} is not a run folder, and its {found[0]} would be lost; choose another folder")

    @property
    def claimed(self) -> bool:
        return self._lock.is_locked

    @contextmanager
    def still(self) -> Iterator[None]:
        """Inside, nobody writes."""
        acquire(self._lock, self.path)
        try:
            self._seen, self.was_saved = self._read_marker()
            yield
        finally:
            self.release()

    def claim(self, clear: bool) -> None:
        """Become the writer until `release`. With `clear`, remove an earlier run's files, and no others."""
        acquire(self._lock, self.path)
        try:
            if self._read_marker()[0] != self._seen:
                raise RunError(f"another run has changed {self.path} meanwhile; resume it with a new learner")
            for name in (CHECKPOINT, EVENTS, PLOTS):
                inside(self.path, name)
            if clear:
                self._clear()
            self._write_marker(uuid.uuid4().hex, self.was_saved)
            with writing(self.path):
                for name in (CHECKPOINT, EVENTS):
                    (self.path / name).mkdir(exist_ok=True)
        except BaseException:
            self.release()
            raise

    def _clear(self) -> None:
        """The old writer's mark stays until its files are gone, so a batch still knows the run as outdated."""
        if self.holds_run:
            self._write_marker(self._seen, False)
        with writing(self.path):
            for path in (self.path / name for name in _contents(self.path)):
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    remove(path)

    def release(self) -> None:
        self._lock.release(force=True)
