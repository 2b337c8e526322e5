"""What every stored format shares: a version, and writes that happen whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

PARTIAL = ".partial"


class RunError(RuntimeError):
    """A run's folder or checkpoint cannot be used as asked."""


def check_version(found: Any, known: int, path: Path) -> None:
    if type(found) is not int or found < 1:
        raise RunError(f"{path} has no valid format version; found {found!r}")
    if found > known:
        raise RunError(f"{path} has format version {found}, but this torchtt-ssm reads up to {known}; upgrade it")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the file system as a `RunError`."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from error


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once all of it is on the disk."""
    partial = path.with_name(path.name + PARTIAL)
    with writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        if os.name == "posix":  # the new name is durable only once its folder is
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def write(path: Path, content: str | bytes, *, parents: bool = False) -> None:
    """Atomically. With `parents`, missing folders are made."""
    if parents:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)
