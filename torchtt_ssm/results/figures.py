"""Which figures there are, and what goes into each."""

import pandas as pd
from matplotlib.figure import Figure

from ..inference.forecast import Forecast
from ..inference.paths import Draws, Paths
from . import plots, tables
from .findings import Findings

KINDS = ("states", "parameters", "corner", "diagnostics")
LEAST_PAST = 40  # steps shown before a forecast
PAST_PER_FUTURE = 3  # more are shown before a long one


def available(found: Findings) -> list[str]:
    lacking = set() if found.parameter_names else {"parameters", "corner"}
    if not found.has_sampler:
        lacking.add("corner")
    return [kind for kind in KINDS if kind not in lacking]


def states(found: Findings, paths: Paths | None) -> Figure:
    bands = {"filtered: mean ± 1.64 sd": tables.filtering(found)}
    if paths is not None:
        bands["smoothed: mean and 90% interval"] = tables.smoothing(found, paths)
    return plots.bands("States", found.state_names, bands)


def parameters(found: Findings) -> Figure:
    bands = {"mean ± 1.64 sd": tables.filtering(found)}
    return plots.bands("Parameters, from the data up to each step", found.parameter_names, bands)


def corner(found: Findings, draws: Draws) -> Figure:
    values, weights = draws.values.double().cpu().numpy(), draws.weights.cpu().numpy()
    return plots.corner(f"Parameters after {found.t} steps", found.parameter_names, values, weights)


def diagnostics(found: Findings) -> Figure:
    table = tables.filtering(found)
    shown = [field for field in tables.TITLES if field in table and field not in ("log_evidence", "seconds")]
    pit = table[[f"{name}_pit" for name in found.observed_names]].to_numpy()
    return plots.traces("Diagnostics of each step", table[shown].rename(columns=tables.TITLES), pit)


def fan(found: Findings, ahead: Forecast) -> Figure:
    means = {f"{name}_mean": name for name in found.state_names}
    filtered = tables.filtering(found)[list(means)].rename(columns=means)
    past = pd.concat([tables.observations(found), filtered], axis=1)
    past = past.tail(max(LEAST_PAST, PAST_PER_FUTURE * len(ahead.times)))
    return plots.fan("Forecast: medians, 50% and 90% bands", past, tables.forecast(found, ahead))
