"""A file's cells, as rows and as a table with named columns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from .cells import Cell, Column, excerpt
from .writing import FORMULA_STARTS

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


@dataclass(frozen=True)
class Table:
    """The column names (empty where there is none) and the data rows, with the blank rows among them."""

    names: list[str]
    rows: list[Row]
    delimiter: str = ""
    open_row: int = 0  # the number of a last line that has no end

    def column(self, j: int) -> Column:
        cells = [row.cells[j] if j < len(row.cells) else "" for row in self.rows]
        return Column(self.names[j] or str(j + 1), cells, [row.number for row in self.rows])


def sample(items: list[_T]) -> list[_T]:
    """The first hundred items and about a hundred spread over the rest."""
    return items[:100] + items[100 :: max(1, len(items) // 100)]


def name_of(cell: Cell) -> str:
    """A cell as a column's name."""
    name = " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name
