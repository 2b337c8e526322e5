"""A file's cells, as rows and as a table with named columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..series import DataError
from ..writing import FORMULA_STARTS
from .cells import Cell, excerpt, is_missing, loose_number

_T = TypeVar("_T")


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    @property
    def used(self) -> int:
        """The number of cells up to the last that is not empty; 0 for a blank row."""
        return next((j for j in range(len(self.cells), 0, -1) if self.cells[j - 1] != ""), 0)

    def __str__(self) -> str:
        return f"row {self.number} ({excerpt(self.cells)})"


@dataclass(frozen=True)
class Grid:
    """All of a file's rows, with the lines that start with # apart."""

    rows: list[Row]
    delimiter: str = ""
    comments: list[Row] = field(default_factory=list)
    open_row: int = 0  # the number of a last line that has no end
    quoted: bool = False  # whether the last row's first cell is in quotes


@dataclass(frozen=True, eq=False)
class Column:
    """A column's values, with the file's row number for each.

    Attributes:
        data: An array of cells, or else *typed* values: an array of numbers, or an index of dates or durations.
            A question about a long column looks at `some` cells first, so typed values seldom all become cells.
    """

    name: str
    data: Any
    rows: np.ndarray

    @property
    def is_numeric(self) -> bool:
        """Whether the values are typed numbers."""
        return self.data.dtype.kind in "iuf"

    @property
    def is_temporal(self) -> bool:
        """Whether the values are typed dates or durations."""
        return self.data.dtype.kind in "Mm"

    @cached_property
    def cells(self) -> list[Cell]:
        return _cells(self.data)

    @cached_property
    def some(self) -> list[Cell]:
        """The cells that `sample` picks."""
        return _cells(self.data[sample(range(len(self.rows)))])

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[Cell]]:
        """For each row the number of its cell, and the different cells in the order in which they appear."""
        codes, values = pd.factorize(self.data, use_na_sentinel=False)
        return codes, _cells(values)

    @cached_property
    def numbers(self) -> np.ndarray:
        """The cells as numbers with either decimal mark, and NaN for all others."""
        if self.data.dtype == object:
            return self.map(loose_number, float)
        return self.data.astype(float, copy=False) if self.is_numeric else np.full(len(self.rows), np.nan)

    @cached_property
    def missing(self) -> np.ndarray:
        if self.data.dtype == object:
            return np.fromiter(map(is_missing, self.data), bool, len(self.rows))
        return np.asarray(pd.isna(self.data))

    def map(self, function: Callable[[Cell], Any], dtype: Any = object) -> np.ndarray:
        """The function's value for each row. It is called once for each different cell."""
        codes, cells = self.distinct
        return np.array([*map(function, cells)], dtype=dtype)[codes]

    def every(self, test: Callable[[Cell], Any]) -> bool:
        return all(map(test, self.some)) and all(map(test, self.distinct[1]))

    def take(self, positions: np.ndarray | slice) -> Column:
        return Column(self.name, self.data[positions], self.rows[positions])

    def error(self, i: int | np.integer, problem: str) -> DataError:
        return DataError(f"row {self.rows[i]}, column {self.name!r}: {excerpt(_cells(self.data[[i]]))} {problem}")

    def refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise the `error` of the first row that is `bad`, if there is one."""
        if bad.any():
            raise self.error(bad.argmax(), problem)


def _cells(data: Any) -> list[Cell]:
    """Whole numbers become text, which keeps all their digits."""
    values = data.tolist()
    if data.dtype == object:
        return values
    return ["" if pd.isna(value) else value if isinstance(value, float) else str(value) for value in values]


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length.

    Attributes:
        names: Empty where the file has none. The column's own name is then its number.
        delimiter: That of a text file.
        open_row: The number of a last line that has no end.
        blank: For the number of each row without a value, how many empty cells it has.
        mark: The decimal mark of the text from which typed numbers were read, if the text showed one.
    """

    names: list[str]
    columns: list[Column]
    delimiter: str = ""
    open_row: int = 0
    blank: Mapping[int, int] = field(default_factory=dict)
    mark: str | None = None

    @classmethod
    def of(cls, names: list[str], data: Sequence[Any], rows: np.ndarray, **more: Any) -> Table:
        """From the `data` of each column, and the rows' numbers."""
        pairs = enumerate(zip(names, data, strict=True), 1)
        return cls(names, [Column(name or str(j), values, rows) for j, (name, values) in pairs], **more)

    @classmethod
    def of_rows(cls, names: list[str], rows: list[Row], delimiter: str = "", open_row: int = 0) -> Table:
        data = [np.array([r.cells[j] if j < len(r.cells) else "" for r in rows], object) for j in range(len(names))]
        blank = {row.number: len(row.cells) for row in rows if not row.used}
        numbers = np.array([row.number for row in rows])
        return cls.of(names, data, numbers, delimiter=delimiter, open_row=open_row, blank=blank)

    @property
    def rows(self) -> np.ndarray:
        """The file's number of each row."""
        return self.columns[0].rows

    def without(self, dropped: np.ndarray) -> Table:
        return replace(self, columns=[column.take(~dropped) for column in self.columns]) if dropped.any() else self


def sample(items: Sequence[_T]) -> list[_T]:
    """The first hundred items and about a hundred spread over the rest."""
    return [*items[:100], *items[100 :: max(1, len(items) // 100)]]


def name_of(cell: Cell) -> str:
    """A cell as a column's name."""
    name = " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name


def positions(names: Sequence[str], key: str | int) -> list[int]:
    """The columns that a flag's value names: by number, by exact name, or in any letter case and without a #."""
    text = str(key).strip()
    if text.isdecimal() and 1 <= int(text) <= len(names):
        return [int(text) - 1]
    alike = [j for j, name in enumerate(names) if name.casefold().lstrip("# ") == text.casefold().lstrip("# ")]
    return [j for j in alike if names[j] == text] or alike
