"""The command line: parsing and wiring. Nothing heavy is imported until Ctrl-C has been provided for."""

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from .failures import guarded, starting


@contextmanager
def _lasting() -> Iterator[None]:
    """For a process of our own: what imports make lives to its end, and scanning that for garbage takes a second."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _without_screen() -> Iterator[None]:
    """A notebook passes its own backend on to commands, and matplotlib fails to load where that is not installed."""
    before, os.environ["MPLBACKEND"] = os.environ.get("MPLBACKEND"), "agg"
    try:
        yield
    finally:
        if before is None:
            del os.environ["MPLBACKEND"]
        else:
            os.environ["MPLBACKEND"] = before


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""

    def run() -> int:
        with starting(), _lasting() if argv is None else nullcontext():
            from ..data.options import on_command_line
            from .parsing import parse

            command, options = parse(sys.argv[1:] if argv is None else list(argv))
            work = getattr(import_module(f".commands.{command}", __name__), command)
        with on_command_line():
            status = work(options)
        sys.stdout.flush()
        return status or 0

    try:
        with _without_screen():
            return guarded(run, last=argv is None)
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
