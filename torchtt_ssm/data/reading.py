"""From a file and the data flags to a `Series`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from .files.cells import Cell, Gap, excerpt, is_number
from .files.clean import read_clean
from .files.delimited import read_delimited
from .files.layout import find_table
from .files.limits import LIMITS, check_limits
from .files.packed import unpack
from .files.selection import Steps
from .files.table import Row, Table
from .files.typed import read_npy, read_parquet
from .files.wide import turn, unroll_months
from .files.workbook import read_xlsx
from .names import INDEX_NAMES
from .options import DataOptions, for_the_caller
from .panel import Panel
from .series import DataError, Series, Standardization
from .transforms import standardize

__all__ = ["DataError", "DataOptions", "read_panel", "read_series"]

_DEFAULTS = DataOptions()


def read_series(
    path: str | PathLike[str], options: DataOptions = _DEFAULTS, standardization: Standardization | None = None
) -> Series:
    """Read delimited text, .xlsx, Parquet or .npy, also compressed; the content tells which, not the name.

    Args:
        path: The file, or a folder that holds the parts of a Parquet data set.
        options: The data flags.
        standardization: Applied in place of a fresh one, so that the old rows of a grown file keep their values.

    Raises:
        DataError: The file cannot be read, or could be read in more than one way.
    """
    with _reporting(path) as notes:
        series = _only(_split(_load(Path(path), options, notes), options, notes))
        if options.standardize or standardization is not None:
            series = standardize(series, standardization)
    return replace(series, notes=tuple(notes))


def read_panel(
    path: str | PathLike[str], options: DataOptions, standardization: Standardization | None = None
) -> Panel:
    """Read a long-format file, whose column `options.by` tells the series apart.

    A transform acts within each series, and one standardisation serves all. The arguments are those of `read_series`.
    """
    with _reporting(path) as notes:
        if not options.label_columns:
            raise DataError("a panel needs --by, the column that holds the series' labels")
        panel = Panel(_split(_load(Path(path), options, notes), options, notes))
        if options.standardize or standardization is not None:
            panel = panel.standardized(standardization)
    return replace(panel, notes=tuple(notes))


def read_inputs(
    path: str | PathLike[str], options: DataOptions, names: tuple[str, ...] = (), index: str | None = None
) -> dict[str, Series]:
    """Read a file of covariates alone, into series with no observed column.

    They are by label if the file has the columns `options.by`. Otherwise there is one, with the label "".

    Args:
        path: The file.
        options: The data flags.
        names: The covariates that a run expects. Without them, or without a header, all columns of values are read.
        index: The name of the run's index, which is the default if the file has such a column.
    """
    with _reporting(path) as notes:
        table = _load(Path(path), options, notes)
        known = {name.casefold() for name in table.names if name}
        if not known.issuperset(str(key).casefold() for key in options.label_columns):
            options = replace(options, by=())
        unnamed = names == tuple(f"u{j + 1}" for j in range(len(names))) and not known.issuperset(names)
        if known and not unnamed and not options.covariates:
            options = replace(options, covariates=names)
        if options.index is None and index is not None and index.casefold() in known:
            options = replace(options, index=index)
        elif options.index is None and index is None and any(name.lower() in INDEX_NAMES for name in names):
            options = replace(options, index=0)  # The run took that column as a covariate alone.
        steps = Steps.of(table, options, notes)
        inputs = steps.named(options.covariates, "covariates") or steps.rest([], "covariates", notes)
        found = steps.series([], inputs, notes)
    if len(names) == len(inputs):
        found = {label: replace(series, covariate_names=names) for label, series in found.items()}
    return {label: replace(series, notes=tuple(notes)) for label, series in found.items()}


@contextmanager
def _reporting(path: str | PathLike[str]) -> Iterator[list[str]]:
    """A list for notes, which is kept short. Errors get the file's name."""
    notes: list[str] = []
    try:
        yield notes
    except OSError as error:
        raise DataError(f"{path}: {error.strerror or error}") from error
    except DataError as error:
        raise DataError(f"{path}: {for_the_caller(str(error))}") from None
    if len(notes) > 40:
        notes[20:-20] = [f"({len(notes) - 40} more notes)"]
    notes[:] = map(for_the_caller, notes)


def _load(path: Path, options: DataOptions, notes: list[str]) -> Table:
    if path.is_dir():
        return _marked(read_parquet(path, options), options)
    check_limits(bytes=path.stat().st_size)
    with path.open("rb") as file:
        raw = file.read(LIMITS["bytes"] + 1)  # A pipe has no size to ask for.
    check_limits(bytes=len(raw))
    raw, chosen = unpack(raw, options.sheet, notes)
    options = replace(options, sheet=None) if chosen else options
    if not raw.strip():
        raise DataError("the file is empty")
    if raw.startswith(b"\x93NUMPY"):
        return read_npy(raw, options)
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or raw[4:5] == b"\x15"):
        return _marked(read_parquet(raw, options), options)
    workbook = raw.startswith(b"PK\x03\x04")
    if not workbook and (table := read_clean(raw, options, notes)):
        table = _marked(table, options)
    else:
        grid = read_xlsx(raw, options, notes) if workbook else read_delimited(raw, options, notes)
        if words := _missing_words(options):
            grid = replace(grid, rows=[Row(row.number, _mark(row.cells, words)) for row in grid.rows])
        table = (options.header is None and turn(grid, notes)) or find_table(grid, options, notes)
    return table if options.columns or options.covariates else unroll_months(table, notes)


def _missing_words(options: DataOptions) -> set[str]:
    """The words of ``--missing``. Its numbers wait until the observed columns are known."""
    return {str(word).lower() for word in options.missing if not is_number(str(word))}


def _mark(cells: list[Cell], words: set[str]) -> list[Cell]:
    return [Gap(cell) if str(cell).lower() in words else cell for cell in cells]


def _marked(table: Table, options: DataOptions) -> Table:
    if not (words := _missing_words(options)):
        return table
    texts = {j: _mark(c.cells, words) for j, c in enumerate(table.columns) if c.data.dtype == object}
    columns = [replace(c, data=np.array(texts[j], object)) if j in texts else c for j, c in enumerate(table.columns)]
    return replace(table, columns=columns)


def _only(found: dict[str, Series]) -> Series:
    if len(found) > 1:
        raise DataError(f"the file holds {len(found)} series; --series chooses one of {excerpt(found)}")
    return next(iter(found.values()))


def _split(table: Table, options: DataOptions, notes: list[str]) -> dict[str, Series]:
    steps = Steps.of(table, options, notes)
    inputs = steps.named(options.covariates, "covariates")
    observed = steps.named(options.columns, "columns") or steps.rest(inputs, "columns", notes)
    for j in observed:
        if (steps.taken[:1] + steps.by + inputs + observed).count(j) > 1:
            raise DataError(
                f"column {j + 1} is used twice among --columns, --covariates, --by and --index (0 for none)"
            )
    return steps.series(observed, inputs, notes)
