"""One step's observation, as the filters read it."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from . import laws
from .bound import BoundModel
from .contract import Parameters, Step


@dataclass(frozen=True, eq=False)
class Datum:
    """One row of the series."""

    step: Step
    y: Tensor  # (n,), NaN where missing
    present: Tensor | None  # (n,) bool; None when every cell is
    empty: bool

    def log_likelihood(self, model: BoundModel, x: Tensor, p: Parameters) -> Tensor:
        """log g(y_t | x_t, theta), (N,), for unconstrained states (N, m)."""
        if self.empty:
            return x.new_zeros(len(x))
        return laws.score(model.observation(x, p, self.step), self.y.expand(len(x), -1), self.present)

    def pit(self, law: Any, weights: Tensor) -> Tensor:
        """The predictive CDF (n,) at y_t, from its law at N weighted draws; NaN where there is none."""
        cdf = None if law is None else laws.marginal_cdf(law, self.y.expand(len(weights), -1))
        return self.y * math.nan if cdf is None else weights @ cdf.nan_to_num(0.5) + 0 * self.y
