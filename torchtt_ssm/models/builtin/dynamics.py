"""Built-in models with nonlinear dynamics."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform

from ...numerics.flows import check_substeps, runge_kutta
from ..base import StateSpaceModel
from ..contract import Parameters, Prior, Step
from .sizes import check_states

AUSTRIA = ((1, 2), (2, 3), (2, 4), (3, 4), (3, 5), (3, 6), (4, 5), (5, 6), (5, 7), (5, 9), (6, 7), (7, 8), (7, 9))
OUTBREAK = tuple((485.0 + j, 15.0 - j) for j in range(1, 10))


class SIR(StateSpaceModel):
    """An epidemic in linked regions. The state is (S_1, I_1, S_2, I_2, ...), and the I_j are observed.

    Args:
        start: The mean of (S_j, I_j) at time 0, for each region.
        borders: Pairs of neighbouring regions, counted from 1.
        infection: The infection rate.
        recovery: The recovery rate.
        travel: The rate of exchange across a border.
        interval: The time between observations.
        substeps: Runge-Kutta steps in one interval.
        start_noise: The standard deviation of x_0.
        state_noise: The standard deviation of the noise added after each interval.
        observation_noise: The standard deviation of an observation.
    """

    start: Tensor
    exchange: Tensor

    def __init__(
        self,
        start: Sequence[Sequence[float]] = OUTBREAK,
        borders: Sequence[Sequence[int]] = AUSTRIA,
        infection: float = 0.1,
        recovery: float = 18.0,
        travel: float = 0.5,
        interval: float = 0.02,
        substeps: int = 4,
        start_noise: float = 1.0,
        state_noise: float = 1.0,
        observation_noise: float = 10.0,
    ) -> None:
        super().__init__()
        check_substeps(substeps)
        check_states(2 * len(start), start=f"of {len(start):,} regions")
        if not all(1 <= region <= len(start) for border in borders for region in border):
            raise ValueError(f"borders must join regions from 1 to {len(start)}, got {borders}")
        links = torch.zeros(len(start), len(start), dtype=torch.float64)
        for i, j in borders:
            links[i - 1, j - 1] = links[j - 1, i - 1] = travel
        self.register_buffer("exchange", links - torch.diag(links.sum(1)))
        self.register_buffer("start", torch.tensor(start, dtype=torch.float64).flatten())
        self.infection, self.recovery, self.interval, self.substeps = infection, recovery, interval, substeps
        self.start_noise, self.state_noise, self.observation_noise = start_noise, state_noise, observation_noise

    def _rate(self, x: Tensor) -> Tensor:
        """x is (2, regions, N)."""
        infected = self.infection * x[0] * x[1]
        return self.exchange @ x + torch.stack([-infected, infected - self.recovery * x[1]])

    def initial(self, p: Parameters) -> Distribution:
        return Normal(self.start, self.start_noise)

    def transition(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        groups = x.reshape(len(x), -1, 2).permute(2, 1, 0).contiguous()
        moved = runge_kutta(self._rate, groups, [self.interval / self.substeps] * self.substeps).mean
        return Normal(moved.permute(2, 1, 0).flatten(1), self.state_noise)

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(x[:, 1::2], self.observation_noise)


class PredatorPrey(StateSpaceModel):
    """Prey P and predators Q, both observed: P' = r P (1 - P / K) - s E and Q' = u (E - v Q), with E = P Q / (a + P).

    Args:
        start: The mean of (P, Q) at time 0.
        low: The lower ends of the uniform priors on r, K, a, s, u and v.
        high: Their upper ends.
        interval: The time between observations.
        substeps: Runge-Kutta steps in one interval.
        start_noise: The standard deviation of x_0.
        state_noise: The standard deviation of the noise added after each interval.
        observation_noise: The standard deviation of an observation.
    """

    start: Tensor

    def __init__(
        self,
        start: Sequence[float] = (50.0, 5.0),
        low: Sequence[float] = (0.1, 110.0, 20.0, 0.1, 0.0, 0.0),
        high: Sequence[float] = (1.1, 130.0, 30.0, 1.1, 1.0, 1.0),
        interval: float = 2.0,
        substeps: int = 20,
        start_noise: float = 1.0,
        state_noise: float = 2.0,
        observation_noise: float = 2.0,
    ) -> None:
        super().__init__()
        check_substeps(substeps)
        self.register_buffer("start", torch.tensor(start, dtype=torch.float64))
        self.low, self.high, self.interval, self.substeps = tuple(low), tuple(high), interval, substeps
        self.start_noise, self.state_noise, self.observation_noise = start_noise, state_noise, observation_noise

    def prior(self) -> Prior:
        return {name: Uniform(low, high) for name, low, high in zip("rKasuv", self.low, self.high, strict=True)}

    def initial(self, p: Parameters) -> Distribution:
        return Normal(self.start, self.start_noise)

    def transition(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        growth, crowding = torch.stack([p.r, -p.u * p.v]), torch.stack([-p.r / p.K, torch.zeros_like(p.r)])
        feeding, half_saturation = torch.stack([-p.s, p.u]), p.a

        def rate(x: Tensor) -> Tensor:
            """x is (2, N, 1)."""
            eaten = x[0] * x[1] / (half_saturation + x[0])
            return torch.addcmul(torch.addcmul(growth, crowding, x) * x, feeding, eaten)

        moved = runge_kutta(rate, x.T[..., None].contiguous(), [self.interval / self.substeps] * self.substeps).mean
        return Normal(moved[..., 0].T, self.state_noise)

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(x, self.observation_noise)


class Growth(StateSpaceModel):
    """x_t = x / 2 + gain x / (1 + x^2) + forcing cos(frequency t) + q e_t, and y_t = x_t^2 / divisor + r e'_t.

    Args:
        gain: The strength of the nonlinear term.
        forcing: The amplitude of the periodic term.
        frequency: Its angular frequency, per step.
        divisor: The scale of the observation.
        start_variance: The variance of x_0, whose mean is 0.
        q: The ends of the uniform prior on q.
        r: The ends of the uniform prior on r.
    """

    def __init__(
        self,
        gain: float = 25.0,
        forcing: float = 8.0,
        frequency: float = 1.2,
        divisor: float = 20.0,
        start_variance: float = 5.0,
        q: tuple[float, float] = (1.0, 5.0),
        r: tuple[float, float] = (0.5, 2.0),
    ) -> None:
        super().__init__()
        self.gain, self.forcing, self.frequency, self.divisor = gain, forcing, frequency, divisor
        self.start_variance, self.q, self.r = start_variance, q, r

    def prior(self) -> Prior:
        return {"q": Uniform(*self.q), "r": Uniform(*self.r)}

    def initial(self, p: Parameters) -> Distribution:
        return Normal(0.0, math.sqrt(self.start_variance))

    def transition(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(x / 2 + self.gain * x / (1 + x**2) + self.forcing * math.cos(self.frequency * step.t), p.q)

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Distribution:
        return Normal(x**2 / self.divisor, p.r)
