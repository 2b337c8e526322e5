"""The log evidence as a differentiable function of a model's weights, by Fisher's identity."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..inference.estimate import Estimate
from ..inference.paths import Paths
from ..inference.states.problem import InferenceError
from ..inference.verdict import ReliabilityWarning
from ..learning.devices import choose_device, choose_dtype
from ..learning.run import Run, Setup, blaming, make_settings
from ..models.base import StateSpaceModel
from ..models.bound import finite
from ..models.contract import Parameters, Prior, Step, require_model
from ..models.datum import Datum
from ..settings import Settings
from ..transport import weights as importance
from .scoring import PathScorer
from .windows import Window, renumbered, series_of, window_rows, windows

DEFAULTS = {"target_ess": 0.5, "samples": 256}  # a gradient needs less accuracy than a final answer
KEPT_ESS = 0.5  # the share of the ESS that reweighting must leave


def training_settings(values: dict[str, Any]) -> Settings:
    settings = make_settings(DEFAULTS | values)
    if settings.algorithm == "basic" or not settings.keep_history:
        raise ValueError("the gradient needs paths, which algorithm 'basic' and keep_history=False cannot draw")
    return settings


class _Shifted(StateSpaceModel):
    """`model` from its step `shift + 1` on, since a recursion counts from 1."""

    def __init__(self, model: StateSpaceModel, shift: int) -> None:
        super().__init__()
        self.model, self.shift = model, shift

    def prior(self) -> Prior:
        return self.model.prior()

    def initial(self, p: Parameters) -> Any:
        return self.model.initial(p)

    def transition(self, x: Tensor, p: Parameters, step: Step) -> Any:
        return self.model.transition(x, p, replace(step, t=step.t + self.shift))

    def observation(self, x: Tensor, p: Parameters, step: Step) -> Any:
        return self.model.observation(x, p, replace(step, t=step.t + self.shift))

    def forward(self, scorer: Callable[[StateSpaceModel], Tensor]) -> Tensor:
        """The way in for `functional_call`."""
        return scorer(self.model)


class Evidence:
    """Weighted paths, drawn once under the model's present weights, that estimate log p(y) as the weights move.

    The laws are those of a copy in evaluation mode and in the run's dtype, on the device of the model's weights.

    Args:
        model: Gradients reach each `nn.Parameter` that its initial, transition or observation law uses.
        data: Whatever `SequentialLearner.fit` takes, as are `times` and `covariates`; or a `Window`.
        seed: It fixes the paths. None takes a seed from torch's global generator.
        dtype: float64 or float32, whatever the dtype of the weights.
        settings: Fields of `Settings`. `target_ess` is 0.5 and `samples` is 256 unless they are given.

    Attributes:
        paths: The paths, with the weights that they had when they were drawn. They include a window's burn-in.
        verdict: Whether they could be trusted then.
        refined: Whether they come from a refinement, as the first paths fell short.

    Warns:
        ReliabilityWarning: The paths should not be trusted.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        data: Any,
        *,
        times: Any = None,
        covariates: Any = None,
        seed: int | None = None,
        dtype: str | torch.dtype = "float64",
        **settings: Any,
    ) -> None:
        require_model(model)
        if isinstance(data, Window) and (times is not None or covariates is not None):
            raise ValueError("a window has its own times and covariates; give them to windows()")
        window = data if isinstance(data, Window) else windows(data, times=times, covariates=covariates)[0]
        device = choose_device(next((tensor.device for tensor in chain(model.parameters(), model.buffers())), "cpu"))
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        self._live = _Shifted(model, window.start - window.burn_in)
        # Lightning validates in inference mode, whose tensors would get into caches and spoil later gradients.
        with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
            like = torch.empty(0, dtype=choose_dtype(dtype), device=device)
            rows = window_rows(window, like)
            posterior = self._learn(Setup(self._live, training_settings(settings), seed, like), window, rows)
            self.paths, self.verdict, self._bound = posterior.paths, posterior.verdict, posterior.problem.model
            self._burnt = posterior.history[window.burn_in - 1].log_evidence if window.burn_in else 0.0
            # A path of weight zero could still put NaN into the gradient.
            self._alive = self.paths.log_weights.isfinite().nonzero()[:, 0]
            if not len(self._alive):
                raise InferenceError("the model gives every path zero or undefined density; check its laws")
            states = self.paths.states[self._alive, window.burn_in :].transpose(0, 1).contiguous()
            theta = self.paths.theta[self._alive]
            self._scorer = PathScorer(self._bound, rows[window.burn_in :], theta, states, not window.start)
            self._drawn = self._score()
        if not self.verdict.reliable:
            warnings.warn(str(self.verdict), ReliabilityWarning, stacklevel=2)

    def _learn(self, setup: Setup, window: Window, rows: list[Datum]) -> Estimate:
        rows = [renumbered(row, -self._live.shift) for row in rows]
        run = Run.start(setup, series_of(window), rows[0])
        for row in rows:
            run.state, _ = run.attempt(row, row.step.t)
        online = run.estimate()
        with blaming(run.t):
            posterior = online.refined()
        self.refined = posterior is not online
        return posterior

    def _score(self) -> Tensor:
        bound = self._bound
        weights = {
            name: weight.to(bound.device, bound.dtype if weight.is_floating_point() else weight.dtype)
            for name, weight in self._live.named_parameters()
        }
        with bound.context(), torch.autocast(bound.device.type, enabled=False):
            return torch.func.functional_call(bound.module, weights, (self._scorer,))

    def estimate(self) -> Tensor:
        """log p(y) under the model's present weights: a float64 scalar to differentiate, after any number of updates.

        With log importance weights l_i and any w_i that sum to one, sum_i w_i (l_i - log(N w_i)) has the gradient
        sum_i w_i grad log p(theta_i, x_i, y). For w = softmax(l) these are the log mean weight and Fisher's identity.
        Once that would halve the ESS, w follows the model only part of the way, and the value is a lower bound, as
        in the EM algorithm. For a window, the evidence is conditional on the burn-in.
        """
        old, change = self.paths.log_weights[self._alive], self._score() - self._drawn
        shares = torch.logspace(0, -12, 25, base=2, dtype=old.dtype, device=old.device)
        moved = finite(change.detach())
        enough = importance.ess(old + shares[:, None] * moved) >= KEPT_ESS * importance.ess(old)
        log_w = (old + (shares * enough).max().clamp_min(1e-300) * moved).log_softmax(0)
        terms = torch.where(log_w.isfinite(), old + change - log_w, 0.0)
        return log_w.exp() @ terms - math.log(len(self.paths.log_weights)) - self._burnt

    def reweighted(self) -> Paths:
        """The same paths, weighted for the model's present weights. A low `ess` says that new ones are due."""
        with torch.no_grad():
            log_weights = self.paths.log_weights.index_add(0, self._alive, self._score() - self._drawn)
        return replace(self.paths, log_weights=finite(log_weights))
