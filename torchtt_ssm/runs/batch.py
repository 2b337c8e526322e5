"""The folder of many runs that are fitted one by one. It holds a run folder for each series, and their table."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .folder import LOCK, RunFolder, acquire, lock_of
from .storage import PARTIAL, RunError, check_version, inside, remove, write

VERSION = 1
TABLE, OWN = "runs.csv", ".batch"
RESERVED = (TABLE, TABLE + PARTIAL, OWN, LOCK)  # No series may have a folder of these names.
OUTDATED, WEIGHTS = "outdated.json", "weights.ckpt"


class BatchFolder:
    """One batch at a time holds the lock.

    An overwrite replaces each run only when its turn comes, so it first lists the old runs, each with the mark of its
    last writer. A run that still has that mark is outdated, and a resumed batch replaces it instead of continuing it.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.table, self.weights = path, path / TABLE, path / OWN / WEIGHTS

    @contextmanager
    def claimed(
        self, names: Collection[str], resume: bool, overwrite: bool, weights: bytes | None
    ) -> Iterator[set[str]]:
        """Inside, no other batch writes here. It gives those of the folders `names` whose runs are outdated.

        A batch that starts anew keeps the model's `weights`, for the series that a resumed one has yet to begin.
        """
        lock = lock_of(self.path)
        acquire(lock, self.path)
        try:
            old = self._writers(names)
            if not (resume or overwrite) and (found := [TABLE] if self.table.exists() else list(old)):
                raise RunError(f"{self.path / found[0]} exists; ask for resume or overwrite, or choose another folder")
            if not (resume and old):
                self._keep(WEIGHTS, weights)
            if overwrite:
                self._list(self._listed(tolerant=True) | old)
                remove(self.table)
            yield set(self._listed())
            self._list(self._listed(tolerant=True))
        finally:
            with suppress(OSError):  # On Windows it goes with the release. A batch that has ended leaves only results.
                (self.path / LOCK).unlink()
            lock.release()

    def _writers(self, names: Collection[str]) -> dict[str, str]:
        """The mark of each folder that holds a run. One that cannot be read gets its error when its turn comes."""
        found = {}
        for name in names:
            with suppress(RunError):
                if (writer := RunFolder(inside(self.path, name)).writer) is not None:
                    found[name] = writer
        return found

    def _listed(self, tolerant: bool = False) -> dict[str, str]:
        """The listed runs that are still outdated. If `tolerant`, a damaged list counts as an empty one."""
        if not (path := inside(self.path, OWN) / OUTDATED).exists():
            return {}
        try:
            content = json.loads(path.read_bytes())
            check_version(content["version"], VERSION, path)
            listed = dict(content["writers"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            if tolerant:
                return {}
            raise RunError(f"{path} is damaged, so old runs cannot be told from new ones; overwrite again") from error
        return {name: writer for name, writer in self._writers(listed).items() if writer == listed[name]}

    def _list(self, writers: dict[str, str]) -> None:
        self._keep(OUTDATED, json.dumps({"version": VERSION, "writers": writers}) + "\n" if writers else None)

    def _keep(self, name: str, content: str | bytes | None) -> None:
        """Write one of the batch's own files, or remove it if it has no content."""
        path = inside(self.path, OWN) / name
        if content is not None:
            write(path, content, parents=True)
        else:
            remove(path)
            with suppress(OSError):  # the folder may hold another file, or not exist
                path.parent.rmdir()
