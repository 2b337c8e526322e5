"""Figures from tables and arrays. They are made without pyplot, so they need no screen and touch no global state."""

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

BLUE, ORANGE, GREY = "#1f6fb2", "#d9772b", "#555555"
MOST_PANELS = 24  # more would not be legible on one screen
MOST_CORNERS = 8
MOST_MARKED = 50  # steps; the dots of a longer line would merge
NORMAL_95 = 1.6449


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _grid(title: str, rows: int, columns: int, width: float, height: float, gaps: tuple[float, float]) -> Any:
    """Axes of the given size in inches. Fixed margins are several times quicker than a layout engine."""
    across, down = max(columns * (width + gaps[0]) - gaps[0], 4.0), rows * (height + gaps[1]) - gaps[1]
    figure = Figure(figsize=(across + 1.2, down + 1.3))
    FigureCanvasAgg(figure)
    wide, high = figure.get_size_inches()
    figure.text(0.9 / wide, 1 - 0.3 / high, title, size=11)
    spacing = {"left": 0.9 / wide, "right": 1 - 0.3 / wide, "bottom": 0.6 / high, "top": 1 - 0.7 / high}
    spacing |= {"wspace": gaps[0] / width, "hspace": gaps[1] / height}
    return figure, figure.add_gridspec(rows, columns, **spacing)


def _axes(figure: Figure, cell: Any) -> Axes:
    axes = figure.add_subplot(cell)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    return axes


def _panels(title: str, names: Sequence[str], index: pd.Index) -> tuple[Figure, list[Axes]]:
    """One panel for each name, against time."""
    if len(names) > MOST_PANELS:
        title, names = f"{title} (the first {MOST_PANELS} of {len(names)})", names[:MOST_PANELS]
    columns = 1 if len(names) <= 4 else 2 if len(names) <= 12 else 3
    size = (8.0 if columns == 1 else 4.0, 3.0 if len(names) == 1 else 1.6)
    figure, grid = _grid(title, math.ceil(len(names) / columns), columns, *size, (0.9, 0.4))
    panels = [_axes(figure, grid[k]) for k in range(len(names))]
    for k, (axes, name) in enumerate(zip(panels, names, strict=True)):
        axes.set_ylabel(name, parse_math=False)
        if isinstance(index, pd.DatetimeIndex):
            locator = AutoDateLocator(minticks=3, maxticks=8)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=k >= len(names) - columns))
        elif index.dtype.kind in "iu":
            axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    for axes in panels[-columns:]:
        axes.set_xlabel(f"{index.name}{' (days)' if index.dtype.kind == 'm' else ''}", parse_math=False)
    return figure, panels


def _clock(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy()
    return np.asarray(index) / np.timedelta64(1, "D") if index.dtype.kind == "m" else np.asarray(index)


def _line(axes: Axes, values: pd.Series, color: str, label: str | None = None) -> None:
    marker = "." if len(values) <= MOST_MARKED or values.isna().any() else ""
    axes.plot(_clock(values.index), values.to_numpy(), color=color, lw=0.9, marker=marker, ms=3, label=label)


def _fill(axes: Axes, low: pd.Series, high: pd.Series, color: str) -> None:
    width = 0 if len(low) > 1 else 8  # a single step has no area
    axes.fill_between(_clock(low.index), low.to_numpy(), high.to_numpy(), color=color, alpha=0.22, lw=width)


def _band(axes: Axes, table: pd.DataFrame, name: str, color: str, label: str) -> None:
    """The mean and a 90% band: by quantiles if the table has them, or else as for a normal law."""
    mean, reach = table[f"{name}_mean"], NORMAL_95 * table[f"{name}_sd"]
    _fill(axes, table.get(f"{name}_q05", mean - reach), table.get(f"{name}_q95", mean + reach), color)
    _line(axes, mean, color, label)


def _legend(axes: Axes) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=8, borderaxespad=0)


