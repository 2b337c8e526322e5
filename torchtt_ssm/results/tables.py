"""A posterior as pandas tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from ..inference.forecast import Forecast
from ..inference.paths import Draws
from ..models.bound import BoundModel
from ..models.contract import ModelError

if TYPE_CHECKING:
    from .posterior import Posterior

LEVELS = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
STATISTICS = ("mean", "sd", *LEVELS)
DIAGNOSTICS = ("ess", "hellinger", "rank", "basis_size", "replayed", "settled", "invalid", "seconds")
PARTICLES = ("particle_ess", "particle_log_evidence")
STEPS_AT_ONCE = 256


def check_names(model: BoundModel) -> None:
    if shared := set(model.parameters.names) & {f"x{j + 1}" for j in range(model.state_dim)}:
        raise ModelError(f"prior() has a parameter {min(shared)!r}, which is a state's name in the results; rename it")


def state_names(posterior: "Posterior") -> list[str]:
    return [f"x{j + 1}" for j in range(posterior._problem.model.state_dim)]


def observed_names(posterior: "Posterior") -> list[str]:
    """The user's column names, or y1..yn if those repeat or are also the names of states."""
    names = posterior._header.names
    distinct = len(set(names) - set(state_names(posterior))) == len(names)
    return list(names) if distinct else [f"y{j + 1}" for j in range(len(names))]


def index(posterior: "Posterior") -> pd.Index:
    return posterior._header.index(posterior._labels[: posterior.t])


def observations(posterior: "Posterior") -> pd.DataFrame:
    values = torch.stack([datum.y for datum in posterior._problem.data[: posterior.t]]).cpu().numpy()
    return pd.DataFrame(values, index(posterior), observed_names(posterior))


def filtering(posterior: "Posterior") -> pd.DataFrame:
    """Row t comes from y_1..y_t alone."""
    history, names = posterior.history, [*posterior.parameter_names, *state_names(posterior)]
    plain = [*DIAGNOSTICS, *(PARTICLES if posterior._problem.settings.particles else ())]
    columns = ["t", "log_evidence", *(f"{name}_{moment}" for name in names for moment in ("mean", "sd")), "log_score"]
    columns += [*(f"{name}_pit" for name in observed_names(posterior)), *plain]
    rows = []
    for step in history:
        pairs = zip(step.parameter_mean + step.state_mean, step.parameter_sd + step.state_sd, strict=True)
        moments = [value for pair in pairs for value in pair]
        rows.append(
            [step.t, step.log_evidence, *moments, step.log_score, *step.pit, *(getattr(step, k) for k in plain)]
        )
    return pd.DataFrame(rows, index(posterior), columns)


def _statistics(draws: Draws) -> np.ndarray:
    """The values of `STATISTICS` along a new last axis."""
    quantiles = draws.quantile(list(LEVELS.values())).double()
    return torch.stack([draws.mean, draws.sd, *quantiles], -1).cpu().numpy()


def _by_step(draws: Draws, names: Sequence[str], steps: pd.Index) -> pd.DataFrame:
    """A row for each step of draws (N, steps, len(names))."""
    values = np.concatenate([_statistics(Draws(part, draws.weights)) for part in draws.values.split(STEPS_AT_ONCE, 1)])
    return pd.DataFrame(values.reshape(len(steps), -1), steps, [f"{a}_{b}" for a in names for b in STATISTICS])


def parameters(posterior: "Posterior") -> pd.DataFrame:
    """By the weighted paths. Without paths, the last step's moments and no quantiles."""
    names, last = pd.Index(posterior.parameter_names, name="parameter"), posterior.history[-1]
    if posterior._has_paths and len(names):
        return pd.DataFrame(_statistics(posterior.paths.parameters()), names, list(STATISTICS))
    return pd.DataFrame({"mean": last.parameter_mean, "sd": last.parameter_sd}, names).reindex(columns=STATISTICS)


def smoothing(posterior: "Posterior") -> pd.DataFrame:
    draws = posterior.smoothing()
    table = _by_step(Draws(draws.values[:, 1:], draws.weights), state_names(posterior), index(posterior))
    table.insert(0, "t", np.arange(1, posterior.t + 1))
    return table


def forecast(posterior: "Posterior", ahead: Forecast) -> pd.DataFrame:
    draws = Draws(torch.cat([ahead.observations.values, ahead.states.values], 2), ahead.states.weights)
    names = observed_names(posterior) + state_names(posterior)
    table = _by_step(draws, names, posterior._header.index_at(ahead.times))
    table.insert(0, "t", posterior.t + 1 + np.arange(len(table)))
    return table


def with_index(posterior: "Posterior", table: pd.DataFrame, before: str | None = None) -> pd.DataFrame:
    """The table for a file: the user's index, if there is one, as a column before `before` or else second."""
    table = table.copy()
    if posterior._header.kind != "none":
        name = "time" if table.index.name in table.columns else table.index.name
        table.insert(1 if before is None else list(table.columns).index(before), name, table.index)
    return table
