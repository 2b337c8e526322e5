"""Plots of tables and arrays."""

from collections.abc import Collection, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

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
DARK, PALE, RED = "#333333", "#e6e6e6", "#c62828"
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
    title: str,
    names: Mapping[str, str],
    tables: Mapping[str, pd.DataFrame],
    shares: Collection[str] = (),
    total: int = 0,
) -> Figure:
    """For each name, the mean and the 90% band of a step-by-step table, and of a smoothed one if there is one.

    `names` gives each its caption. Those in `shares` are columns of probabilities.
    """
    index, inks = next(iter(tables.values())).index, (ORANGE, BLUE)[-len(tables) :]
    each = len(tables) if len(index) > DENSE and total <= len(names) <= MOST_APART else 1
    figure, made = panels(title, [caption for caption in names.values() for _ in range(each)], index, total)
    for k, name in enumerate(list(names)[: len(made) // each]):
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


def fan(
    title: str, captions: Sequence[str], past: pd.DataFrame, future: pd.DataFrame, shares: Collection[str], total: int
) -> Figure:
    """Each column of `past`, followed by the median and the 50% and 90% bands that `future` has for it."""
    figure, made = panels(title, captions, past.index, total)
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


class Observed(NamedTuple):
    """A column of data, which of them are `surprising`, the ends (steps, 2) of their one-step `band`, and layers."""

    data: pd.Series
    surprising: np.ndarray
    band: np.ndarray
    layers: list[Layer]


def observed(title: str, cells: Mapping[str, Observed], total: int) -> Figure:
    """A panel for each column or series, on its own index: the data as dots, over their layers and their band."""
    figure, made = panels(title, list(cells), next(iter(cells.values())).data.index, total)
    for axes, (data, surprising, band, layers) in zip(made, cells.values(), strict=True):
        shown, size = [data.to_numpy()], 5.0 if len(data) <= DENSE else 3.0
        for layer in layers:
            ends = _band(axes, layer.table, str(data.name), layer.ink.band)
            shown += [ends] * layer.table.index.equals(data.index)  # a forecast's band may grow without end
            _line(axes, layer.table[layer.column], layer.ink.line, layer.label)
        _dots(axes, data, DARK, "observed", size)
        if surprising.any():
            _dots(axes, data[surprising], RED, "outside 99% of the one-step prediction", size + 2)
        _keep_in_view(axes, *shown)
        if np.isfinite(band).any():
            _one_step_band(axes, data.index, band)
    legend(figure)
    return figure


def _one_step_band(axes: Axes, index: pd.Index, band: np.ndarray) -> None:
    """Behind the other bands, with its edges over them unless the steps are dense.

    The axis grows a little for it, but not for the first steps, at which a wide prior rules.
    """
    bottom, top = axes.get_ylim()
    span, later = top - bottom, band[int(SETTLING_SHARE * len(band)) :]
    ends = band.clip(bottom - span, top + span).T
    axes.fill_between(
        clock(index), *ends, color=ORANGE.band, lw=0 if len(band) > 1 else 8, zorder=0, label="one step ahead"
    )
    if len(band) <= DENSE:
        axes.fill_between(clock(index), *ends, facecolor="none", edgecolor=ORANGE.line, lw=0.5, zorder=1.5)
    held = np.r_[bottom, top, later[np.isfinite(later)]].clip(bottom - span / 4, top + span / 4)
    axes.set_ylim(held.min(), held.max())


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


class Calibration(NamedTuple):
    """How the one-step predictions did.

    Attributes:
        pit: All PIT values.
        coverage: For each step, the share of the cells of the last `window` steps that lay in their 90% band.
        counts: The number of those cells for each column, since the columns may well err together.
        window: A number of steps.
        correlations: The autocorrelations of the PIT, from lag 1. They are NaN where there are too few pairs.
        limits: Their sizes that would get a note.
        of_column: The words that name their column, if there are several.
    """

    pit: np.ndarray
    coverage: np.ndarray
    counts: np.ndarray
    window: int
    correlations: np.ndarray
    limits: np.ndarray
    of_column: str


def traces(title: str, groups: Mapping[str, pd.DataFrame], shares: Collection[str], checks: Calibration) -> Figure:
    """A panel against time for each group of columns, and three for the `checks` if there are PIT values.

    The groups in `shares` have an axis from 0 to 1.
    """
    index, more = next(iter(groups.values())).index, ["Recent coverage", "", ""] * bool(len(checks.pit))
    figure, made = panels(title, [*groups, *more], index)
    for axes, (name, table) in zip(made, groups.items(), strict=False):
        for ink, column in zip((BLUE, ORANGE, GREEN), table.columns, strict=False):
            _line(axes, table[column], ink.line, column)
        axes.ticklabel_format(axis="y", useOffset=False)
        if name in shares:
            axes.set_ylim(SHARE_LIMITS)
        elif table.min().min() >= 0:
            axes.set_ylim(bottom=-0.03 * axes.get_ylim()[1])
        if len(table.columns) > 1:
            _legend_above(axes)
    if more:
        _coverage(made[-3], index, checks)
        _autocorrelations(_without_time(figure, made[-2]), checks)
        axes = _without_time(figure, made[-1])
        axes.stairs(*np.histogram(checks.pit.clip(0, 1), 10, (0, 1), density=True), fill=True, color=BLUE.band)
        axes.axhline(1, color=DARK, lw=0.9)
        axes.set(xlabel="PIT (flat if the model fits)", ylabel="density")
    return figure


def _legend_above(axes: Axes) -> None:
    place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 0.95), "borderaxespad": 0, "columnspacing": 1}
    axes.legend(ncols=3, frameon=False, fontsize=8, handlelength=1.2, **place)


def _without_time(figure: Figure, axes: Axes) -> Axes:
    """Plain axes in the place of a panel against time."""
    cell = axes.get_subplotspec()
    axes.remove()
    return add_axes(figure, cell)


def _coverage(axes: Axes, index: pd.Index, checks: Calibration) -> None:
    reach = 2 * np.sqrt(0.9 * 0.1 / checks.counts.clip(1))
    _line(axes, pd.Series(checks.coverage, index), BLUE.line, f"last {checks.window} steps")
    axes.fill_between(clock(index), 0.9 - reach, (0.9 + reach).clip(max=1), color=PALE, lw=0, label="90% ± 2 sd")
    axes.set_ylim(min(0.5, np.nanmin(checks.coverage[-max(len(index) * 9 // 10, 1) :], initial=1) - 0.03), 1.03)
    _legend_above(axes)


def _autocorrelations(axes: Axes, checks: Calibration) -> None:
    lags, beyond = np.arange(1, len(checks.limits) + 1), abs(checks.correlations) > checks.limits
    limits = checks.limits.clip(max=1)
    axes.bar(lags, 2 * limits, 1, -limits, color=PALE)
    axes.bar(lags, checks.correlations, 0.6, color=np.where(beyond, RED, BLUE.line))
    axes.set_xlabel(f"lag (of the PIT{checks.of_column}; in the grey if the model fits)", parse_math=False)
    axes.set_ylabel("autocorrelation")
    axes.use_sticky_edges = False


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
