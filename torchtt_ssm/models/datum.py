"""One step's observation, as the filters read it."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from . import laws
from .bound import BoundModel
from .contract import Parameters, Step


@dataclass(frozen=True, eq=False)
class Datum:
    """One step of a series, for all rows of a batch; or with a leading axis, a step of each row's own series."""

    step: Step
    y: Tensor  # (k,) or (n, k), NaN where missing
    present: Tensor | None  # bool, in the shape of y; None when every cell is
    empty: bool  # whether no row has an observation

    @property
    def shared(self) -> bool:
        return self.y.dim() == 1

    def select(self, rows: Tensor | slice) -> "Datum":
        """For a call of the model whose points belong to `rows`."""
        if self.shared:
            return self
        previous, present = (None if part is None else part[rows] for part in (self.step.previous, self.present))
        return Datum(replace(self.step, previous=previous), self.y[rows], present, self.empty)

    def log_likelihood(self, model: BoundModel, x: Tensor, p: Parameters) -> Tensor:
        """log g(y_t | x_t, theta), (N,), for unconstrained states (N, m)."""
        if self.empty:
            return x.new_zeros(len(x))
        return laws.score(model.observation(x, p, self.step), self.y.expand(len(x), -1), self.present)

    def pit(self, law: Any, weights: Tensor) -> Tensor:
        """The predictive CDF (n,) at y_t, from its law at N weighted draws; NaN where there is none."""
        cdf = None if law is None else laws.marginal_cdf(law, self.y.expand(len(weights), -1))
        return self.y * math.nan if cdf is None else weights @ cdf.nan_to_num(0.5) + 0 * self.y
