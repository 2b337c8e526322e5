"""Plots of tables and arrays."""

from collections.abc import Collection, Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .canvas import add_axes, clock, grid, legend, panels


class Ink(NamedTuple):
    """A line's colour and its band's. Bands are opaque, so two that overlap never mix into a third colour."""

    line: str
    band: str


BLUE, ORANGE, GREEN = Ink("#14558f", "#9cc4e8"), Ink("#d9772b", "#fbdfc4"), Ink("#2a7f4f", "#bfe3cc")
DARK, RED = "#333333", "#c62828"
MOST_CORNERS = 8
MOST_MARKED = 50  # steps; the dots of a longer line would merge
DENSE = 300  # steps, from which dots must be small and two bands in one panel cannot be told apart
MOST_APART = 6  # names that can each have a panel for each band
SETTLING_SHARE = 0.2  # of the steps, in which a wide prior may still rule the bands
DWARFING = 5  # a band that would stretch the axis this many times is cut off
SHARE_LIMITS = (-0.03, 1.03)  # 0 to 1, with room for a line at either end


def _line(axes: Axes, values: pd.Series, color: str, label: str | None = None, width: float = 1.0) -> None:
    marker = "." if len(values) <= MOST_MARKED or values.isna().any() else ""
    axes.plot(clock(values.index), values.to_numpy(), color=color, lw=width, marker=marker, ms=3, label=label)


def _dots(axes: Axes, values: pd.Series, color: str, label: str, size: float) -> None:
    axes.plot(clock(values.index), values.to_numpy(), ".", color=color, ms=size, label=label, mew=0)


def _band(axes: Axes, table: pd.DataFrame, name: str, color: str, ends: Sequence[str] = ("q05", "q95")) -> np.ndarray:
    """Fill between two quantiles, and return them as (steps, 2). A probability has none."""
    values = table.reindex(columns=[f"{name}_{end}" for end in ends]).to_numpy(float)
    if np.isfinite(values).any():
        axes.fill_between(clock(table.index), *values.T, color=color, lw=0 if len(table) > 1 else 8)
    return values


def _keep_in_view(axes: Axes, *parts: np.ndarray) -> None:
    """Narrow the axis to these values, if the rest of the panel would dwarf them."""
    values = np.concatenate([part.ravel() for part in parts])
    values, (bottom, top) = values[np.isfinite(values)], axes.get_ylim()
    if len(values) and 0 < DWARFING * (span := np.ptp(values)) < top - bottom:
        axes.set_ylim(max(values.min() - span / 2, bottom), min(values.max() + span / 2, top))


