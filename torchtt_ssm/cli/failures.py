"""From exceptions and signals to one line and an exit status."""

import _thread
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from ..runs.signals import STOPS, handled_by
from .console import say

DEBUG = "TORCHTT_SSM_TRACEBACK"
REPEAT_SECONDS = 0.05


class _Stop:
    """Turns Ctrl-C and SIGTERM into `KeyboardInterrupt`, on whose way up a run is saved.

    Python drops an exception that is raised in a finaliser, and so does a bare `except`. The first signal is therefore
    repeated until the work has ended. While its exception is being handled, no signal raises another.

    Attributes:
        number: That of the first signal, if there was one.
    """

    def __init__(self) -> None:
        self.number: int | None = None
        self._ended = threading.Event()
        self._repeater = threading.Thread(target=self._repeat, daemon=True)

    def handle(self, number: int, frame: Any) -> None:
        if self._ended.is_set():
            return
        if self.number is None:
            self.number = number
            self._repeater.start()
        error = sys.exc_info()[1]
        while error is not None and not isinstance(error, KeyboardInterrupt):
            error = error.__context__
        if error is None:
            raise KeyboardInterrupt

    def _repeat(self) -> None:
        while self.number is not None and not self._ended.wait(REPEAT_SECONDS):
            if hasattr(signal, "pthread_kill"):  # which also ends a wait in the system
                signal.pthread_kill(threading.main_thread().ident or 0, self.number)
            else:
                _thread.interrupt_main(signal.Signals(self.number))

    def end(self) -> None:
        """From now on, signals do nothing."""
        self._ended.set()
        if self._repeater.is_alive():
            self._repeater.join()


@contextmanager
def _in_lines() -> Iterator[None]:
    """Inside, a warning is one line. A `KeyboardInterrupt` that Python drops is not reported, since it is repeated."""
    report = sys.unraisablehook
    sys.unraisablehook = lambda lost: None if lost.exc_type is KeyboardInterrupt else report(lost)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: say(f"note: {message}")
            yield
    finally:
        sys.unraisablehook = report


def _leave(number: int, frame: Any) -> None:
    os.write(2, b"stopped\n")
    os._exit(128 + number)


def starting() -> AbstractContextManager[None]:
    """Inside, Ctrl-C and SIGTERM end the process at once, so nothing that needs saving may be done here.

    An exception that is raised inside the import of a compiled library can abort the interpreter.
    """
    return handled_by(_leave)


def one_line(error: Exception) -> str:
    """The message. Where the environment asks for tracebacks, the error is raised instead."""
    if os.environ.get(DEBUG):
        raise error
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = " ".join(str(error).split())
    return text if isinstance(error, ValueError | RuntimeError) else f"{type(error).__name__}: {text}"


def guarded(work: Callable[[], int], last: bool) -> int:
    """The status of `work`; 1 after an error, and 128 plus the signal's number after Ctrl-C or SIGTERM.

    If it is the `last` work of the process, later signals cannot disturb the exit that follows a stop.
    """
    stop, status = _Stop(), 1
    with _in_lines(), handled_by(stop.handle):
        try:
            try:
                status = work()
            finally:
                stop.end()
        except KeyboardInterrupt:
            stop.end()  # the signal may have come just before the call above
            stop.number = stop.number or signal.SIGINT
        except BrokenPipeError:
            raise
        except Exception as error:
            say(f"error: {one_line(error)}")
    if stop.number is None:
        return status
    for number in STOPS if last else ():
        signal.signal(number, signal.SIG_IGN)
    say("stopped; fit --resume continues a run from its last saved step")
    return 128 + stop.number
