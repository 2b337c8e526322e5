"""Which figures there are, and what goes into each."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..inference.forecast import Forecast
from ..inference.paths import Draws, Paths
from . import plots, tables
from .canvas import MOST_PANELS
from .findings import Findings

KINDS = ("observations", "states", "parameters", "corner", "diagnostics")
LEAST_PAST = 40  # steps shown before a forecast
PAST_PER_FUTURE = 3  # more are shown before a long one
CROWDED = 8  # coordinates; of more, only the first few of each named entry are shown
FEW = 2
MOST_SERIES = 12  # of a panel in one figure
SURPRISE = 0.005  # in each tail of the one-step prediction
# The panels of the diagnostics: for each, its columns of the filtering table and their labels.
TRACES = {
    "ESS": {"parameter_ess": "parameters' weights", "ess": "state filter", "particle_ess": "particle filter"},
    "Hellinger distance": {"parameter_hellinger": "parameters' weights", "hellinger": "state filter"},
    "Error, in sds": {"error": ""},
    "Log score": {"log_score": ""},
    "Replayed steps": {"replayed": ""},
    "Train's size": {"rank": "rank", "basis_size": "basis"},
}


def available(found: Findings) -> list[str]:
    lacking = set() if found.parameter_names else {"parameters", "corner"}
    if not found.has_sampler:
        lacking.add("corner")
    return [kind for kind in KINDS if kind not in lacking]


def _shown_states(found: Findings) -> tuple[list[int], list[str], int]:
    """The coordinates to show, their panels, and the number that all would take. A discrete one has probabilities."""
    chosen = list(range(len(found.state_names)))
    if found.state_sizes and len(chosen) > CROWDED:
        places = [place for size in found.state_sizes.values() for place in range(size)]
        chosen = [j for j in chosen if places[j] < FEW]

    def panels(name: str) -> list[str]:
        shares = found.probability_names(name)
        return shares[len(shares) == 2 :] or [name]  # of two probabilities, one says it all

    names = [panel for j in chosen[:MOST_PANELS] for panel in panels(found.state_names[j])]
    return chosen[:MOST_PANELS], names, sum(len(panels(name)) for name in found.state_names)


def observations(found: Findings, replicates: Draws | None, ahead: Forecast | None) -> Figure:
    data, pit = tables.observations(found), np.array([step.pit for step in found.history])
    surprising = pd.DataFrame(np.abs(pit - 0.5) > 0.5 - SURPRISE, data.index, data.columns)
    fit = None if replicates is None else tables.fitted(found, replicates)
    future = None if ahead is None else tables.forecast(found, ahead)
    title = "Observations" if fit is None and future is None else "Observations, with medians and 90% bands"
    return plots.fitted(title, data, surprising, fit, future)


def states(found: Findings, paths: Paths | None) -> Figure:
    chosen, names, total = _shown_states(found)
    bands = {"filtered, from the data up to each step": tables.filtering(found)}
    if paths is not None:
        bands["smoothed, given all data"] = tables.smoothing(found, paths, chosen)
    return plots.bands("States: means and 90% bands", names, bands, found.probability_names(), total)


def parameters(found: Findings) -> Figure:
    bands = {"from the data up to each step": tables.filtering(found)}
    return plots.bands("Parameters: means and 90% bands", found.parameter_names, bands)


def corner(found: Findings, draws: Draws) -> Figure:
    values, weights = draws.values.double().cpu().numpy(), draws.weights.cpu().numpy()
    return plots.corner(f"Parameters after {found.t} steps", found.parameter_names, values, weights)


def diagnostics(found: Findings, pit: np.ndarray | None = None) -> Figure:
    table = tables.filtering(found)
    groups = {}
    for title, labels in TRACES.items():
        measured = table.reindex(columns=list(labels)).rename(columns=labels).dropna(axis=1, how="all")
        # Stored rows of the releases have a rank and a basis size of 1 where there was no train.
        if len(measured.columns) and ("rank" not in labels or table["basis_size"].max() > 1):
            groups[title] = measured
    pit = table[[f"{name}_pit" for name in found.observed_names]].to_numpy() if pit is None else pit
    filters = ", then ".join(name for name in table["filter"].unique() if name)
    title = f"Diagnostics of each step{f' (filter: {filters})' if filters else ''}"
    return plots.traces(title, groups, ("ESS", "Hellinger distance"), pit)


def fan(found: Findings, ahead: Forecast) -> Figure:
    (_, names, total), shares = _shown_states(found), found.probability_names()
    columns = {name if name in shares else f"{name}_mean": name for name in names}
    filtered = tables.filtering(found)[list(columns)].rename(columns=columns)
    past = pd.concat([tables.observations(found), filtered], axis=1)
    past = past.tail(max(LEAST_PAST, PAST_PER_FUTURE * len(ahead.times)))
    total += len(found.observed_names)
    return plots.fan("Forecast: medians, 50% and 90% bands", past, tables.forecast(found, ahead), shares, total)


def observations_apart(parts: Mapping[str, tuple[Findings, pd.DataFrame | None]], total: int) -> Figure:
    """Some of a panel's `total` series, each with its table of fitted data."""
    name, cells = next(iter(parts.values()))[0].observed_names[0], {}
    for label, (found, fit) in parts.items():
        layers = [] if fit is None else [plots.Layer("fitted, given all data", fit, f"{name}_q50", plots.BLUE)]
        cells[label] = tables.observations(found)[name], layers
    return plots.apart(f"{name} of each series, with medians and 90% bands", name, cells, total)


def states_apart(parts: Mapping[str, tuple[Findings, pd.DataFrame | None]], total: int) -> Figure:
    """Likewise, each with its table of smoothed states."""
    first, cells = next(iter(parts.values()))[0], {}
    name = _shown_states(first)[1][0]
    column = name if name in first.probability_names() else f"{name}_mean"
    for label, (found, smoothed) in parts.items():
        layers = [plots.Layer("filtered", tables.filtering(found), column, plots.ORANGE)]
        layers += [] if smoothed is None else [plots.Layer("smoothed, given all data", smoothed, column, plots.BLUE)]
        cells[label] = None, layers
    return plots.apart(f"{name} of each series: means and 90% bands", name, cells, total)


def fans_apart(parts: Mapping[str, tuple[Findings, Forecast]]) -> Figure:
    """The first few of these series, each with its forecast."""
    name, cells = next(iter(parts.values()))[0].observed_names[0], {}
    for label, (found, ahead) in list(parts.items())[:MOST_SERIES]:
        past = tables.observations(found)[name].tail(max(LEAST_PAST, PAST_PER_FUTURE * len(ahead.times)))
        cells[label] = past, [plots.Layer("forecast", tables.forecast(found, ahead), f"{name}_q50", plots.GREEN)]
    return plots.apart(f"Forecast of {name} for each series: medians and 90% bands", name, cells, len(parts))
