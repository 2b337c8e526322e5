"""Small panels, and their exact answers."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from tests.learning.support import Level

GRID = np.linspace(0.3, 1.5, 402)[1::2]  # midpoints over the prior of `Level`


def panel(lengths, seed=0, inputs=False):
    """A long frame from `Level`. Each series has its own start and gaps, and the second row of b is missing."""
    generator, parts = np.random.default_rng(seed), []
    for k, length in enumerate(lengths):
        times = k + np.cumsum(generator.integers(1, 4, length))
        u = generator.normal(size=length) if inputs else None
        drawn = Level().simulate(length, parameters={"noise": 0.7}, times=times, covariates=u, seed=100 * seed + k)
        part = pd.DataFrame({"unit": chr(97 + k) if k < 26 else f"s{k}", "time": times, "y": drawn.observations[:, 0]})
        parts.append(part.assign(u=u) if inputs else part)
    frame = pd.concat(parts, ignore_index=True)
    frame.loc[frame.index[frame.unit == "b"][1:2], "y"] = np.nan
    return frame


def law_of(rows, future=()):
    """The mean and covariance of a series' states under `Level`, at its rows and then at `future` times."""
    times = np.r_[rows.time, future]
    covariance = 0.8 ** np.abs(times[:, None] - times)
    return np.tril(covariance) @ (rows.u if "u" in rows else np.zeros(len(times))), covariance


def exact(frame, future=None):
    """By dense normal laws: the log evidence, the weights of `GRID`, and each series' smoothed means and sds."""
    log_likelihood, given = np.zeros(len(GRID)), {}
    for name, rows in frame.groupby("unit", sort=False):
        (mean, covariance), seen = law_of(rows, () if future is None else future[name]), np.flatnonzero(rows.y.notna())
        total = covariance[np.ix_(seen, seen)] + GRID[:, None, None] ** 2 * np.eye(len(seen))
        residual, precision = rows.y.to_numpy()[seen] - mean[seen], np.linalg.inv(total)
        log_likelihood -= (residual @ precision @ residual + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
        gain = covariance[:, seen] @ precision
        given[name] = mean + gain @ residual, 1 - (gain * covariance[:, seen]).sum(2)
    weights, moments = np.exp(log_likelihood - logsumexp(log_likelihood)), {}
    for name, (means, variances) in given.items():
        moments[name] = weights @ means, np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)
    return logsumexp(log_likelihood) - np.log(len(GRID)), weights, moments
