"""Training the networks in a state-space model, while the parameters in its prior keep a posterior."""

from ..models.transitions import MixtureTransition, ResidualTransition
from .evidence import Evidence
from .laplace.integrating import integrate_weights
from .module import HybridModule
from .windows import Window, windows

__all__ = [
    "Evidence",
    "HybridModule",
    "MixtureTransition",
    "ResidualTransition",
    "Window",
    "integrate_weights",
    "windows",
]
