"""The check of the Gaussian filter against particle filters, at the mode.

Particles estimate the evidence without bias, and their paths give its gradient by Fisher's identity. If that gradient
exceeds the Gaussian filter's by d, the true mode lies about H^-1 d from the one that was found. Independent runs of the
particles measure their own error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.verdict import LEAST_ESS
from ...learning.setup import Setup
from ...models.calling.cohorts import cohorts
from ...models.datum import Datum
from ...models.devices import moved
from ...numerics.weights import log_mean
from ..batch import filter_batch
from ..samples import stacked
from ..windows import Window, series_of
from .objective import Objective
from .search import Mode
from .unknowns import Unknowns

FEWEST_RUNS, MOST_RUNS = 6, 24
WANTED_ERROR = 0.12  # of each parameter's shift, in sds
VARIANCE = 0.02  # of a typical window's log evidence in one run


class Audit(NamedTuple):
    """What the particles say of the Gaussian filter. Each of the first three figures has its standard error.

    Attributes:
        gap: Their log evidence less its own.
        shifts: (D,), from its mode to theirs, in sds of each parameter.
        squared_shift: The squared length of that move over all unknowns, each direction in its own sd.
        ess: The mean ESS of a window's filters.
    """

    gap: float
    gap_error: float
    shifts: Tensor
    shift_errors: Tensor
    squared_shift: float
    squared_error: float
    ess: float


def audit(
    setup: Setup, objective: Objective, mode: Mode, windows: Sequence[Window], rows: Sequence[list[Datum]]
) -> Audit | None:
    """For the `windows` of the objective and their `rows`. It is None if the particles find no density."""
    curvature, dim, u = mode.curvature, objective.unknowns.dim, mode.u.detach().requires_grad_()
    with torch.enable_grad():
        log_likelihood = objective(u).log_scores.sum() + 0 * u[0]
        own = torch.autograd.grad(log_likelihood, u)[0]
    covariance = curvature.covariance
    to_shifts = covariance[:, :dim] / covariance.diagonal()[:dim].sqrt()
    particles, runs = _Particles(setup, objective, mode.u, windows, rows), []
    for count in range(1, MOST_RUNS + 1):
        if (run := particles.run()) is None:
            return None
        runs.append(run)
        evidence, gradients, ess = map(torch.stack, zip(*runs, strict=True))
        excess = (gradients - own) @ curvature.basis.T
        if count >= FEWEST_RUNS and bool((_error(excess @ to_shifts) < WANTED_ERROR).all()):
            break
    gap = evidence.mean() + evidence.var() / 2 - log_likelihood.detach()  # an unbiased estimate's log is that much low
    shifts, moves = excess @ to_shifts, excess @ curvature.whitener.T
    noise = _error(moves).square()  # which adds itself to the square of a mean, and has the variance 2 noise^2 there
    squared, spread = (moves.mean(0).square() - noise).sum(), (2 * noise.square().sum()).sqrt()
    figures = torch.stack([gap, _error(evidence), squared, spread, ess.mean()]).tolist()
    return Audit(figures[0], figures[1], shifts.mean(0), _error(shifts), figures[2], figures[3], figures[4])


def _error(runs: Tensor) -> Tensor:
    """The standard error of the mean along the first axis."""
    return ((runs - runs.mean(0)).square().mean(0) / (len(runs) - 1)).sqrt()


class _Particles:
    """Particle filters at the point `u`. Each burn-in is also filtered alone, and its evidence is taken off."""

    def __init__(
        self, setup: Setup, objective: Objective, u: Tensor, windows: Sequence[Window], rows: Sequence[list[Datum]]
    ) -> None:
        unknowns, model = objective.unknowns, objective.unknowns.model
        at_mode, p = moved(setup.model, model.device, model.dtype), model.parameters.view(unknowns.theta(u[None]))
        for name, weight in unknowns.weights(u).items():
            at_mode.get_parameter(name).copy_(weight)
        fixed = (setup.fixed or {}) | {name: p[name][0].tolist() for name in model.parameters.sizes}
        self._problem = replace(setup, model=at_mode, fixed=fixed).bind([], rows[0][0].step)
        self._unknowns, self._z, self._whole = unknowns, u[: unknowns.dim].detach().requires_grad_(), len(rows)

        heads = [own[: window.burn_in] for own, window in zip(rows, windows, strict=True) if window.burn_in]
        later = cohorts(model, heads) if heads else []
        self._cohorts = [*objective.cohorts, *(replace(c, members=[len(rows) + k for k in c.members]) for c in later)]
        # These tell `stacked` to score every step and the initial law, and it reads nothing else of them.
        self._spans = [Window(series_of(windows[0]), 0, len(own), 0) for own in [*rows, *heads]]

    def run(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """The log evidence, its gradient in the unknowns, and the mean ESS."""
        unknowns, z, drawing = self._unknowns, self._z, self._problem.model
        results = filter_batch(self._problem, self._cohorts, VARIANCE, -math.log(LEAST_ESS))
        if not all(math.isfinite(result.log_evidence) for result in results.values()):
            return None
        weights = Unknowns(drawing, unknowns.weight_sd).trained.values()
        log_evidence, gradient = z.new_zeros(()), z.new_zeros(unknowns.dim + unknowns.weight_count)
        for sample in stacked(unknowns.model, self._cohorts, self._spans, results):
            sign = 1 if sample.members[0] < self._whole else -1
            with torch.enable_grad():
                theta = unknowns.theta(z[None]).expand(*sample.log_weights.shape, -1)
                terms = replace(sample.alive(), theta=theta).score(drawing.module)
                expected = (sample.log_weights.softmax(1) * terms).sum() + 0 * z.sum()
            of_z, *of_weights = torch.autograd.grad(expected, [z, *weights], materialize_grads=True)
            gradient += sign * torch.cat([of_z, *(unknowns.weight_sd * part.flatten() for part in of_weights)])
            log_evidence += sign * log_mean(sample.log_weights).sum()
        return log_evidence, gradient, z.new_tensor([result.ess for result in results.values()]).mean()
