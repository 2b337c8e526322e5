"""Which figures there are, and what goes into each. `PLOTS`, at the end, lists those that have a name."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..inference import adequacy
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..inference.paths import Draws, Paths
from ..numerics.weights import hellinger
from ..suggestions import refuse_unknown
from . import plots, tables
from .canvas import MOST_PANELS
from .findings import Findings

LEAST_PAST = 40  # steps shown before a forecast
PAST_PER_FUTURE = 3  # more are shown before a long one
# The plot of the observations goes on for this share of the series, within these numbers of steps.
GLIMPSE_SHARE, GLIMPSE_STEPS = 0.1, (3, 100)
GLIMPSE_DRAWS = 1000
MOST_SERIES = 12  # of a panel in one figure
SURPRISE = 0.005  # in each tail of the one-step prediction
PROPOSAL = "nodes' wide proposal"  # which is meant to be far from the posterior
# The panels of the diagnostics: for each, its columns of the filtering table and their labels.
TRACES = {
    "ESS": {"ess": "state filter", "parameter_ess": PROPOSAL, "particle_ess": "particles"},
    "Hellinger distance": {"hellinger": "state filter", "parameter_hellinger": PROPOSAL},
    "Error, in sds": {"error": ""},
    "Log score": {"log_score": ""},
    "Replayed steps": {"replayed": ""},
    "Train's size": {"rank": "rank", "basis_size": "basis"},
}


class Source(Protocol):
    """What the figures ask of a posterior."""

    estimate: Estimate

    @property
    def findings(self) -> Findings: ...

    def parameters(self) -> Draws: ...

    def forecast(self, horizon: int, count: int) -> Any: ...

    def to_pandas(self, what: Any) -> pd.DataFrame: ...


def _paths(source: Source) -> Paths | None:
    return source.estimate.paths if source.estimate.has_paths else None


def _shown_states(found: Findings) -> tuple[list[int], list[str], int]:
    """The coordinates to show, their panels, and the number that all but the auxiliary ones would take."""
    chosen = found.shown_states(MOST_PANELS)
    names = [name for j in chosen for name in found.state_lines(j)]
    return chosen, names, sum(len(found.state_lines(j)) for j in found.main_states)


def _captioned(found: Findings, names: Sequence[str]) -> dict[str, str]:
    return {name: found.caption(name) for name in names}


def _observed(source: Source, found: Findings) -> list[plots.Observed]:
    """The first columns of a series, with what was predicted for them and what is fitted to them."""
    data, steps = tables.observations(found), tables.filtering(found)
    fit = source.to_pandas("observations") if source.estimate.has_paths else None
    cells = []
    for name in found.observed_names[:MOST_PANELS]:
        band, values = steps[[f"{name}_predicted_q05", f"{name}_predicted_q95"]].to_numpy(float), data[name].to_numpy()
        inside = (band[:, 0] <= values) & (values <= band[:, 1])  # the randomised PIT of a common count can be extreme
        surprising = ~inside & (abs(steps[f"{name}_pit"].to_numpy() - 0.5) > 0.5 - SURPRISE)
        layers = [] if fit is None else [plots.Layer("fitted, given all data", fit, f"{name}_q50", plots.BLUE)]
        cells.append(plots.Observed(data[name], surprising, band, layers))
    return cells


def observations(source: Source, found: Findings) -> Figure:
    cells = dict(zip(found.observed_names, _observed(source, found), strict=False))
    horizon, future = min(max(round(GLIMPSE_SHARE * found.t), GLIMPSE_STEPS[0]), GLIMPSE_STEPS[1]), None
    with suppress(Exception):  # future covariates are needed, or the model is not defined beyond its data
        future = source.to_pandas(source.forecast(horizon, GLIMPSE_DRAWS))
    if future is not None:
        for name, cell in cells.items():
            cell.layers.append(plots.Layer("predicted", future, f"{name}_q50", plots.GREEN))
    return plots.observed("Observations, with medians and 90% bands", cells, len(found.observed_names))


def observations_apart(members: Mapping[str, Source], total: int) -> Figure:
    """The first column of some of a panel's `total` series."""
    cells = {label: _observed(member, member.findings)[0] for label, member in members.items()}
    name = next(iter(cells.values())).data.name
    return plots.observed(f"{name} of each series, with medians and 90% bands", cells, total)


def states(source: Source, found: Findings) -> Figure:
    chosen, names, total = _shown_states(found)
    bands = {"filtered, from the data up to each step": tables.filtering(found)}
    if (paths := _paths(source)) is not None:
        bands["smoothed, given all data"] = tables.smoothing(found, paths, chosen)
    title = "States: means and 90% bands"
    return plots.bands(title, _captioned(found, names), bands, found.probability_names(), total)


def states_apart(members: Mapping[str, Source], total: int) -> Figure:
    """The first state that is shown, of some of a panel's `total` series."""
    first, cells = next(iter(members.values())).findings, {}
    (coordinate, *_), (name, *_), _ = _shown_states(first)
    column = name if name in first.probability_names() else f"{name}_mean"
    for label, member in members.items():
        layers = [plots.Layer("filtered", tables.filtering(member.findings), column, plots.ORANGE)]
        if (paths := _paths(member)) is not None:
            smoothed = tables.smoothing(member.findings, paths, [coordinate])
            layers.append(plots.Layer("smoothed, given all data", smoothed, column, plots.BLUE))
        cells[label] = None, layers
    return plots.apart(f"{first.caption(name)} of each series: means and 90% bands", name, cells, total)


