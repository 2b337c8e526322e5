"""Tables as plain text."""

import math
from collections.abc import Sequence


def number(value: float | None, pattern: str = ".4g") -> str:
    return "-" if value is None or math.isnan(value) else format(value, pattern)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines whose first column is flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
