"""The model interface and the built-in models."""

from .base import StateSpaceModel
from .builtin.dynamics import SIR, Growth, PredatorPrey
from .builtin.kalman import Kalman
from .builtin.volatility import StochasticVolatility, VolatilityOfReturns
from .contract import Parameters, States, Step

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
    "States",
    "Step",
    "StochasticVolatility",
    "VolatilityOfReturns",
]
