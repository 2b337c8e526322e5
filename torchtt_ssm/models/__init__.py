"""The model interface and the built-in models."""

from .base import StateSpaceModel
from .builtin.autoregressive import ARMA, Switching
from .builtin.dynamics import SIR, Growth, PredatorPrey
from .builtin.kalman import Kalman
from .builtin.structural import Structural
from .builtin.volatility import StochasticVolatility, VolatilityOfReturns, VolatilityWithLeverage
from .continuous import discretize
from .contract import Parameters, States, Step

BUILT_IN: dict[str, type[StateSpaceModel]] = {
    "structural": Structural,
    "arma": ARMA,
    "switching": Switching,
    "sv_leverage": VolatilityWithLeverage,
    "kalman": Kalman,
    "sv": StochasticVolatility,
    "sv_returns": VolatilityOfReturns,
    "sir": SIR,
    "predator_prey": PredatorPrey,
    "growth": Growth,
}

__all__ = [
    "ARMA",
    "SIR",
    "Growth",
    "Kalman",
    "Parameters",
    "PredatorPrey",
    "StateSpaceModel",
    "States",
    "Step",
    "StochasticVolatility",
    "Structural",
    "Switching",
    "VolatilityOfReturns",
    "VolatilityWithLeverage",
    "discretize",
]