def bands(title: str, names: Sequence[str], tables: Mapping[str, pd.DataFrame]) -> Figure:
    """For each name, the bands of one or two tables with the columns `<name>_mean` and `<name>_sd`."""
    figure, panels = _panels(title, names, next(iter(tables.values())).index)
    for axes, name in zip(panels, names, strict=False):
        for color, (label, table) in zip((ORANGE, BLUE)[-len(tables) :], tables.items(), strict=True):
            _band(axes, table, name, color, label)
    _legend(panels[0])
    return figure


def fan(title: str, past: pd.DataFrame, future: pd.DataFrame) -> Figure:
    """Each column of `past`, followed by the median and the 50% and 90% bands that `future` has for it."""
    figure, panels = _panels(title, list(past.columns), past.index)
    for axes, name in zip(panels, past.columns, strict=False):
        _line(axes, past[name], GREY, "so far")
        for low, high in (("q05", "q95"), ("q25", "q75")):
            _fill(axes, future[f"{name}_{low}"], future[f"{name}_{high}"], BLUE)
        _line(axes, future[f"{name}_q50"], BLUE, "forecast")
    _legend(panels[0])
    return figure


def traces(title: str, table: pd.DataFrame, pit: np.ndarray) -> Figure:
    """Each column against time, and a histogram of the finite values in `pit` if there are any."""
    pit = pit[np.isfinite(pit)]
    figure, panels = _panels(title, [*table.columns, *["density"] * bool(len(pit))], table.index)
    for axes, name in zip(panels, table.columns, strict=False):
        _line(axes, table[name], BLUE)
        axes.ticklabel_format(axis="y", useOffset=False)
    if len(pit):
        cell = panels[-1].get_subplotspec()
        panels[-1].remove()
        axes = _axes(figure, cell)
        axes.stairs(*np.histogram(pit.clip(0, 1), 10, (0, 1), density=True), fill=True, color=BLUE, alpha=0.5)
        axes.axhline(1, color=GREY, lw=0.9)
        axes.set(xlabel="PIT (flat if the model fits)", ylabel="density")
    return figure


def corner(title: str, names: Sequence[str], values: np.ndarray, weights: np.ndarray) -> Figure:
    """Weighted histograms of each column of `values` (N, D), and of each pair."""
    if len(names) > MOST_CORNERS:
        title, names = f"{title} (the first {MOST_CORNERS} of {len(names)})", names[:MOST_CORNERS]
    kept = (weights > 0) & np.isfinite(values).all(1)
    values, weights, count = values[kept], weights[kept], len(names)
    side = max(4.5 / count, 1.3)
    figure, grid = _grid(title, count, count, side, side, (0.15, 0.15))
    edges = [_edges(column, weights) for column in values.T[:count]]
    for i, j in np.transpose(np.tril_indices(count)).tolist():
        axes = _axes(figure, grid[i, j])
        if i == j:
            axes.stairs(*np.histogram(values[:, i], edges[i], weights=weights), fill=True, color=BLUE, alpha=0.6)
        else:
            mass = np.histogram2d(values[:, i], values[:, j], (edges[i], edges[j]), weights=weights)[0]
            axes.pcolorfast(edges[j][[0, -1]], edges[i][[0, -1]], np.ma.masked_equal(mass, 0), cmap="Blues", vmin=0)
        axes.set_xlim(edges[j][0], edges[j][-1])
        axes.xaxis.set_major_locator(MaxNLocator(3 if count > 2 else 4))
        if i == count - 1:
            axes.set_xlabel(names[j], parse_math=False)
        else:
            axes.set_xticks([])
        if j == 0 and i:
            axes.set_ylabel(names[i], parse_math=False)
        else:
            axes.set_yticks([])
    return figure


def _edges(column: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Bins over all but the outermost thousandths of the weight."""
    order = column.argsort()
    ends = np.interp([0.001, 0.999], weights[order].cumsum(), column[order]) if len(column) else np.zeros(2)
    pad = 1e-6 * max(abs(ends[0]), 1e-3)
    return np.linspace(ends[0] - pad, ends[1] + pad, 25)
