"""The stochastic volatility models of section 6.2 of Zhao and Cui, and one with leverage."""

import math

import torch
from torch import Tensor
from torch import distributions as dist

from ..base import StateSpaceModel
from ..contract import Entries, Parameters, Prior, States, Step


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


class VolatilityWithLeverage(StateSpaceModel):
    """y_t = exp(h_t / 2) e_t and h_t = mu + phi (h_{t-1} - mu) + sigma u_t, where u_t and e_{t-1} have correlation rho.

    The state `log_variance` is h, from a stationary start. y is a return with its mean taken off.

    Args:
        scale: The prior's median of the typical size of a return, exp(mu / 2).
        doubt: The prior's sd of its logarithm. The default serves data in any unit.
        persistence: (phi + 1) / 2 has a Beta prior with these two concentrations.
    """

    def __init__(self, scale: float = 1.0, doubt: float = 5.0, persistence: tuple[float, float] = (20.0, 1.5)) -> None:
        super().__init__()
        if not (scale > 0 and doubt > 0):
            raise ValueError(f"scale and doubt must be positive, got {scale} and {doubt}")
        self.scale, self.doubt, self.persistence = scale, doubt, persistence

    def prior(self) -> Prior:
        return {
            "mu": dist.Normal(2 * math.log(self.scale), 2 * self.doubt),
            "phi": dist.TransformedDistribution(dist.Beta(*self.persistence), dist.AffineTransform(-1.0, 2.0)),
            "sigma": dist.HalfNormal(0.5),
            "rho": dist.TransformedDistribution(dist.Beta(2.0, 2.0), dist.AffineTransform(-1.0, 2.0)),
        }

    def initial(self, p: Parameters) -> Entries:
        return {"log_variance": dist.Normal(p.mu, p.sigma * (1 - p.phi**2).rsqrt())}

    def transition(self, x: States, p: Parameters, step: Step) -> Entries:
        mean = p.mu + p.phi * (x.log_variance - p.mu)
        if step.previous is None:
            return {"log_variance": dist.Normal(mean, p.sigma)}
        last = step.previous[..., :1]
        rho = p.rho * ~last.isnan()  # a missing return tells nothing of the shock
        mean = mean + p.sigma * rho * last.nan_to_num(0.0) * (-0.5 * x.log_variance).exp()
        return {"log_variance": dist.Normal(mean, p.sigma * (1 - rho**2).sqrt())}

    def observation(self, x: States, p: Parameters, step: Step) -> dist.Distribution:
        return dist.Normal(0.0, (0.5 * x.log_variance).exp())
