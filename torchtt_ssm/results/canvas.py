"""Figures and their panels. They are made without pyplot, so they need no screen and touch no global state."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .fonts import legible

MOST_PANELS = 24  # more would not be legible on one screen
LABEL_WIDTH = 20  # characters that fit beside a panel
LEFT, RIGHT, BOTTOM, TOP = 1.0, 0.3, 0.6, 0.8  # inches


class Picture(Figure):
    """A figure that a notebook shows even before matplotlib's inline backend has started."""

    def draw(self, renderer: Any) -> None:
        with legible(self):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def grid(title: str, rows: int, columns: int, width: float, height: float, gaps: tuple[float, float]) -> Any:
    """A figure, and cells of the given size in inches. Fixed margins are several times quicker than a layout engine."""
    across, down = max(columns * (width + gaps[0]) - gaps[0], 4.0), rows * (height + gaps[1]) - gaps[1]
    figure = Picture(figsize=(across + LEFT + RIGHT, down + BOTTOM + TOP))
    FigureCanvasAgg(figure)
    wide, high = figure.get_size_inches()
    figure.text(LEFT / wide, 1 - 0.3 / high, title, size=11)
    spacing = {"left": LEFT / wide, "right": 1 - RIGHT / wide, "bottom": BOTTOM / high, "top": 1 - TOP / high}
    spacing |= {"wspace": gaps[0] / width, "hspace": gaps[1] / height}
    return figure, figure.add_gridspec(rows, columns, **spacing)


def add_axes(figure: Figure, cell: Any) -> Axes:
    axes = figure.add_subplot(cell)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.yaxis.set_major_locator(MaxNLocator(5, min_n_ticks=3, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.get_offset_text().set_fontsize(8)
    axes.set_title("", y=1)  # a fixed place spares measuring every label
    return axes


def panels(title: str, names: Sequence[str], index: pd.Index, total: int = 0) -> tuple[Figure, list[Axes]]:
    """One panel for each name, against time. `total` is the number of names that they were chosen from."""
    total, names = max(total, len(names)), names[:MOST_PANELS]
    if total > len(names):
        title = f"{title} ({len(names)} of {total})"
    columns = 1 if len(names) <= 4 else 2 if len(names) <= 12 else 3
    size = (8.0 if columns == 1 else 4.0, 3.0 if len(names) == 1 else 1.6)
    figure, cells = grid(title, math.ceil(len(names) / columns), columns, *size, (LEFT, 0.45))
    made = [add_axes(figure, cells[k]) for k in range(len(names))]
    for k, (axes, name) in enumerate(zip(made, names, strict=True)):
        axes.set_ylabel(textwrap.fill(name, LABEL_WIDTH, max_lines=2, placeholder="…"), parse_math=False)
        if isinstance(index, pd.DatetimeIndex):
            locator = AutoDateLocator(minticks=3, maxticks=8)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=k >= len(names) - columns))
        elif index.dtype.kind in "iu":
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    for axes in made[-columns:]:
        axes.set_xlabel(f"{index.name}{' (days)' if index.dtype.kind == 'm' else ''}", parse_math=False)
    return figure, made


def clock(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return np.asarray(index) / np.timedelta64(1, "D") if index.dtype.kind == "m" else np.asarray(index)


def legend(figure: Figure) -> None:
    """One row under the title, with each label of any panel once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    wide, high = figure.get_size_inches()
    place: Any = {
        "loc": "upper left",
        "bbox_to_anchor": (LEFT / wide, 1 - 0.38 / high),
        "borderaxespad": 0,
        "borderpad": 0,
    }
    figure.legend(list(entries.values()), list(entries), ncols=len(entries), frameon=False, fontsize=8, **place)
