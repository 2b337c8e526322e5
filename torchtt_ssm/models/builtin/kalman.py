"""The linear Gaussian model of section 6.1 of Zhao and Cui."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from ..base import StateSpaceModel
from ..contract import Parameters, Prior, Step

MATRIX = ((0.8147, 0.9134, 0.2785), (0.9058, 0.6324, 0.5469), (0.1270, 0.0975, 0.9575))


class Kalman(StateSpaceModel):
    """x_t = sqrt(1 - a^2) x_{t-1} + a e_t and y_t = matrix x_t + d e'_t, from a standard normal x_0.

    Args:
        matrix: The observation matrix, (n, m).
        low: The lower end of the uniform priors on a and d.
        high: Their upper end, at most 1.
    """

    matrix: Tensor

    def __init__(self, matrix: Sequence[Sequence[float]] = MATRIX, low: float = 0.4, high: float = 1.0) -> None:
        super().__init__()
        self.register_buffer("matrix", torch.tensor(matrix, dtype=torch.float64))
        self.low, self.high = low, high

    def prior(self) -> Prior:
        return {"a": Uniform(self.low, self.high), "d": Uniform(self.low, self.high)}

    def initial(self, p: Parameters) -> Distribution:
        return Normal(torch.zeros_like(self.matrix[0]), 1.0)

    def transition(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal((1 - p.a**2).sqrt() * x, p.a)

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(x @ self.matrix.T, p.d)