def parameters(source: Source, found: Findings) -> Figure:
    bands = {"from the data up to each step": tables.filtering(found)}
    return plots.bands("Parameters: means and 90% bands", _captioned(found, found.parameter_names), bands)


def corner(source: Source, found: Findings) -> Figure:
    draws, names = (_paths(source) or source).parameters(), list(map(found.caption, found.parameter_names))
    values, weights = draws.values.double().cpu().numpy(), draws.weights.cpu().numpy()
    return plots.corner(f"Parameters after {found.t} steps", names, values, weights)


def diagnostics(source: Source, found: Findings) -> Figure:
    table = tables.filtering(found)
    groups = {}
    for title, labels in TRACES.items():
        measured = table.reindex(columns=list(labels)).rename(columns=labels).dropna(axis=1, how="all")
        # Stored rows of the releases have a rank and a basis size of 1 where there was no train.
        if len(measured.columns) and ("rank" not in labels or table["basis_size"].max() > 1):
            groups[title] = measured
    filters = ", then ".join(name for name in table["filter"].unique() if name)
    title = f"Diagnostics of each step{f' (filter: {filters})' if filters else ''}"
    if (paths := _paths(source)) is not None:
        title = f"Posterior: ESS {paths.ess:.2f}, Hellinger distance {hellinger(paths.log_weights):.2f}. {title}"
    return plots.traces(title, groups, ("ESS", "Hellinger distance"), _calibration(source.findings))


def _calibration(found: Findings) -> plots.Calibration:
    """Of all columns, and in a panel of all series. The autocorrelations are those of the column with the worst."""
    pits = adequacy.Pits.of(found.history, len(found.observed_names))
    correlations, pairs = pits.after_start(found.unknown_states).autocorrelations()
    limits = adequacy.autocorrelation_limits(pairs)
    j = int((abs(correlations) / limits).max(0).argmax())
    of_column = f" of {found.observed_names[j]}" if len(found.observed_names) > 1 else ""
    pit = pits.values[np.isfinite(pits.values)]
    (coverage, cells), shown = pits.recent_coverage(), np.where(limits < 1, correlations, np.nan)
    counts = cells / len(found.observed_names)
    return plots.Calibration(pit, coverage, counts, adequacy.RECENT, shown[:, j], limits[:, j], of_column)


def fan(found: Findings, ahead: Forecast) -> Figure:
    (_, names, total), shares = _shown_states(found), found.probability_names()
    columns = {name if name in shares else f"{name}_mean": name for name in names}
    filtered = tables.filtering(found)[list(columns)].rename(columns=columns)
    past = pd.concat([tables.observations(found), filtered], axis=1)
    past = past.tail(max(LEAST_PAST, PAST_PER_FUTURE * len(ahead.times)))
    total += len(found.observed_names)
    title, captions = "Forecast: medians, 50% and 90% bands", list(map(found.caption, past.columns))
    return plots.fan(title, captions, past, tables.forecast(found, ahead), shares, total)


def fans_apart(parts: Mapping[str, tuple[Findings, Forecast]]) -> Figure:
    """The first few of these series, each with its forecast."""
    name, cells = next(iter(parts.values()))[0].observed_names[0], {}
    for label, (found, ahead) in list(parts.items())[:MOST_SERIES]:
        past = tables.observations(found)[name].tail(max(LEAST_PAST, PAST_PER_FUTURE * len(ahead.times)))
        cells[label] = past, [plots.Layer("forecast", tables.forecast(found, ahead), f"{name}_q50", plots.GREEN)]
    return plots.apart(f"Forecast of {name} for each series: medians and 90% bands", name, cells, len(parts))


class Plot(NamedTuple):
    """A figure that `Posterior.plot` draws by name, and that a run folder and TensorBoard hold.

    Attributes:
        of_series: Draws it from a posterior and its findings. A panel gives those that its series share.
        of_members: Draws it instead from the first series of a panel, by label, and the number of all.
        lacks: Why findings cannot have this figure, or nothing if they can.
    """

    of_series: Callable[[Source, Findings], Figure]
    of_members: Callable[[Mapping[str, Source], int], Figure] | None = None
    lacks: Callable[[Findings], str] = lambda found: ""


def _no_parameters(found: Findings) -> str:
    return "" if found.parameter_names else "it has no parameters"


def _no_draws(found: Findings) -> str:
    return _no_parameters(found) or ("" if found.has_sampler else "it cannot draw its parameters")


PLOTS = {
    "observations": Plot(observations, observations_apart),
    "states": Plot(states, states_apart),
    "parameters": Plot(parameters, lacks=_no_parameters),
    "corner": Plot(corner, lacks=_no_draws),
    "diagnostics": Plot(diagnostics),
}


def available(found: Findings) -> list[str]:
    return [name for name, plot in PLOTS.items() if not plot.lacks(found)]


def named(name: str, found: Findings) -> Plot:
    refuse_unknown([name], PLOTS, "plot")
    if reason := PLOTS[name].lacks(found):
        raise ValueError(f"this posterior has no {name} plot, as {reason}")
    return PLOTS[name]
