"""Findings and draws as pandas tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from ..inference.forecast import Forecast
from ..inference.paths import Draws, Paths
from .findings import Findings

LEVELS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
STATISTICS = ("mean", "sd", *LEVELS)
DIAGNOSTICS = ("ess", "hellinger", "rank", "basis_size", "replayed", "settled", "invalid", "seconds")
PARTICLES = ("particle_ess", "particle_log_evidence")
# What charts call the fields of `Diagnostics`.
TITLES = {
    "ess": "ESS of the step",
    "hellinger": "Hellinger distance",
    "particle_ess": "ESS of the particle filter",
    "log_evidence": "Log evidence",
    "log_score": "Predictive log score",
    "rank": "Rank",
    "basis_size": "Basis size",
    "replayed": "Replayed steps",
    "seconds": "Seconds",
}
STEPS_AT_ONCE = 256  # sorting for quantiles takes several times the memory of the draws


def observations(found: Findings) -> pd.DataFrame:
    return pd.DataFrame(found.observations, found.index, found.observed_names, copy=True)


def filtering(found: Findings) -> pd.DataFrame:
    """Row t comes from y_1..y_t alone."""
    names = [*found.parameter_names, *found.state_names]
    plain = [*DIAGNOSTICS, *(PARTICLES if found.has_particles else ())]
    columns = ["t", "log_evidence", *(f"{name}_{moment}" for name in names for moment in ("mean", "sd")), "log_score"]
    columns += [*(f"{name}_pit" for name in found.observed_names), *plain]
    rows = []
    for step in found.history:
        pairs = zip(step.parameter_mean + step.state_mean, step.parameter_sd + step.state_sd, strict=True)
        moments = [value for pair in pairs for value in pair]
        rows.append(
            [step.t, step.log_evidence, *moments, step.log_score, *step.pit, *(getattr(step, k) for k in plain)]
        )
    return pd.DataFrame(rows, found.index.copy(), columns)


def _statistics(draws: Draws) -> np.ndarray:
    """The values of `STATISTICS` along a new last axis."""
    quantiles = draws.quantile(list(LEVELS.values())).double()
    return torch.stack([draws.mean, draws.sd, *quantiles], -1).cpu().numpy()


def _by_step(draws: Draws, names: Sequence[str], steps: pd.Index) -> pd.DataFrame:
    """A row for each step of draws (N, steps, len(names))."""
    values = np.concatenate([_statistics(Draws(part, draws.weights)) for part in draws.values.split(STEPS_AT_ONCE, 1)])
    return pd.DataFrame(values.reshape(len(steps), -1), steps, [f"{a}_{b}" for a in names for b in STATISTICS])


def parameters(found: Findings, paths: Paths | None) -> pd.DataFrame:
    """By the weighted paths. Without paths, the last step's moments and no quantiles."""
    names, last = pd.Index(found.parameter_names, name="parameter"), found.history[-1]
    if paths is not None and len(names):
        return pd.DataFrame(_statistics(paths.parameters()), names, list(STATISTICS))
    return pd.DataFrame({"mean": last.parameter_mean, "sd": last.parameter_sd}, names).reindex(columns=STATISTICS)


def smoothing(found: Findings, paths: Paths) -> pd.DataFrame:
    table = _by_step(Draws(paths.states[:, 1:], paths.weights), found.state_names, found.index.copy())
    table.insert(0, "t", np.arange(1, found.t + 1))
    return table


def forecast(found: Findings, ahead: Forecast) -> pd.DataFrame:
    draws = Draws(torch.cat([ahead.observations.values, ahead.states.values], 2), ahead.states.weights)
    table = _by_step(draws, [*found.observed_names, *found.state_names], found.header.index_at(ahead.times))
    table.insert(0, "t", found.t + 1 + np.arange(len(table)))
    return table


def with_index(found: Findings, table: pd.DataFrame, before: str | None = None) -> pd.DataFrame:
    """The table for a file: the user's index, if there is one, as a column before `before` or else second."""
    table = table.copy()
    if found.header.kind != "none":
        name = "time" if table.index.name in table.columns else table.index.name
        table.insert(1 if before is None else list(table.columns).index(before), name, table.index)
    return table