def bands(
    title: str, names: Sequence[str], tables: Mapping[str, pd.DataFrame], shares: Collection[str] = (), total: int = 0
) -> Figure:
    """For each name, the mean and the 90% band of a step-by-step table, and of a smoothed one if there is one.

    The names in `shares` are columns of probabilities.
    """
    index, inks = next(iter(tables.values())).index, (ORANGE, BLUE)[-len(tables) :]
    each = len(tables) if len(index) > DENSE and total <= len(names) <= MOST_APART else 1
    figure, made = panels(title, [name for name in names for _ in range(each)], index, total)
    for k, name in enumerate(names[: len(made) // each]):
        own, shown = made[k * each : (k + 1) * each], []
        for axes in own[1:]:
            axes.sharey(own[0])
        for axes, ink, (label, table) in zip(cycle(own), inks, tables.items(), strict=False):
            shown.append(_band(axes, table, name, ink.band))
            _line(axes, table[name if name in shares else f"{name}_mean"], ink.line, label, 0.8)
        if name in shares:
            own[0].set_ylim(SHARE_LIMITS)
        else:
            _keep_in_view(own[0], shown[0][int(SETTLING_SHARE * len(index)) :], *shown[1:])
    legend(figure)
    return figure


def fitted(
    title: str, data: pd.DataFrame, surprising: pd.DataFrame, fit: pd.DataFrame | None, future: pd.DataFrame | None
) -> Figure:
    """Each column of `data` as dots, those that are `surprising` marked, over the bands of `fit` and `future`."""
    figure, made = panels(title, list(data.columns), data.index)
    size = 5.0 if len(data) <= DENSE else 3.0
    for axes, name in zip(made, data.columns, strict=False):
        shown = []
        for table, ink, label in ((fit, BLUE, "fitted, given all data"), (future, GREEN, "predicted")):
            if table is not None:
                shown.append(_band(axes, table, name, ink.band))
                _line(axes, table[f"{name}_q50"], ink.line, label)
        _dots(axes, data[name], DARK, "observed", size)
        if surprising[name].any():
            _dots(axes, data[name][surprising[name]], RED, "outside 99% of the one-step prediction", size + 2)
        _keep_in_view(axes, data[name].to_numpy(), *shown[: fit is not None])
    legend(figure)
    return figure


def fan(title: str, past: pd.DataFrame, future: pd.DataFrame, shares: Collection[str] = (), total: int = 0) -> Figure:
    """Each column of `past`, followed by the median and the 50% and 90% bands that `future` has for it."""
    figure, made = panels(title, list(past.columns), past.index, total)
    for axes, name in zip(made, past.columns, strict=False):
        _line(axes, past[name], DARK, "so far")
        _band(axes, future, name, GREEN.band)
        _band(axes, future, name, "#86c7a0", ("q25", "q75"))
        _line(axes, future[name if name in shares else f"{name}_q50"], GREEN.line, "forecast")
        if name in shares:
            axes.set_ylim(SHARE_LIMITS)
    legend(figure)
    return figure


class Layer(NamedTuple):
    """The line of a table's `column`, with a band."""

    label: str
    table: pd.DataFrame
    column: str
    ink: Ink


def apart(title: str, name: str, cells: Mapping[str, tuple[pd.Series | None, list[Layer]]], total: int) -> Figure:
    """A panel for each series, on its own index: its data if there are any, over layers with the bands of `name`."""
    data, layers = next(iter(cells.values()))
    figure, made = panels(title, list(cells), layers[0].table.index if data is None else data.index, total)
    for axes, (data, layers) in zip(made, cells.values(), strict=True):
        shown = [_band(axes, layer.table, name, layer.ink.band) for layer in layers]
        for layer in layers:
            _line(axes, layer.table[layer.column], layer.ink.line, layer.label)
        if data is None:
            _keep_in_view(axes, shown[0][int(SETTLING_SHARE * len(shown[0])) :], *shown[1:])
        else:
            _dots(axes, data, DARK, "observed", 5.0 if len(data) <= DENSE else 2.0)
    legend(figure)
    return figure


def traces(title: str, groups: Mapping[str, pd.DataFrame], shares: Collection[str], pit: np.ndarray) -> Figure:
    """A panel against time for each group of columns, and a histogram of the finite values in `pit` if there are any.

    The groups in `shares` have an axis from 0 to 1.
    """
    pit = pit[np.isfinite(pit)]
    figure, made = panels(title, [*groups, *["density"] * bool(len(pit))], next(iter(groups.values())).index)
    for axes, (name, table) in zip(made, groups.items(), strict=False):
        for ink, column in zip((BLUE, ORANGE, GREEN), table.columns, strict=False):
            _line(axes, table[column], ink.line, column)
        axes.ticklabel_format(axis="y", useOffset=False)
        if name in shares:
            axes.set_ylim(SHARE_LIMITS)
        elif table.min().min() >= 0:
            axes.set_ylim(bottom=-0.03 * axes.get_ylim()[1])
        if len(table.columns) > 1:
            axes.legend(loc="lower left", bbox_to_anchor=(0, 0.97), ncols=3, frameon=False, fontsize=8, borderaxespad=0)
    if len(pit):
        cell = made[-1].get_subplotspec()
        made[-1].remove()
        axes = add_axes(figure, cell)
        axes.stairs(*np.histogram(pit.clip(0, 1), 10, (0, 1), density=True), fill=True, color=BLUE.band)
        axes.axhline(1, color=DARK, lw=0.9)
        axes.set(xlabel="PIT (flat if the model fits)", ylabel="density")
    return figure


def corner(title: str, names: Sequence[str], values: np.ndarray, weights: np.ndarray) -> Figure:
    """Weighted histograms of each column of `values` (N, D), and of each pair."""
    if len(names) > MOST_CORNERS:
        title, names = f"{title} (the first {MOST_CORNERS} of {len(names)})", names[:MOST_CORNERS]
    kept = (weights > 0) & np.isfinite(values).all(1)
    values, weights, count = values[kept], weights[kept], len(names)
    side = max(4.5 / count, 1.3)
    figure, cells = grid(title, count, count, side, side, (0.15, 0.15))
    edges = [_edges(column, weights) for column in values.T[:count]]
    for i, j in np.transpose(np.tril_indices(count)).tolist():
        axes = add_axes(figure, cells[i, j])
        if i == j:
            axes.stairs(*np.histogram(values[:, i], edges[i], weights=weights), fill=True, color=BLUE.band)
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


def bayes_factors(running: pd.DataFrame, final: pd.DataFrame) -> Figure:
    """A line for each column of `running` but the first, the best model; then each `final` value with two errors."""
    best, times = running.columns[0], clock(running.index)
    figure, (axes,) = panels("", ["log Bayes factor"], running.index)
    figure.texts[0].set(text=f"Log Bayes factors against {best}, from the data up to each step", parse_math=False)
    axes.axhline(0, color=DARK, lw=0.9)
    for k, (name, row) in enumerate(final.iloc[1:].iterrows()):
        label = f"{name}{'' if row['reliable'] else ' (NOT reliable)'}".replace("$", r"\$").lstrip("_")
        color, dashes = f"C{k % 10}", "-" if row["reliable"] else "--"
        axes.plot(times, running[name].to_numpy(), lw=1.1, label=label, color=color, ls=dashes)
        reach = 2 * np.hypot(row["error"], final["error"].iloc[0])
        axes.errorbar(times[-1:], [row["log_bayes_factor"]], [reach], fmt="o", ms=4, color=color)
    axes.legend(frameon=False, fontsize=8, title=f"above 0: better than {best}".replace("$", r"\$"), title_fontsize=8)
    return figure
