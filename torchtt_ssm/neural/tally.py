"""The figures of windows, summed over batches and ranks."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch

from ..transport.weights import hellinger
from .evidence import Evidence
from .windows import Window, observed


class Tally(NamedTuple):
    """Sums over windows. Skipped ones add nothing to `log_evidence` and `rows`."""

    windows: int
    log_evidence: float
    rows: int  # those with an observation
    ess: float
    hellinger: float
    refined: int
    skipped: int

    @classmethod
    def of(cls, window: Window, evidence: Evidence | None, skipped: bool) -> "Tally":
        """`evidence` is None for a window on which the inference failed."""
        value, ess, distance, refined = -math.inf, 0.0, 1.0, False
        if evidence is not None:
            with torch.no_grad():
                value, distance = float(evidence.estimate()), float(hellinger(evidence.paths.log_weights))
            ess, refined = evidence.paths.ess, evidence.refined
        return cls(1, 0.0 if skipped else value, 0 if skipped else observed(window), ess, distance, refined, skipped)

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        return cls(*map(sum, zip(*tallies, strict=True)))

    def figures(self, stage: str) -> dict[str, float]:
        """The log evidence for each observed row, if there is one, and the windows' mean accuracy."""
        accuracy = {f"{stage}/ess": self.ess / self.windows, f"{stage}/hellinger": self.hellinger / self.windows}
        return {f"{stage}/log_evidence": self.log_evidence / self.rows, **accuracy} if self.rows else accuracy
