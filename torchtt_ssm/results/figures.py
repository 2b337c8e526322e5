"""Which figures a posterior has, and what goes into each."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.figure import Figure

from ..inference.forecast import Forecast
from ..runs.scalars import FIGURES
from . import plots, tables

if TYPE_CHECKING:
    from .posterior import Posterior

LEAST_PAST = 40  # steps shown before a forecast


def _states(posterior: "Posterior") -> Figure:
    bands = {"filtered: mean ± 1.64 sd": tables.filtering(posterior)}
    if posterior._has_paths:
        bands["smoothed: mean and 90% interval"] = tables.smoothing(posterior)
    return plots.bands("States", tables.state_names(posterior), bands)


def _parameters(posterior: "Posterior") -> Figure:
    bands = {"mean ± 1.64 sd": tables.filtering(posterior)}
    return plots.bands("Parameters, from the data up to each step", posterior.parameter_names, bands)


def _corner(posterior: "Posterior") -> Figure:
    draws = posterior.paths.parameters() if posterior._has_paths else posterior.parameters()
    values, weights = draws.values.double().cpu().numpy(), draws.weights.cpu().numpy()
    return plots.corner(f"Parameters after {posterior.t} steps", posterior.parameter_names, values, weights)


def _diagnostics(posterior: "Posterior") -> Figure:
    table = tables.filtering(posterior)
    titles = {
        field: title for _, field, title in FIGURES if field in table and field not in ("log_evidence", "seconds")
    }
    pit = table[[f"{name}_pit" for name in tables.observed_names(posterior)]].to_numpy()
    return plots.traces("Diagnostics of each step", table[list(titles)].rename(columns=titles), pit)


KINDS: dict[str, Callable[["Posterior"], Figure]] = {
    "states": _states,
    "parameters": _parameters,
    "corner": _corner,
    "diagnostics": _diagnostics,
}


def available(posterior: "Posterior") -> list[str]:
    lacking = set() if posterior.parameter_names else {"parameters", "corner"}
    if posterior._problem.settings.algorithm == "basic":
        lacking.add("corner")
    return [kind for kind in KINDS if kind not in lacking]


def fan(posterior: "Posterior", ahead: Forecast) -> Figure:
    means = {f"{name}_mean": name for name in tables.state_names(posterior)}
    states = tables.filtering(posterior)[list(means)].rename(columns=means)
    past = pd.concat([tables.observations(posterior), states], axis=1).tail(max(LEAST_PAST, 3 * len(ahead.times)))
    return plots.fan("Forecast: medians, 50% and 90% bands", past, tables.forecast(posterior, ahead))
