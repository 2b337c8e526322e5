"""The log evidence as a differentiable function of a model's weights, by Fisher's identity."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..inference.paths import Paths
from ..inference.states.problem import InferenceError
from ..inference.verdict import LEAST_ESS, ReliabilityWarning, Verdict
from ..models.base import StateSpaceModel
from ..models.calling.bound import checked_values, finite
from ..models.calling.cohorts import Cohort
from ..models.calling.joint import log_joint
from ..models.contract import require_model
from ..numerics import weights as importance
from .drawing import draw_batch, draw_one, make_setup, training_settings
from .passes import Result
from .samples import Sample, stacked
from .windows import Window, as_windows, window_rows

KEPT_ESS = 0.5  # the share of the ESS that reweighting must leave


class Evidence:
    """Weighted paths, drawn once under the model's present weights, that estimate log p(y) as the weights move.

    The laws are those of a copy in evaluation mode and in the run's dtype, on the device of the model's weights.

    Args:
        model: Gradients reach each `nn.Parameter` that its initial, transition or observation law uses.
        data: Whatever `SequentialLearner.fit` takes, as are `times` and `covariates`; or a `Window`. A list of these
            is filtered as one batch, and `times` and `covariates` are then lists too. So are the many series that
            `windows` takes, such as a tensor (B, T, n) or a `TensorDataset`, and a `DataLoader`'s batch of these.
        parameters: Values for some or all of the names in `prior()`, which are then not integrated out.
        pooled: Whether the series share the parameters of the prior. Otherwise each has its own.
        seed: It fixes the paths. None takes a seed from torch's global generator.
        dtype: float64 or float32, whatever the dtype of the weights.
        settings: Fields of `Settings`. `target_ess` is 0.5 and `samples` is 256 unless they are given.

    Attributes:
        verdict: Whether the paths could be trusted when they were drawn.
        error: The standard error of `estimate()` at that time.
        refined: Whether some come from a refinement, as the first paths fell short.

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
        parameters: Mapping[str, Any] | None = None,
        pooled: bool = False,
        seed: int | None = None,
        dtype: str | torch.dtype = "float64",
        **settings: Any,
    ) -> None:
        require_model(model)
        setup = make_setup(model, training_settings(settings), seed, dtype, checked_values(model, parameters))
        self._live, self._single = setup.model, None
        with setup.drawing():
            found = as_windows(
                data, times, covariates, lambda step: setup.bind([], step).model.observation_dim, setup.like
            )
            if isinstance(found, Window):
                (estimate, result), rows = draw_one(setup, found), window_rows(found, setup.like)
                self._single, self.verdict, results = estimate.paths, estimate.verdict, [result]
                samples = stacked(estimate.problem.model, [Cohort([0], [len(rows)], rows)], [found], {0: result})
            else:
                allowed = setup.settings.allowance
                results, samples = draw_batch(setup, found, allowed, max(allowed, -math.log(LEAST_ESS)), pooled)
                self.verdict = _judged(results)
            self._samples, self._alive = samples, [sample.alive() for sample in samples]
            self._pooled = pooled and samples[0].theta.shape[2] > 0
            self.refined = any(part.refined for part in results)
            self.error = math.sqrt(sum(part.variance / part.sharers for part in results))
            whole = sum(importance.log_mean(part.log_weights) / part.sharers for part in results)
            self._burnt = whole - sum(part.log_evidence for part in results)  # the log evidence of the burn-ins
            # Only a pass that autograd records shows whether a coordinate without noise follows the weights.
            with torch.set_grad_enabled(not samples[0].scorer.bound.has_density):
                self._drawn = [sample.score(self._live).detach() for sample in self._alive]
        if not self.verdict.reliable:
            warnings.warn(str(self.verdict), ReliabilityWarning, stacklevel=2)

    @cached_property
    def paths(self) -> Any:
        """The `Paths` as they were drawn, with a window's burn-in. For a list of series, a list of them."""
        if self._single is not None:
            return self._single
        found = {k: _paths(sample, j) for sample in self._samples for j, k in enumerate(sample.members)}
        return [found[k] for k in sorted(found)]

    def _changes(self) -> list[Tensor]:
        """Of the log weights (W, J) of each sample, since they were drawn."""
        changes = [sample.score(self._live) - drawn for sample, drawn in zip(self._alive, self._drawn, strict=True)]
        return [torch.cat(changes).sum(0, keepdim=True)] * len(changes) if self._pooled else changes

    def estimate(self) -> Tensor:
        """log p(y) under the model's present weights: a float64 scalar to differentiate, after any number of updates.

        With log importance weights l_i and any w_i that sum to one, sum_i w_i (l_i - log(N w_i)) has the gradient
        sum_i w_i grad log p(theta_i, x_i, y). For w = softmax(l) these are the log mean weight and Fisher's identity.
        Once that would halve the ESS, w follows the model only part of the way, and the value is a lower bound, as
        in the EM algorithm. For a window, the evidence is conditional on the burn-in. For a list, it is that of all.
        """
        pairs = zip(self._samples[: 1 if self._pooled else None], self._changes(), strict=False)
        return (
            torch.cat([_bound(sample.log_weights[: len(moved)], moved) for sample, moved in pairs]).sum() - self._burnt
        )

    def reweighted(self) -> Any:
        """The same `paths`, weighted for the model's present weights. A low `ess` says that new ones are due."""
        with torch.no_grad():
            pairs = zip(self._samples, self._changes(), strict=True)
            moved = {
                k: row
                for part, change in pairs
                for k, row in zip(part.members, finite(part.log_weights + change), strict=True)
            }
        if self._single is not None:
            return replace(self._single, log_weights=moved[0])
        return [replace(paths, log_weights=moved[k]) for k, paths in enumerate(self.paths)]


def _bound(old: Tensor, change: Tensor) -> Tensor:
    shares = torch.logspace(0, -12, 25, base=2, dtype=old.dtype, device=old.device)[:, None]
    moved = finite(change.detach())
    enough = importance.ess(old + shares[..., None] * moved) >= KEPT_ESS * importance.ess(old)
    log_w = (old + (shares * enough).amax(0).clamp_min(1e-300)[:, None] * moved).log_softmax(1)
    terms = torch.where(log_w.isfinite(), old + change - log_w, 0.0)
    return (log_w.exp() * terms).sum(1) - math.log(old.shape[1])


def _paths(sample: Sample, j: int) -> Paths:
    model, length = sample.scorer.bound, sample.scorer.spans[j].length
    theta, states, log_weights = sample.theta[j], sample.states[j, :, : length + 1], sample.log_weights[j]
    data = [datum.select(torch.full_like(log_weights, j, dtype=torch.long)) for datum in sample.scorer.data[:length]]
    with model.context(), torch.no_grad():
        joint = log_joint(model, data, theta, states) + model.parameters.log_prior(theta)
    return Paths(theta, states, joint - log_weights, log_weights)


def _judged(results: list[Result]) -> Verdict:
    for k, result in enumerate(results):
        if result.failure is not None:
            raise InferenceError(f"series {k + 1}: {result.failure}") from result.failure
    poor = [k + 1 for k, result in enumerate(results) if result.is_below(LEAST_ESS)]
    reason = f"the paths of {len(poor)} series are too uneven, so the estimate is only a lower bound. Raise budget"
    ess = sum(result.ess for result in results) / len(results)
    return Verdict(reliable=not poor, ess=ess, reasons=(f"{reason}, or look at series {poor[0]}",) if poor else ())
