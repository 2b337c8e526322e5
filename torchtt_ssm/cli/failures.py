"""From exceptions and signals to one line and an exit status."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

DEBUG = "TORCHTT_SSM_TRACEBACK"


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a run as Ctrl-C does."""


def _terminate(number: int, frame: Any) -> None:
    raise _Terminated


def _leave(number: int, frame: Any) -> None:
    os.write(2, b"stopped\n")
    os._exit(128 + number)


@contextmanager
def starting() -> Iterator[None]:
    """Inside, Ctrl-C and SIGTERM end the process at once, so nothing that needs saving may be done here.

    An exception that is raised inside the import of a compiled library can be swallowed, or abort the interpreter.
    """
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, _leave) for number in numbers if signal.getsignal(number) != signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def say_notes(path: str, notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {path}: {note}")


def one_line(error: Exception) -> str:
    """The message. Where the environment asks for tracebacks, the error is raised instead."""
    if os.environ.get(DEBUG):
        raise error
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError | RuntimeError) else f"{type(error).__name__}: {text}"


def guarded(work: Callable[[], int]) -> int:
    """The status of `work`; 1 after an error, and 128 plus the signal's number after Ctrl-C or SIGTERM."""
    handles_signals = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _terminate) if handles_signals else None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: say(f"note: {message}")
            return work()
    except KeyboardInterrupt as stop:
        say("stopped; fit --resume continues a run from its last saved step")
        return 128 + (signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT)
    except BrokenPipeError:
        raise
    except Exception as error:
        say(f"error: {one_line(error)}")
        return 1
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)
