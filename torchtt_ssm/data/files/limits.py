"""Limits on the size of an input file."""

from ..series import DataError

LIMITS = {
    "bytes": 250_000_000,
    "bytes when unpacked": 200_000_000,
    "characters in a line": 1_000_000,
    "rows": 2_500_000,
    "columns": 1_000,
    "cells": 25_000_000,
}
CELL_BY_CELL = {"bytes": 100_000_000, "rows": 1_000_000, "cells": 10_000_000}  # for workbooks and untidy text


def check_limits(cell_by_cell: bool = False, **counts: int) -> None:
    """Refuse a count above its limit; keywords are the keys of `LIMITS`, with underscores for spaces."""
    for key, count in counts.items():
        what = key.replace("_", " ")
        if count > LIMITS[what]:
            raise DataError(f"the file is over the limit of {LIMITS[what]:,} {what}; save the part you need by itself")
        if cell_by_cell and count > CELL_BY_CELL.get(what, count):
            raise DataError(
                f"the file is over the limit of {CELL_BY_CELL[what]:,} {what}; save the part you need by itself, "
                "or the whole as Parquet or as a clean CSV file"
            )
