"""Limits on the size of an input file."""

from .series import DataError

LIMITS = {
    "bytes": 100_000_000,
    "bytes when unpacked": 200_000_000,
    "characters in a line": 1_000_000,
    "rows": 1_000_000,
    "columns": 1_000,
    "cells": 10_000_000,
}


def check_limits(**counts: int) -> None:
    """Refuse a count above its limit; keywords are the keys of `LIMITS`, with underscores for spaces."""
    for key, count in counts.items():
        what = key.replace("_", " ")
        if count > LIMITS[what]:
            raise DataError(f"the file is over the limit of {LIMITS[what]:,} {what}; save the part you need by itself")
