"""The data flags, which are the fields of `DataOptions` in Python."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal, get_args, get_origin, get_type_hints

from .series import DataError

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)


@dataclass(frozen=True)
class DataOptions:
    """Which part of a file to use, and how to read what the file leaves open.

    Args:
        columns: Observed columns, by name or by number from 1. Default: all that hold numbers.
        covariates: Columns that are known inputs to the model, by name or number.
        start: First date or index value to keep, before any transform.
        end: Last date or index value to keep; a date includes its whole day.
        transform: Applied to the observed columns; log-returns and diff use up the first row.
        standardize: Centre each observed column and divide it by its sample standard deviation.
        index: Column of dates or times, by name or number; 0 if there is none. Default: detected.
        sort: Sort the rows by the index when they are neither oldest first nor newest first.
        encoding: Text encoding, such as cp1251 or shift_jis. Default: detected.
        delimiter: One character, or tab, space, or none for a single column. Default: detected.
        decimal: The decimal mark. Default: detected.
        date_order: Order of day, month and year; serial for spreadsheet day counts; epoch for counts since 1970;
            numbers for no dates.
        missing: More spellings of a missing observation, such as -999; none if no number stands for one.
        blank_rows: What a blank row means in a file without an index.
        sheet: Worksheet or file of an archive, by name or by number from 1. Default: the only one that holds numbers.
        header: Row of the column names, counted from 1; 0 if there is none. Default: detected.
        last_row: Last row of the file to read, counted from 1.
        by: Column whose labels tell the series of a long-format file apart, or several; 0 if there is one series.
        series: With --by, the label of the one series to read.
    """

    columns: tuple[str | int, ...] = ()
    covariates: tuple[str | int, ...] = ()
    start: str | float | None = None
    end: str | float | None = None
    transform: Literal["none", "log-returns", "log", "diff"] = "none"
    standardize: bool = False
    index: str | int | None = None
    sort: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal["auto", "point", "comma"] = "auto"
    date_order: Literal["auto", "dmy", "mdy", "ymd", "serial", "epoch", "numbers"] = "auto"
    missing: tuple[str | float, ...] = ()
    blank_rows: Literal["auto", "skip", "missing"] = "auto"
    sheet: str | int | None = None
    header: int | None = None
    last_row: int | None = None
    by: tuple[str | int, ...] = ()
    series: str | None = None

    def __post_init__(self) -> None:
        for name, hint in get_type_hints(DataOptions).items():
            value = getattr(self, name)
            if get_origin(hint) is Literal and value not in get_args(hint):
                raise _refusal(f"--{name} must be one of {', '.join(get_args(hint))}, not {value!r}")
            if get_origin(hint) is tuple:
                object.__setattr__(self, name, (value,) if isinstance(value, str | int | float) else tuple(value or ()))
        if min(self.header or 0, self.last_row or 0) < 0:
            raise _refusal("--header and --last_row count rows from the top, and cannot be negative")
        if self.series is not None and not self.label_columns:
            raise _refusal("--series needs --by, the column that holds the series' labels")

    @property
    def label_columns(self) -> tuple[str | int, ...]:
        """The columns that `by` names."""
        return tuple(key for key in self.by if str(key) not in ("0", "none"))


def _refusal(message: str) -> DataError:
    return DataError(for_the_caller(message))


@contextmanager
def on_command_line() -> Iterator[None]:
    """Inside, messages name the options only as flags."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def for_the_caller(message: str) -> str:
    """A message that names flags, followed for a Python caller by the same options as arguments."""
    hints, arguments = get_type_hints(DataOptions), []
    for flag in re.finditer(rf"(?<![\w'-])(pass )?--({'|'.join(hints)})\b(?:[ =](\"[^\"]*\"|[^\s,;]+))?", message):
        advised, name, word = flag[1], flag[2], flag[3] or ""
        if hints[name] is bool:
            value = "True"
        elif re.fullmatch(r"-?\d[\d.e+-]*", word):
            value = word
        elif word in (*get_args(hints[name]), "none", "comma", "space") or (advised and name == "by" and word):
            value = repr(word.strip('"'))
        else:
            value = "..."
        arguments.append(f"DataOptions({name}={value})")
    if _ON_COMMAND_LINE.get() or not arguments or "DataOptions(" in message:
        return message
    return f"{message} (in Python: {', '.join(dict.fromkeys(arguments))})"
