"""Findings and draws as pandas tables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch

from ..data.header import Header
from ..data.writing import text_cell
from ..inference.forecast import Forecast
from ..inference.paths import QUANTILES, Draws, Paths
from ..inference.recursion import PREDICTED
from .findings import Findings

STATISTICS = ("mean", "sd", *QUANTILES)
DIAGNOSTICS = ("ess", "hellinger", "rank", "basis_size", "replayed", "settled", "invalid", "seconds")
TRAIN_SIZES = ("rank", "basis_size")  # whole numbers, or missing at a step without a train
PARTICLES = ("particle_ess", "particle_log_evidence")
ADDED = ("filter", "error", "parameter_ess", "parameter_hellinger")  # after the rest, whose positions stay
VALUES_AT_ONCE = 2**21  # sorting for quantiles takes several times the memory of the draws


def observations(found: Findings) -> pd.DataFrame:
    return pd.DataFrame(found.observations, found.index, found.observed_names, copy=True)


def filtering(found: Findings) -> pd.DataFrame:
    """Row t comes from y_1..y_t alone. A figure that its step does not have is NaN."""
    names = [*found.parameter_names, *found.state_names]
    plain = [*DIAGNOSTICS, *(PARTICLES if found.has_particles else ())]
    columns = ["t", "log_evidence", *(f"{name}_{moment}" for name in names for moment in ("mean", "sd")), "log_score"]
    columns += [*(f"{name}_pit" for name in found.observed_names), *plain]
    rows = []
    for step in found.history:
        pairs = zip(step.parameter_mean + step.state_mean, step.parameter_sd + step.state_sd, strict=True)
        moments = [value for pair in pairs for value in pair]
        figures = [np.nan if (value := getattr(step, name)) is None else value for name in plain]
        rows.append([step.t, step.log_evidence, *moments, step.log_score, *step.pit, *figures])
    index, history = beside_t(found.index), found.history
    low = _padded([step.parameter_low + step.state_low for step in history], len(names))
    high = _padded([step.parameter_high + step.state_high for step in history], len(names))
    ends = [f"{name}_{end}" for name in names for end in ("q05", "q95")]
    shares = found.probability_names()
    predicted = [_padded([getattr(step, name) for step in history], len(found.observed_names)) for name in PREDICTED]
    bands = [f"{name}_predicted_{kind}" for name in found.observed_names for kind in ("mean", "sd", "q05", "q95")]
    parts = [
        pd.DataFrame(rows, columns=columns),
        pd.DataFrame([[getattr(step, field) for field in ADDED] for step in history], columns=list(ADDED)),
        pd.DataFrame(np.stack([low, high], 2).reshape(found.t, -1), columns=ends),
        pd.DataFrame(_padded([step.state_probabilities for step in history], len(shares)), columns=shares),
        pd.DataFrame(np.stack(predicted, 2).reshape(found.t, -1), columns=bands),
    ]
    if found.lengths is not None:
        parts.insert(0, pd.DataFrame({"series": found.series}))
    return pd.concat(parts, axis=1).set_axis(index)


def filtering_file(found: Findings) -> pd.DataFrame:
    """The same table for a file, in which a train's sizes stay whole numbers beside the empty cells."""
    return with_index(found, filtering(found).astype(dict.fromkeys(TRAIN_SIZES, "Int64")), "log_score")


