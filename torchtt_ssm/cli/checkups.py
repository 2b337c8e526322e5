"""The small models that `doctor` fits, each with its exact answer by NumPy and quadrature alone.

Their priors are uniform, so a midpoint rule over the parameters weights every point alike.
"""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch.distributions import Bernoulli, Normal, Poisson, Uniform

from ..models import Parameters, StateSpaceModel, Step

POINTS = 48  # along each parameter; a posterior sd spans three of them or more
STATES = 301  # of a point-mass filter, likewise
KEEP = 0.9  # the autoregressive coefficient of the hidden processes


class Answer(NamedTuple):
    """The log evidence, and the moments of the parameters followed by those of the last state's first coordinate."""

    log_evidence: float
    mean: np.ndarray
    sd: np.ndarray


def _log_normal(x: Any, mean: Any, sd: Any) -> np.ndarray:
    return -0.5 * ((x - mean) / sd) ** 2 - np.log(sd) - 0.5 * math.log(2 * math.pi)


def _forward(mass: np.ndarray, moves: np.ndarray, log_likelihoods: Any, states: np.ndarray) -> np.ndarray:
    """The forward algorithm, from masses (G, S) at `states` by transition matrices (G, S, S).

    It returns (3, G): the log-likelihood, and the first two moments of the last state.
    """
    total = np.zeros(len(mass))
    for log_likelihood in log_likelihoods:
        mass = (mass[:, None] @ moves)[:, 0] * np.exp(log_likelihood)
        total, mass = total + np.log(mass.sum(1)), mass / mass.sum(1, keepdims=True)
    return np.stack([total, mass @ states, mass @ states**2])


class Checkup(StateSpaceModel):
    title: ClassVar[str]
    steps: ClassVar[int]
    ranges: ClassVar[dict[str, tuple[float, float]]]

    def prior(self) -> Any:
        return {name: Uniform(*ends) for name, ends in self.ranges.items()}

    def data(self) -> np.ndarray:
        middle = {name: (low + high) / 2 for name, (low, high) in self.ranges.items()}
        return self.simulate(self.steps, parameters=middle, seed=1).observations.cpu().numpy()

    def given(self, y: np.ndarray, *theta: np.ndarray) -> np.ndarray:
        """(3, G) for G values of each parameter: the log-likelihood, and the first two moments of the last state."""
        raise NotImplementedError

    def exact(self, y: np.ndarray) -> Answer:
        axes = [low + (high - low) * (np.arange(POINTS) + 0.5) / POINTS for low, high in self.ranges.values()]
        theta = np.stack([axis.ravel() for axis in np.meshgrid(*axes)])
        log_likelihood, first, second = self.given(y, *theta)
        weights = np.exp(log_likelihood - log_likelihood.max())
        mean, square = (np.vstack(parts) @ weights / weights.sum() for parts in ([theta, first], [theta**2, second]))
        return Answer(log_likelihood.max() + math.log(weights.mean()), mean, np.sqrt(square - mean**2))


