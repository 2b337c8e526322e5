"""The sequential learner."""

import warnings
from typing import Any

import numpy as np
import torch

from ..inference.recursion import Datum, Diagnostics, Problem
from ..inference.settings import Settings
from ..inference.update import State, update
from ..inference.verdict import ReliabilityWarning
from ..io.series import Series, as_series
from ..models.base import ModelError, StateSpaceModel
from ..models.bound import BoundModel
from ..transport.points import seeded
from .posterior import Posterior
from .rows import rows_of


class SequentialLearner:
    """Learns the states and the parameters of `model`, one observation at a time."""

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        seed: int = 0,
        device: str | torch.device = "cpu",
        dtype: str | torch.dtype = "float64",
        callbacks: Any = (),
        progress: bool = True,
        **settings: Any,
    ) -> None:
        self.model, self.seed, self.settings, self._callbacks = model, seed, Settings(**settings), callbacks
        self._like = torch.empty(0, dtype=getattr(torch, dtype) if isinstance(dtype, str) else dtype, device=device)
        self._data: list[Datum] = []
        self._history: list[Diagnostics] = []
        self._problem: Problem | None = None
        self._state: State | None = None

    @property
    def t(self) -> int:
        return len(self._history)

    @property
    def posterior(self) -> Posterior:
        if self._problem is None or self._state is None:
            raise ValueError("there is no posterior before the first observation; call fit or update")
        return Posterior(self._problem, self._state.recursion, self._history)

    def _absorb(self, series: Series) -> None:
        for datum in rows_of(series, self._like, self._data[-1] if self._data else None):
            if self._problem is None:
                with seeded(self._like.device, self.seed, "bind"):
                    model = BoundModel(self.model, self._like.dtype, self._like.device, datum.step)
                self._problem = Problem(model, self.settings, self._data, self.seed)
            if len(datum.y) != self._problem.model.observation_dim:
                raise ModelError(
                    f"observation() must return a law of shape (N, {len(datum.y)}) to match the data's columns, "
                    f"got (N, {self._problem.model.observation_dim})"
                )
            self._data.append(datum)
            try:
                self._state, diagnostics = update(self._problem, self._state)
                self._history.append(diagnostics)
            finally:
                del self._data[self.t :]
            for callback in self._callbacks:
                callback.on_step_end(learner=self, diagnostics=diagnostics)

    def update(self, y: Any, *, time: float | None = None, covariates: Any = None) -> Diagnostics:
        row = None if covariates is None else np.reshape(covariates, (1, -1))
        self._absorb(as_series(np.reshape(y, (1, -1)), times=None if time is None else [time], covariates=row))
        return self._history[-1]

    def fit(self, data: Any, *, times: Any = None, covariates: Any = None) -> Posterior:
        self._absorb(as_series(data, times=times, covariates=covariates))
        posterior = self.posterior._refined()
        if not posterior.verdict.reliable:
            warnings.warn(str(posterior.verdict), ReliabilityWarning, stacklevel=2)
        return posterior
