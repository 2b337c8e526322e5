"""From exceptions and signals to one line and an exit status."""

import os
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

DEBUG = "TORCHTT_SSM_TRACEBACK"


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a run as Ctrl-C does."""


def _terminate(number: int, frame: Any) -> None:
    raise _Terminated


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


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