class Level(Checkup):
    title, steps = "local level", 100
    ranges: ClassVar = {"drift": (0.1, 0.9), "noise": (0.5, 1.5)}

    def initial(self, p: Parameters) -> Any:
        return Normal(0.0, 3.0)

    def transition(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(x, p.drift)

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(x, p.noise)

    def given(self, y: np.ndarray, *theta: np.ndarray) -> np.ndarray:
        (drift, noise), total = theta, np.zeros_like(theta[0])
        mean, variance = np.zeros_like(total), np.full_like(total, 9.0)
        for value in y[:, 0]:
            variance = variance + drift**2
            total = total + _log_normal(value, mean, np.sqrt(variance + noise**2))
            gain = variance / (variance + noise**2)
            mean, variance = mean + gain * (value - mean), (1 - gain) * variance
        return np.stack([total, mean, variance + mean**2])


class Regimes(Checkup):
    title, steps = "two regimes", 100
    ranges: ClassVar = {"stay": (0.6, 0.98), "gap": (0.5, 2.5)}

    def initial(self, p: Parameters) -> Any:
        return {"high": Bernoulli(torch.full_like(p.stay, 0.5))}

    def transition(self, x: Any, p: Parameters, step: Step) -> Any:
        return {"high": Bernoulli(torch.where(x.high == 1, p.stay, 1 - p.stay))}

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(p.gap * x.high, 1.0)

    def given(self, y: np.ndarray, *theta: np.ndarray) -> np.ndarray:
        (stay, gap), states = theta, np.arange(2.0)
        moves = np.where(np.eye(2, dtype=bool), stay[:, None, None], 1 - stay[:, None, None])
        scores = (_log_normal(value, gap[:, None] * states, 1.0) for value in y[:, 0])
        return _forward(np.full((len(stay), 2), 0.5), moves, scores, states)


class Shocks(Regimes):
    """Half of the noise's variance is moved into two Gaussian states, which leaves the answer as it was."""

    title, steps = "regimes and shocks", 12

    def initial(self, p: Parameters) -> Any:
        return super().initial(p) | {"shocks": Normal(0.0, torch.full_like(p.stay, 0.5).expand(-1, 2))}

    def transition(self, x: Any, p: Parameters, step: Step) -> Any:
        return super().transition(x, p, step) | {"shocks": Normal(0 * x.shocks, 0.5)}

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(p.gap * x.high + x.shocks.sum(1, keepdim=True), math.sqrt(0.5))


class _Hidden(Checkup):
    """Independent autoregressions, each seen through a column of its own, so the likelihood is a product."""

    width: ClassVar[int]
    reach: ClassVar[float]  # of the grid of states

    def initial(self, p: Parameters) -> Any:
        return Normal(0.0, p.drift.expand(-1, self.width))

    def transition(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(KEEP * x, p.drift)

    def score(self, value: float, states: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def given(self, y: np.ndarray, *theta: np.ndarray) -> np.ndarray:
        (states, gap), drift = np.linspace(-self.reach, self.reach, STATES, retstep=True), theta[0][:, None]
        start = gap * np.exp(_log_normal(states, 0.0, drift))
        moves = gap * np.exp(_log_normal(states, KEEP * states[:, None], drift[:, None]))
        found = np.stack([_forward(start, moves, (self.score(v, states) for v in column), states) for column in y.T])
        return np.vstack([found[:, 0].sum(0), found[0, 1:]])


class Counts(_Hidden):
    title, steps, width, reach = "two count rates", 30, 2, 2.5
    ranges: ClassVar = {"drift": (0.05, 0.25)}
    RATE = 60.0

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Poisson(self.RATE * x.exp())

    def score(self, value: float, states: np.ndarray) -> np.ndarray:
        return value * (states + math.log(self.RATE)) - self.RATE * np.exp(states) - math.lgamma(value + 1)


class Volatility(_Hidden):
    title, steps, width, reach = "volatility", 100, 1, 12.0
    ranges: ClassVar = {"drift": (0.3, 1.3)}

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(0.0, (x / 2).exp())

    def score(self, value: float, states: np.ndarray) -> np.ndarray:
        return _log_normal(value, 0.0, np.exp(states / 2))


class Magnitudes(Volatility):
    title, steps, width = "two magnitudes", 8, 2

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(0.0, x.exp())

    def score(self, value: float, states: np.ndarray) -> np.ndarray:
        return _log_normal(value, 0.0, np.exp(states))


class Scattered(Magnitudes):
    """Half of the noise's variance is moved into a state, which is Gaussian given the size."""

    title, steps, width = "a shock's size", 15, 1

    def initial(self, p: Parameters) -> Any:
        return {"size": Normal(0.0, p.drift), "shock": Normal(0.0, 1.0)}

    def transition(self, x: Any, p: Parameters, step: Step) -> Any:
        return {"size": Normal(KEEP * x.size, p.drift), "shock": lambda new: Normal(0.0, new.size.exp() / math.sqrt(2))}

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(x.shock, x.size.exp() / math.sqrt(2))


class Sign(_Hidden):
    """The square hides the sign, so the state has two modes."""

    title, steps, width, reach = "a hidden sign", 15, 1, 8.0
    ranges: ClassVar = {"drift": (0.5, 1.1)}

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(x**2, 0.3)

    def score(self, value: float, states: np.ndarray) -> np.ndarray:
        return _log_normal(value, states**2, 0.3)


class Squares(_Hidden):
    """Here too the sign is hidden, which no Gaussian can follow. The other entries have no noise, and are not seen."""

    title, steps, width, reach = "a sign and its lag", 15, 1, 8.0
    ranges: ClassVar = {"drift": (0.3, 0.9)}

    def initial(self, p: Parameters) -> Any:
        return {"value": Normal(0.0, p.drift), "lag": 0.0, "peak": 0.0}

    def transition(self, x: Any, p: Parameters, step: Step) -> Any:
        return {"value": Normal(KEEP * x.value, p.drift), "lag": x.value, "peak": x.peak.maximum(x.value)}

    def observation(self, x: Any, p: Parameters, step: Step) -> Any:
        return Normal(x.value**2, 1.0)

    def score(self, value: float, states: np.ndarray) -> np.ndarray:
        return _log_normal(value, states**2, 1.0)


CHECKUPS: list[type[Checkup]] = [Level, Regimes, Shocks, Counts, Volatility, Magnitudes, Scattered, Sign, Squares]
