"""Training the networks in a state-space model, while the parameters in its prior keep a posterior."""

from .learning.hybrid.evidence import Evidence
from .learning.hybrid.module import HybridModule
from .learning.hybrid.windows import Window, windows
from .models.transitions import MixtureTransition, ResidualTransition

__all__ = ["Evidence", "HybridModule", "MixtureTransition", "ResidualTransition", "Window", "windows"]
