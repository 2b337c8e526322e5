"""The figures of windows, summed over batches and ranks."""

import math
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

import torch

from ..inference.states.particles.moving import normalised
from .passes import Result
from .samples import Sample
from .windows import Window, observed

BOUND_VARIANCE = 0.5  # of a log evidence, which is then too low by a quarter of a nat on average, or by more


class Tally(NamedTuple):
    """Sums over windows. Skipped ones add nothing to `log_evidence`, `variance` and `rows`."""

    windows: int
    log_evidence: float
    variance: float
    rows: int  # those with an observation
    ess: float
    hellinger: float
    bounds: int  # windows whose log evidence is only a lower bound
    refined: int
    skipped: int

    @classmethod
    def of(cls, window: Window, result: Result, skipped: bool) -> "Tally":
        scored = (0.0, 0.0, 0) if skipped else (result.log_evidence, result.variance / result.sharers, observed(window))
        return cls(1, *scored, result.ess, result.hellinger, result.variance > BOUND_VARIANCE, result.refined, skipped)

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        return cls(*map(sum, zip(*tallies, strict=True)))

    def figures(self, stage: str) -> dict[str, float]:
        """The log evidence and its standard error for each observed row, if there is one, and the mean accuracy."""
        found = {"ess": self.ess, "hellinger": self.hellinger, "bound": self.bounds}
        found = {name: value / self.windows for name, value in found.items()}
        if self.rows:
            found |= {"log_evidence": self.log_evidence / self.rows, "error": math.sqrt(self.variance) / self.rows}
        return {f"{stage}/{name}": value for name, value in found.items()}


Moments = dict[str, tuple[float, float]]  # the mean and the variance of each parameter in one window, by name


def parameter_moments(sample: Sample) -> list[Moments]:
    """Those of each window of the sample. There are none without parameters."""
    if not (names := sample.scorer.bound.parameters.names):
        return []
    theta, weights = sample.alive().theta.double(), normalised(sample.log_weights)[..., None]
    mean = (weights * theta).sum(1)
    variance = (weights * (theta - mean[:, None]).square()).sum(1)
    return [dict(zip(names, map(tuple, row), strict=True)) for row in torch.stack([mean, variance], 2).tolist()]


def parameter_figures(moments: Sequence[Moments]) -> dict[str, float]:
    """The mean and the sd of an equal mixture of the windows' posteriors. Pooled windows all have the same one."""
    found: dict[str, float] = {}
    for name in moments[0] if moments else ():
        own = [window[name] for window in moments]
        centre = fmean(mean for mean, _ in own)
        sd = math.sqrt(fmean(variance + (mean - centre) * (mean - centre) for mean, variance in own))
        found |= {f"parameters/{name}/mean": centre, f"parameters/{name}/sd": sd}
    return found
