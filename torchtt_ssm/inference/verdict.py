"""Whether a posterior can be trusted, judged by the weights of whole paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.bad_rows import noting_failures
from ..models.distributions import laws
from ..models.distributions.named import Part
from ..models.distributions.noise import assemble
from ..numerics.weights import pareto_k
from .paths import Paths
from .recursion import Diagnostics, Recursion
from .states.problem import Problem
from .states.scalar import LEAST_NOISE

LEAST_ESS = 0.3  # below it, the sample ESS itself is too often an overestimate
LEAST_EFFECTIVE_PATHS = 50  # fewer leave a mean uncertain by more than a seventh of an sd
PARETO_LIMIT = 0.7  # the usual limit of Pareto smoothed importance sampling
HEAVY_WEIGHT = 10.0  # times the mean; a tail that has no such weight is harmless, whatever its shape
EVEN_ESS = 0.8  # so is the tail of weights as even as this
EVIDENCE_LIMIT = 0.25  # nats between two estimates of the evidence, beyond their noise
NOISE_SDS = 3  # the Monte Carlo error that is allowed on top
ROUGH_LIMIT = 0.25  # nats more for an approximate filter, whose gap is then noted
ONLINE_EVIDENCE_LIMIT = 0.5  # nats; the step-by-step estimate has had no refinement, so it gets twice the room
INVALID_LIMIT = 0.01  # the share of paths that may be dropped without moving a 5% quantile much
PROBED_PATHS = 256  # at which the model is called again, to find a cause
ROUNDED_SHARE = 0.1  # of those, at which rounding must hide the noise
STRETCH = 1.25  # of the parameters about their mean; 1% of a normal law then lies beyond 2.9 of its former sds
NOTED_INVALID = 0.001  # a step's share that earns a note


class ReliabilityWarning(UserWarning):
    """The posterior, or a part of the run, should not be trusted."""


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """The judgement of a posterior. The figures are None where there are no paths.

    Attributes:
        reliable: Whether the weighted paths can be trusted.
        ess: Their effective sample size, as a fraction.
        pareto_k: The shape of their weights' upper tail.
        evidence_gap: The log of their mean weight, less the filter's own log evidence.
        reasons: Why they cannot be trusted, with what to change; empty if they can.
        notes: Lesser findings, which leave `reliable` as it is.
    """

    reliable: bool
    ess: float | None = None
    pareto_k: float | None = None
    evidence_gap: float | None = None
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "\n".join(
            ["reliable" if self.reliable else "NOT reliable", *(f"- {line}" for line in self.reasons + self.notes)]
        )


def _remedy(problem: Problem) -> str:
    settings = problem.settings
    fixed = [name for name in ("rank", "basis", "basis_size", "sweeps") if getattr(settings, name) is not None]
    fixed += [name for name in ("filter", "preconditioner") if getattr(settings, name) != "auto"]
    if fixed:
        return f"Leave {' and '.join(fixed)} to adapt, or raise budget"
    return "Raise budget or target_ess, and check that the model fits the data (outliers, a change of regime)"


def _rounding(problem: Problem, paths: Paths) -> str | None:
    """The remedy, if the states' numbers are too coarse for the transition's noise, which spoils the weights."""
    model = problem.model
    if model.dtype != torch.float32 or problem.pool is not None:
        return None
    states = paths.states[:PROBED_PATHS]
    p, step = model.parameters.view(paths.theta[:PROBED_PATHS]), problem.data[states.shape[1] - 2].step
    spacings = torch.finfo(model.dtype).eps * states[:, -1].abs()
    shares = []

    def compared(part: Part) -> Tensor:
        if not part.categories and (stated := laws.moments(part.law)) is not None:
            sd = stated[1].sqrt()
            shares.append(((sd > 0) & (sd < LEAST_NOISE * spacings[:, part.columns])).double().mean(0).max())
        return states[:, -1, part.columns]

    assemble(model.flat.transition(states[:, -2], p, step), len(states), model.state_dim, compared)
    if not (shares and float(torch.stack(shares).max()) > ROUNDED_SHARE):
        return None
    return "The transition's noise is near or below the precision of float32 at these states; use dtype float64"


def _cut_off(problem: Problem, t: int, paths: Paths) -> str | None:
    """The cause, if the posterior of the parameters borders on values at which the model could not be solved.

    Those values got weight zero, so no path lies among them, and the paths' weights cannot show the loss.
    """
    space, kept = problem.model.parameters, paths.log_weights.isfinite().nonzero()[:PROBED_PATHS, 0]
    if not len(kept):
        return None
    theta = paths.theta[kept]
    z = space.unconstrain(theta)
    centre = z.nanmedian(0).values
    stretched = space.constrain(centre + STRETCH * (z - centre))[0].to(theta.dtype)
    with problem.model.quietly(), noting_failures() as failures:
        problem.log_joint(t, stretched.where(stretched.isfinite(), theta), paths.states[kept])
    return next((failure.cause for failure in failures if failure.unsolved and failure.share > INVALID_LIMIT), None)


def unevenness(paths: Paths) -> str | None:
    """Why these weights are too uneven to trust, if they are."""
    count, ess = len(paths.log_weights), paths.ess
    if not ess >= LEAST_ESS:
        return f"path ESS is {ess:.3f}, below {LEAST_ESS}"
    heavy = ess < EVEN_ESS and float(paths.weights.max()) * count > HEAVY_WEIGHT
    if heavy and (k := pareto_k(paths.log_weights)) > PARETO_LIMIT:
        return f"the weights have a heavy tail (Pareto k {k:.2f}), so the paths miss mass"
    return None


def _steps(steps: Sequence[int]) -> str:
    return f"step {steps[0]}" if len(steps) == 1 else f"{len(steps)} steps from {steps[0]} to {steps[-1]}"


def _online_notes(history: Sequence[Diagnostics]) -> list[str]:
    notes = []
    if unsettled := [row.t for row in history if not row.settled]:
        notes.append(f"the step-by-step estimates at {_steps(unsettled)} had a large measured error")
    if invalid := [row.t for row in history if row.invalid > NOTED_INVALID]:
        notes.append(
            f"the model's density was NaN or +inf, and taken as zero, on part of the prediction at {_steps(invalid)}"
        )
    return notes


def judge(problem: Problem, state: Recursion, history: Sequence[Diagnostics], paths: Paths | None) -> Verdict:
    notes = _online_notes(history)
    if paths is None:
        cause = "algorithm 'basic' has no sampler" if problem.settings.algorithm == "basic" else "keep_history is off"
        reason = f"nothing checks this result, as {cause}; run with the default to get a verdict"
        return Verdict(reliable=False, reasons=(reason, *state.doubts(problem)), notes=tuple(notes))
    count, ess, k = len(paths.log_weights), paths.ess, pareto_k(paths.log_weights)
    gap, remedy = paths.log_evidence - state.log_evidence, _rounding(problem, paths) or _remedy(problem)
    noise = math.sqrt(max(1 / max(ess, LEAST_ESS) - 1, 0) / count)
    reasons = state.doubts(problem)
    if uneven := unevenness(paths):
        reasons.append(f"{uneven}. {remedy}")
    elif ess * count < LEAST_EFFECTIVE_PATHS:
        reasons.append(f"{count} paths are too few to judge by. Raise samples")
    if not abs(gap) <= EVIDENCE_LIMIT + NOISE_SDS * noise + min(state.roughness, ROUGH_LIMIT):
        reasons.append(f"the filter's log evidence and the paths' differ by {abs(gap):.2f}. {remedy}")
    elif abs(gap) > EVIDENCE_LIMIT + NOISE_SDS * noise:
        notes.append(f"the approximate filter's log evidence is {abs(gap):.2f} off, so use that of the paths")
    if paths.invalid:
        found = f"the model's density was NaN or +inf on {paths.invalid} of {count} paths, which got weight zero"
        (reasons if paths.invalid > INVALID_LIMIT * count else notes).append(f"{found}. Check the model's laws")
    if (paths.invalid or any(row.invalid for row in history)) and (edge := _cut_off(problem, state.t, paths)):
        reasons.append(f"the posterior is cut off where the model {edge}")
    if not reasons and ess < problem.settings.target_ess:
        notes.append(f"path ESS is {ess:.3f}, short of target_ess {problem.settings.target_ess}; use the weights")
    if count < problem.settings.samples:
        notes.append(
            f"only {count} paths were drawn, as more would take much time, memory or disk; set samples for more"
        )
    online = abs(paths.log_evidence - history[-1].log_evidence)
    if not reasons and online > ONLINE_EVIDENCE_LIMIT:
        notes.append(
            f"the step-by-step log evidence ended {online:.2f} off, so trust the paths and not those estimates"
        )
    return Verdict(
        reliable=not reasons, ess=ess, pareto_k=k, evidence_gap=gap, reasons=tuple(reasons), notes=tuple(notes)
    )
