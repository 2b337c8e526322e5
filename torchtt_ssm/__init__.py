"""Sequential Bayesian learning of the states and parameters of state-space models, by tensor trains."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .inference.recursion import InferenceError
    from .inference.verdict import ReliabilityWarning
    from .io.options import DataOptions
    from .io.reading import read_series
    from .io.series import DataError, as_series
    from .io.storage import RunError
    from .learning.learner import SequentialLearner
    from .learning.posterior import Posterior
    from .learning.reference import ReferenceErrors
    from .models.base import ModelError, StateSpaceModel
    from .transport.distribution import fit_transport

__all__ = [
    "DataError",
    "DataOptions",
    "InferenceError",
    "ModelError",
    "Posterior",
    "ReferenceErrors",
    "ReliabilityWarning",
    "RunError",
    "SequentialLearner",
    "StateSpaceModel",
    "as_series",
    "fit_transport",
    "read_series",
]

# Imported on first use, so that the command line starts quickly and Lightning loads only when it is needed.
_HOMES = {
    "DataError": "io.series",
    "DataOptions": "io.options",
    "InferenceError": "inference.recursion",
    "ModelError": "models.base",
    "Posterior": "learning.posterior",
    "ReferenceErrors": "learning.reference",
    "ReliabilityWarning": "inference.verdict",
    "RunError": "io.storage",
    "SequentialLearner": "learning.learner",
    "StateSpaceModel": "models.base",
    "as_series": "io.series",
    "fit_transport": "transport.distribution",
    "read_series": "io.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
