"""Sequential Bayesian learning of the states and parameters of state-space models, by tensor trains."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .data.options import DataOptions
    from .data.panel import as_panel
    from .data.reading import read_panel, read_series
    from .data.series import DataError, as_series
    from .inference.states.problem import InferenceError
    from .inference.verdict import ReliabilityWarning
    from .learning.applying import infer
    from .learning.backtesting import backtest
    from .learning.learner import SequentialLearner
    from .learning.reference import ReferenceErrors
    from .models.base import StateSpaceModel
    from .models.contract import ModelError
    from .results.posterior import Posterior
    from .results.units import undo_transform
    from .runs.comparing import compare
    from .runs.storage import RunError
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
    "as_panel",
    "as_series",
    "backtest",
    "compare",
    "fit_transport",
    "infer",
    "read_panel",
    "read_series",
    "undo_transform",
]

# Imported on first use, so that the command line starts quickly and Lightning loads only when it is needed.
_HOMES = {
    "DataError": "data.series",
    "DataOptions": "data.options",
    "InferenceError": "inference.states.problem",
    "ModelError": "models.contract",
    "Posterior": "results.posterior",
    "ReferenceErrors": "learning.reference",
    "ReliabilityWarning": "inference.verdict",
    "RunError": "runs.storage",
    "SequentialLearner": "learning.learner",
    "StateSpaceModel": "models.base",
    "as_panel": "data.panel",
    "as_series": "data.series",
    "backtest": "learning.backtesting",
    "compare": "runs.comparing",
    "undo_transform": "results.units",
    "fit_transport": "transport.distribution",
    "infer": "learning.applying",
    "read_panel": "data.reading",
    "read_series": "data.reading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
