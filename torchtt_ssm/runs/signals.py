"""Keeping Ctrl-C and SIGTERM from costing any work. Python handles signals in the main thread alone."""

import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

STOPS = (signal.SIGINT, signal.SIGTERM)
LONGEST_SAVE = 60.0  # seconds after SIGTERM; a disk that hangs must not keep the process alive
Handler = Callable[[int, Any], None]

_rescues: set[Callable[[], None]] = set()


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def handled_by(handler: Handler) -> Iterator[None]:
    """Inside, `handler` takes Ctrl-C and SIGTERM, unless the process ignores them or handles them outside Python."""
    before = {number: signal.getsignal(number) for number in STOPS if _in_main_thread()}
    before = {number: old for number, old in before.items() if old not in (signal.SIG_IGN, None)}
    try:
        for number in before:
            signal.signal(number, handler)
        yield
    finally:
        for number, old in reversed(before.items()):  # Ctrl-C last, since its handler raises
            signal.signal(number, old)


@contextmanager
def held() -> Iterator[None]:
    """Inside, Ctrl-C and SIGTERM wait. They take effect at the end."""
    arrived: dict[int, Any] = {}
    try:
        with handled_by(arrived.__setitem__):
            yield
    finally:
        for number, frame in arrived.items():
            if callable(handler := signal.getsignal(number)):
                handler(number, frame)
            else:
                signal.raise_signal(number)


def before_sigterm(rescue: Callable[[], None]) -> None:
    """Have `rescue` called before SIGTERM ends the process, until `withdraw`.

    A program with a handler of its own is left alone: it decides whether to end, and an ordinary exit saves too.
    """
    _rescues.add(rescue)
    if _in_main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _rescue_and_end)


def withdraw(*rescues: Callable[[], None]) -> None:
    """Forget `rescues`. When none is left, SIGTERM gets its default action back."""
    _rescues.difference_update(rescues)
    if not _rescues and _in_main_thread() and signal.getsignal(signal.SIGTERM) is _rescue_and_end:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _rescue_and_end(number: int, frame: Any) -> None:
    """It raises nothing, since a finaliser or a bare `except` could swallow that.

    The rescues run in another thread, because this one may be inside a call of the model, with torch's modes on.
    """
    try:
        for stop in STOPS:
            signal.signal(stop, signal.SIG_IGN)
        worker = threading.Thread(target=_rescue, daemon=True)
        worker.start()
        worker.join(LONGEST_SAVE)
    finally:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
        os._exit(128 + number)  # the first process of a container survives the default action


def _rescue() -> None:
    for rescue in tuple(_rescues):
        try:
            rescue()
        except Exception as error:
            warnings.warn(f"the last steps were not saved: {error}", stacklevel=1)


if hasattr(os, "register_at_fork"):  # a forked child must not write to its parent's run
    os.register_at_fork(after_in_child=lambda: withdraw(*_rescues))
