"""What to say when a column only might be the time."""

from __future__ import annotations

import re

import numpy as np

from .cells import Column, is_missing, is_number
from .index import has_row_labels
from .names import time_word
from .options import DataOptions
from .stamps import epoch_unit, numbers
from .table import Table


def check_unindexed(table: Table, filled: list[int], chosen: list[int], options: DataOptions, notes: list[str]) -> None:
    """Before rows are taken in the file's order, look for a column that may be the time.

    One that is named like a time stops the reading if the order or the window is in doubt. A weaker sign gets a note.
    """
    if len(filled) < 2:
        return
    for j in filled:
        named = time_word(table.names[j]) is not None
        if not (named or (j == filled[0] and j not in chosen and not has_row_labels(table, filled))):
            continue
        column = table.column(j)
        column = column.take(i for i, cell in enumerate(column.cells) if not is_missing(cell))
        advice = f"pass --index {j + 1} if it is the time, or --index 0 to take the rows as they stand"
        if numeric := all(map(is_number, column.cells)):
            values = numbers(column)
            steps = np.diff(values)
            if named and (steps < 0).any() and (steps <= 0).all():
                raise column.error(int((steps < 0).argmax()) + 1, f"runs downwards, as if newest first; {advice}")
        if j in chosen or not column.cells:
            continue
        if numeric:
            sign = "is named like a time" if named else _sign_in_numbers(values, unused=bool(options.columns))
        else:
            sign = _sign_in_words(column, named)
            advice = "if it is the time, write it like 2024-01-31; --index 0 takes the rows as they stand"
        if named and (options.start is not None or options.end is not None):
            raise column.error(0, f"may be a time, but --start and --end would count steps; {advice}")
        if sign:
            notes.append(f"column {column.name!r} {sign}, but is not the index; {advice}")
        if named and len(set(column.cells)) > 1:
            return  # A month or an hour further right may fall while the time goes on.


def _sign_in_numbers(values: np.ndarray, unused: bool) -> str | None:
    steps = np.diff(values)
    if len(steps) < 2:
        return None
    even = (steps == steps[0]).all() and (values == values.round()).all()
    if even and steps[0] == 1:
        return "counts up by one"
    if (unit := epoch_unit(values)) and (steps >= 0).all() and steps.any():
        return f"may count {unit} since 1970"
    # Observations may well fall throughout, but not in equal steps.
    return "runs downwards" if (steps < 0).all() and (unused or even) else None


def _sign_in_words(column: Column, named: bool) -> str | None:
    stamped = len(set(column.cells)) > 1 and all(re.search(r"\d", str(cell)) for cell in column.cells)
    if named and stamped:
        raise column.error(
            next(i for i, cell in enumerate(column.cells) if not is_number(cell)),
            "may be a time but cannot be read, so the order of the rows is unknown; "
            "write it like 2024-01-31, or pass --index 0 to take the rows as they stand",
        )
    return "is named like a time" if named else "may hold times" if stamped else None
