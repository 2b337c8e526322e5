"""The stochastic volatility models of section 6.2 of Zhao and Cui."""

import math

import torch
from torch import Tensor
from torch import distributions as dist

from ..base import StateSpaceModel
from ..contract import Parameters, Prior, Step


class _Volatility(StateSpaceModel):
    """x_t = gamma x_{t-1} + sigma e_t and y_t = beta exp(x_t / 2) e'_t, from a stationary x_0."""

    def noise(self, p: Parameters) -> Tensor | float:
        return p.sigma

    def initial(self, p: Parameters) -> dist.Distribution:
        return dist.Normal(0.0, self.noise(p) * (1 - p.gamma**2).rsqrt())

    def transition(self, x: Tensor, p: Parameters, step: Step) -> dist.Distribution:
        return dist.Normal(p.gamma * x, self.noise(p))

    def observation(self, x: Tensor, p: Parameters, step: Step) -> dist.Distribution:
        return dist.Normal(0.0, p.beta * (0.5 * x).exp())


class StochasticVolatility(_Volatility):
    """Stochastic volatility with a known sigma.

    Args:
        sigma: The standard deviation of the log-variance's shocks.
        low: The lower end of the uniform priors on gamma and beta.
        high: Their upper end.
    """

    def __init__(self, sigma: float = 1.0, low: float = 0.1, high: float = 0.9) -> None:
        super().__init__()
        self.sigma, self.low, self.high = sigma, low, high

    def noise(self, p: Parameters) -> float:
        return self.sigma

    def prior(self) -> Prior:
        return {"gamma": dist.Uniform(self.low, self.high), "beta": dist.Uniform(self.low, self.high)}


class VolatilityOfReturns(_Volatility):
    """Stochastic volatility of standardised returns, with gamma, sigma and beta unknown.

    Args:
        persistence: (gamma + 1) / 2 has a Beta prior with these two concentrations.
        variance: sigma^2 has an inverse gamma prior with this shape and scale.
        precision: log beta has a normal prior with mean 0 and variance sigma^2 / precision.
    """

    def __init__(
        self,
        persistence: tuple[float, float] = (20.0, 1.5),
        variance: tuple[float, float] = (1.0, 0.005),
        precision: float = 0.8,
    ) -> None:
        super().__init__()
        self.persistence, self.variance, self.precision = persistence, variance, precision

    def prior(self) -> Prior:
        root = dist.PowerTransform(torch.tensor(0.5))
        return {
            "gamma": dist.TransformedDistribution(dist.Beta(*self.persistence), dist.AffineTransform(-1.0, 2.0)),
            "sigma": dist.TransformedDistribution(dist.InverseGamma(*self.variance), root),
            "beta": lambda p: dist.LogNormal(0.0, p.sigma / math.sqrt(self.precision)),
        }