def stacked(parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The tables of several series in long format."""
    table = pd.concat(parts.values())
    table.insert(0, "series", np.repeat(list(parts), [len(part) for part in parts.values()]))
    return table


def beside_t(index: pd.Index) -> pd.Index:
    """A copy for a table with a column `t`. Pandas cannot sort by a name that the index has too."""
    return index.rename("time") if index.name == "t" else index.copy()


def _padded(rows: Sequence[Sequence[float]], width: int) -> np.ndarray:
    """NaN for the rows that an earlier release stored without these figures."""
    return np.array([row if len(row) == width else [np.nan] * width for row in rows], float).reshape(len(rows), width)


def statistics(draws: Draws) -> np.ndarray:
    """The values of `STATISTICS` along a new last axis."""
    quantiles = draws.quantile(list(QUANTILES.values())).double()
    return torch.stack([draws.mean, draws.sd, *quantiles], -1).cpu().numpy()


def _by_step(draws: Draws, names: Sequence[str], steps: pd.Index, categories: Sequence[int] = ()) -> pd.DataFrame:
    """A row for each step of draws (N, steps, len(names)), with the probabilities of discrete values last."""
    parts = draws.values.split(max(VALUES_AT_ONCE // (len(draws.values) * len(names)), 1), 1)
    values = np.concatenate([statistics(Draws(part, draws.weights)) for part in parts])
    blocks, columns = [values.reshape(len(steps), -1)], [f"{a}_{b}" for a in names for b in STATISTICS]
    for j, count in enumerate(categories):
        blocks += [Draws(draws.values[..., j, None] == k, draws.weights).mean.cpu().numpy() for k in range(count)]
        columns += [f"{names[j]}_p{k}" for k in range(count)]
    return pd.DataFrame(np.hstack(blocks), steps, columns)


def fitted(found: Findings, replicates: Draws) -> pd.DataFrame:
    """Each observed column, and the law of a new observation at its step given all data."""
    table = _by_step(replicates, found.observed_names, beside_t(found.index))
    table = pd.concat([observations(found).add_suffix("_observed").set_axis(table.index), table], axis=1)
    table.insert(0, "t", np.arange(1, found.t + 1))
    return table


def parameters(found: Findings, paths: Paths | None) -> pd.DataFrame:
    """By the weighted paths. Without paths, the last step's moments and no quantiles."""
    names, last = pd.Index(found.parameter_names, name="parameter"), found.history[-1]
    if paths is not None and len(names):
        return pd.DataFrame(statistics(paths.parameters()), names, list(STATISTICS))
    return pd.DataFrame({"mean": last.parameter_mean, "sd": last.parameter_sd}, names).reindex(columns=STATISTICS)


def smoothing(found: Findings, paths: Paths, chosen: Sequence[int] | None = None) -> pd.DataFrame:
    """Of all coordinates, or of the `chosen` ones."""
    values, names, categories = paths.states[:, 1:], found.state_names, found.categories
    if chosen is not None and len(chosen) < len(names):
        values, names, categories = values[..., chosen], [names[j] for j in chosen], [categories[j] for j in chosen]
    table = _by_step(Draws(values, paths.weights), names, beside_t(found.index), categories)
    table.insert(0, "t", np.arange(1, found.t + 1))
    return table


def forecast(found: Findings, ahead: Forecast) -> pd.DataFrame:
    return steps_ahead(ahead, found.header, found.t, [*found.observed_names, *found.state_names], found.categories)


def steps_ahead(
    ahead: Forecast, header: Header, t: int, names: Sequence[str], categories: Sequence[int]
) -> pd.DataFrame:
    """The table of a forecast from step `t`. `names` are those of the observed columns, and then of the states."""
    draws = Draws(torch.cat([ahead.observations.values, ahead.states.values], 2), ahead.states.weights)
    categories = [0] * (len(names) - len(categories)) + list(categories)
    table = _by_step(draws, names, beside_t(header.index_at(ahead.times)), categories)
    table.insert(0, "t", t + 1 + np.arange(len(table)))
    return table


def with_index(found: Findings, table: pd.DataFrame, before: str | None = None) -> pd.DataFrame:
    """The table for a file: the user's index, if there is one, as a column before `before` or else after `t`."""
    table, columns = table.copy(), list(table.columns)
    if "series" in columns:
        table["series"] = table["series"].map(text_cell)
    if found.header.kind != "none":
        name = "time" if table.index.name in table.columns else table.index.name
        table.insert(columns.index("t") + 1 if before is None else columns.index(before), name, table.index)
    return table
