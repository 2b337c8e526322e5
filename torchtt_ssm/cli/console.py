"""Standard output and standard error. Their encoding may lack a character of a name, as that of a Windows pipe does."""

import sys
from collections.abc import Iterable


def say(message: str) -> None:
    """A line on standard error, where Python escapes what it cannot encode."""
    print(message, file=sys.stderr, flush=True)


def say_notes(path: str, notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {path}: {note}")


def show(*lines: object) -> None:
    """A report for people, on standard output. A character that its encoding lacks is escaped."""
    text = "\n".join(map(str, lines))
    try:
        print(text, flush=True)
    except UnicodeEncodeError:
        print(text.encode(sys.stdout.encoding, "backslashreplace").decode(sys.stdout.encoding), flush=True)


def show_csv(text: str) -> None:
    """A table on standard output. A pipe or a file gets UTF-8, as in the files that the commands write."""
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        show(text.removesuffix("\n"))
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
