"""The model's laws at many points of each row."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .....models import laws
from .....models.bound import BoundModel
from .....models.contract import Parameters
from .....models.datum import Datum
from .....models.parameters import ParameterSpace


def _tile(space: ParameterSpace, theta: Tensor, size: int) -> Parameters:
    return space.view(theta.repeat(size, 1))


_tiled = lru_cache(maxsize=8)(_tile)  # tensors hash by identity, and a filter's rows last from step to step


@dataclass(frozen=True, eq=False)
class Rows:
    """One step of n rows. Points are unconstrained scalars (K, n) in float64; a law has the K n of them as its rows."""

    model: BoundModel
    theta: Tensor
    datum: Datum
    lasting: bool = True  # whether the next step will have the same `theta`

    def select(self, rows: Tensor) -> "Rows":
        return Rows(self.model, self.theta[rows], self.datum.select(rows), False)

    def at(self, size: int) -> tuple[Parameters, Datum]:
        """What a call of the model needs for `size` points of each row."""
        p = (_tiled if self.lasting else _tile)(self.model.parameters, self.theta, size)
        if self.datum.shared:
            return p, self.datum
        return p, self.datum.select(torch.arange(len(self.theta), device=self.theta.device).repeat(size))

    def column(self, x: Tensor) -> Tensor:
        return x.reshape(-1, 1).to(self.model.dtype)

    def initial(self, size: int) -> Any:
        return self.model.initial(self.at(size)[0])

    def transition(self, before: Tensor) -> Any:
        p, datum = self.at(len(before))
        return self.model.transition(self.column(before), p, datum.step)

    def score(self, law: Any, x: Tensor, t: int) -> Tensor:
        """The log-density of x_t at points (..., K, n), under a law of K n rows."""
        points, model = x.flatten(-2)[..., None].to(self.model.dtype), self.model
        if x.dim() == 2 or isinstance(law, torch.distributions.Distribution):
            return model.score(law, points, t).view(x.shape).double()
        return torch.stack([model.score(law, part, t) for part in points]).view(x.shape).double()

    def log_likelihood(self, x: Tensor) -> Tensor:
        """log g(y_t | x_t), which may be NaN."""
        p, datum = self.at(len(x))
        return datum.log_likelihood(self.model, self.column(x), p).view(x.shape).double()

    def cdf(self, x: Tensor) -> Tensor | None:
        """The CDF (K, n, k) of each cell of y_t given x_t, if its law has one; NaN where the cell is missing."""
        p, datum = self.at(len(x))
        y = datum.y.expand(x.numel(), -1)
        cdf = laws.marginal_cdf(self.model.observation(self.column(x), p, datum.step), y)
        return None if cdf is None else torch.add(cdf.nan_to_num(0.5), y, alpha=0).view(*x.shape, -1).double()
