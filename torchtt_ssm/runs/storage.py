"""What every stored format shares: a version, and writes that happen whole or not at all."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

PARTIAL = ".partial"
PAUSES = (0.02, 0.05, 0.1, 0.3, 0.5, 1.0)  # seconds; a reader or a virus scanner on Windows holds a file briefly
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)


class RunError(RuntimeError):
    """A run's folder or checkpoint cannot be used as asked."""


def check_version(found: Any, known: int, path: Path) -> None:
    if type(found) is not int or found < 1:
        raise RunError(f"{path} has no valid format version; found {found!r}")
    if found > known:
        raise RunError(f"{path} has format version {found}, but this torchtt-ssm reads up to {known}; upgrade it")


def inside(folder: Path, *names: str) -> Path:
    """The path of `names` in `folder`, for writing. It is refused if a link or a name such as .. leads elsewhere.

    The user chose `folder`, which may be a link itself. What it holds may have come from anyone.
    """
    path, real = folder.joinpath(*names), Path(os.path.realpath(folder))
    found = Path(os.path.realpath(path))
    if found != real.joinpath(*names) or not found.is_relative_to(real):
        raise RunError(f"{path} leads to {found}, and nothing is written through a link; remove it, or copy its files")
    return path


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
            partial.unlink(missing_ok=True)  # it may be a link, and a new file is never opened through one
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _patiently(lambda: partial.replace(path), path)
        finally:
            partial.unlink(missing_ok=True)
        if os.name == "posix":
            _sync_folder(path.parent)


def _sync_folder(path: Path) -> None:
    """A new name is durable only once its folder is. Some shared disks refuse this, and keep the name all the same."""
    try:
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise


def _patiently(change: Callable[[], object], path: Path) -> None:
    """Windows refuses to replace or remove a file while another program has it open."""
    for pause in (*PAUSES, None):
        try:
            change()
            return
        except PermissionError as error:
            if pause is None:
                raise RunError(f"cannot write {path}: {error.strerror}; it may be open in another program") from error
            time.sleep(pause)


def remove(path: Path) -> None:
    """If it exists."""
    with writing(path):
        _patiently(lambda: path.unlink(missing_ok=True), path)


def write(path: Path, content: str | bytes, *, parents: bool = False) -> None:
    """Atomically. With `parents`, missing folders are made."""
    if parents:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
