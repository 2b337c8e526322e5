"""Training the networks in a state-space model, while the parameters in its prior keep a posterior."""

from typing import TYPE_CHECKING, Any

from ..models.transitions import MixtureTransition, ResidualTransition
from .evidence import Evidence
from .laplace.integrating import integrate_weights
from .windows import Window, windows

if TYPE_CHECKING:
    from .module import HybridModule

__all__ = [
    "Evidence",
    "HybridModule",
    "MixtureTransition",
    "ResidualTransition",
    "Window",
    "integrate_weights",
    "windows",
]


def __getattr__(name: str) -> Any:
    """`HybridModule` is imported on first use, since nothing else here needs Lightning, which takes seconds to load."""
    if name != "HybridModule":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .module import HybridModule

    return HybridModule
