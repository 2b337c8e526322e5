"""The model interface and the built-in models."""

from .base import Parameters, StateSpaceModel, Step
from .dynamics import SIR, Growth, PredatorPrey
from .kalman import Kalman
from .volatility import StochasticVolatility, VolatilityOfReturns

BUILT_IN: dict[str, type[StateSpaceModel]] = {
    "kalman": Kalman,
    "sv": StochasticVolatility,
    "sv_returns": VolatilityOfReturns,
    "sir": SIR,
    "predator_prey": PredatorPrey,
    "growth": Growth,
}

__all__ = [
    "SIR",
    "Growth",
    "Kalman",
    "Parameters",
    "PredatorPrey",
    "StateSpaceModel",
    "Step",
    "StochasticVolatility",
    "VolatilityOfReturns",
]
