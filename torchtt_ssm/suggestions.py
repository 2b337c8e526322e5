"""Refusing a misspelt name."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any


def refuse_unknown(given: Iterable[Any], known: Collection[str], what: str) -> None:
    """Raise a ValueError for the first name that is not known, and suggest the nearest that is."""
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(str(name).lower(), known, 1)
            hint = f"did you mean {near[0]!r}?" if near else f"the choices are: {', '.join(known) or 'none'}"
            raise ValueError(f"unknown {what} {name!r}; {hint}")
