"""The figure of a backtest."""

import textwrap
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from .canvas import LABEL_WIDTH, add_axes, clock, grid, legend
from .plots import BLUE, DARK, GREEN, ORANGE, RED

MOST_COLUMNS = 4


def figure(table: pd.DataFrame, summary: pd.DataFrame, naive: str) -> Figure:
    """From the two tables of a `Backtest`. `naive` says in words what the naive forecast is."""
    names, timed = list(summary["column"].unique()), "series" not in table
    title = f"Backtest from {table['origin'].nunique()} origins"
    title += f" ({MOST_COLUMNS} of {len(names)} columns)" * (len(names) > MOST_COLUMNS)
    rows = 1 + timed
    picture, cells = grid(f"{title}; naive is {naive}", rows * len(names[:MOST_COLUMNS]), 3, 2.4, 2.0, (0.9, 0.65))
    for k, name in enumerate(names[:MOST_COLUMNS]):
        label = textwrap.fill(name, LABEL_WIDTH, max_lines=2, placeholder="…")
        if timed:
            _in_time(add_axes(picture, cells[rows * k, :]), table[table["column"] == name], label)
        made = [add_axes(picture, cells[rows * k + timed, j]) for j in range(3)]
        _by_horizon(made, summary[summary["column"] == name], "" if timed else f"{label}\n")
    legend(picture)
    return picture


def _in_time(axes: Axes, rows: pd.DataFrame, name: str) -> None:
    """The forecasts one step ahead, and the 90% band of the furthest ones that half of the origins have."""
    furthest = max(min(rows["horizon"].max(), rows["origin"].nunique() // 2), 1)
    near, far = (rows[rows["horizon"] == steps] for steps in (1, furthest))
    time = clock(pd.Index(near["time"]))
    if furthest > 1:
        label = f"90% band, {furthest} steps ahead"
        axes.fill_between(clock(pd.Index(far["time"])), far["q05"], far["q95"], color=GREEN.band, lw=0, label=label)
    axes.fill_between(time, near["q05"], near["q95"], color=BLUE.band, lw=0, label="90% band, 1 step ahead")
    axes.plot(time, near["observed"], ".", color=DARK, ms=4, mew=0, label="observed")
    if (doubted := ~near["settled"].to_numpy()).any():
        axes.plot(time[doubted], near["q50"][doubted], "x", color=RED, ms=4, label="unsettled")
    if time.dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=10))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    axes.set_ylabel(name, parse_math=False)


def _by_horizon(made: list[Axes], summary: pd.DataFrame, heading: str) -> None:
    errors, scores, coverage = made
    style: dict[str, Any] = {"marker": ".", "lw": 1}
    errors.plot(summary["naive_mae"], color=ORANGE.line, label="naive error", **style)
    errors.plot(summary["mae"], color=BLUE.line, label="error of the median", **style)
    errors.plot(summary["crps"], color=GREEN.line, label="CRPS", **style)
    errors.set_ylim(bottom=0)
    scores.plot(summary["log_score"], color=DARK, **style)
    for share in (50, 90):
        coverage.axhline(share / 100, color=DARK, lw=0.6, ls=":")
        coverage.plot(summary[f"coverage_{share}"], color=DARK, **style)
    coverage.set(ylim=(0, 1.03), yticks=[0, 0.5, 0.9])
    coverage.yaxis.set_major_formatter(PercentFormatter(1))
    labels = f"{heading}mean absolute error", "mean log score", "coverage of the bands"
    for axes, label in zip(made, labels, strict=True):
        axes.set(xlabel="steps ahead", xlim=(0.5, summary.index.max() + 0.5))
        axes.set_ylabel(label, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
