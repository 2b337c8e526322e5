"""The command line: parsing and wiring. Nothing imports torch until a command needs it."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from .failures import guarded
from .flags import parse

_HOMES = {"fit": "fitting", "simulate": "series", "inspect": "series", "forecast": "stored", "plot": "stored"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""

    def run() -> int:
        command, options = parse(sys.argv[1:] if argv is None else list(argv))
        status = getattr(import_module(f".{_HOMES[command]}", __name__), command)(options)
        sys.stdout.flush()
        return status or 0

    try:
        return guarded(run)
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
