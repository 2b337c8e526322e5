"""One pass of independent filters over a batch of series, and what their weights say of its error.

Each series has R filters. Filter r runs at its own draw theta_r of the parameters, and has the weight

    w_r = Z_r prior(theta_r) / proposal(theta_r),

where Z_r is its unbiased estimate of the likelihood. The mean weight is then unbiased for the evidence, and the paths
of filter r are properly weighted by w_r (importance sampling squared). If the series are pooled, they share theta_r,
and Z_r is the product of their estimates.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inference.states.gaussian.wide.chain import can_linearise
from ..inference.states.lattice import run_lattices
from ..inference.states.particles.effort import Effort, evidence_variance
from ..inference.states.particles.guides import Guide, Marginals
from ..inference.states.particles.loop import Pass, Population, run
from ..inference.states.problem import InferenceError, Problem
from ..inference.states.vector import Rows
from ..models.calling.bound import BoundModel, finite
from ..models.calling.cohorts import Cohort
from ..numerics.weights import ess, hellinger, log_mean

FIGURES = "log_evidence", "ess", "hellinger", "variance", "noise", "missed"  # of `Result`, read from the device at once


@dataclass(frozen=True, eq=False)
class Result:
    """J weighted paths of one series of T steps, and their measured accuracy. The defaults describe a failure.

    Attributes:
        theta: (J, D), in natural units.
        states: (J, T + 1, m), in natural units.
        log_weights: (J,). Their mean estimates the evidence. The series of a pool have the same weights.
        marginals: A Gaussian for each x_t given all data, about which the next pass can linearise the model.
        log_evidence: That of the series, or an equal share of its pool's.
        variance: Of the log evidence of the series, or of its whole pool.
        ess: Of the weights, as a share of J.
        hellinger: The distance from the law of the paths to their target, as the weights measure it.
        noise: The variance of one filter's log-likelihood, as far as the weights within the filters show it.
        missed: The nats by which the log evidence may be too low, because mass lies between a lattice's points.
        sharers: How many series its pool has.
        refined: Whether it took more particles or points than the first pass had.
        sequential: Whether the sequential learner drew the paths, each independently of the others.
        failure: Why there are no usable paths.
    """

    theta: Tensor
    states: Tensor
    log_weights: Tensor
    marginals: Marginals | None = None
    log_evidence: float = -math.inf
    variance: float = math.inf
    ess: float = 0.0
    hellinger: float = 1.0
    noise: float = 0.0
    missed: float = 0.0
    sharers: int = 1
    refined: bool = False
    sequential: bool = False
    failure: InferenceError | None = None

    def is_below(self, least_ess: float) -> bool:
        """Whether the paths are worse than this ESS allows.

        The ESS of R filters' weights is never below 1 / R, however they disagree. So filters are held to the variance
        that this ESS allows a log weight, which is -log(least_ess).
        """
        return (self.ess if self.sequential else math.exp(-self.variance)) < least_ess


class Plan(NamedTuple):
    """What each series gets in a pass: `filters` independent ones, each with `effort.particles` particles or points.

    A guide of the type `Marginals` stands for those in each series' last result.
    """

    effort: Effort
    filters: int
    lattice: bool = False  # whether the filters are those of `states/lattice.py`, which use no guide
    refined: bool = False

    def with_guide(self, guide: Guide) -> "Plan":
        return self._replace(effort=self.effort._replace(guide=guide))

    def with_count(self, count: int) -> "Plan":
        return self._replace(effort=self.effort._replace(particles=count), refined=True)


def run_pass(
    problem: Problem,
    cohorts: list[Cohort],
    plan: Plan,
    theta: Tensor,
    log_ratio: Tensor,
    pooled: bool,
    last: Mapping[int, Result],
) -> tuple[dict[int, Result], Tensor]:
    """Filter G groups of series. A group is one series, in the order of the cohorts' members, or all if `pooled`.

    Args:
        theta: (G, R, D), the parameters of each filter.
        log_ratio: (G, R), the log of their prior over their proposal.
        last: The series' results of the pass before.

    Returns:
        The results by the series' positions, with about `samples` paths each; and the filters' log weights (G, R).
    """
    members, sizes = [k for cohort in cohorts for k in cohort.members], [len(cohort.members) for cohort in cohorts]
    theta, kept = theta.expand(len(members), -1, -1), math.ceil(problem.settings.samples / plan.filters)
    parts = [_filter(problem, *part, plan, kept, last) for part in zip(cohorts, theta.split(sizes), strict=True)]
    drawn, figures = [own for part in parts for own in part[0]], torch.cat([part[1] for part in parts], 1)
    alive, sharers = figures[0].isfinite().any(1, keepdim=True), 1
    if pooled:  # a series that nothing explains is left out of the pool, unless a lattice has missed its mass
        counted, sharers = alive | (figures[2] > 0).any(1, keepdim=True) | ~alive.any(), max(int(alive.sum()), 1)
        figures = figures.where(counted, 0.0).sum(1, keepdim=True)
    log_weights = finite(log_ratio + figures[0])
    own = log_weights.where(alive, -math.inf)
    columns = log_mean(own) / sharers, ess(own), hellinger(own), *evidence_variance(log_weights, *figures[1:])
    rows = [dict(zip(FIGURES, row, strict=True)) for row in torch.stack(torch.broadcast_tensors(*columns), 1).tolist()]
    theta, own = theta.repeat_interleave(kept, 1), own.repeat_interleave(kept, 1)
    results = {
        k: Result(theta[j], states, own[j], marginals, **rows[j], sharers=sharers, refined=plan.refined)
        for j, (k, (states, marginals)) in enumerate(zip(members, drawn, strict=True))
    }
    return results, log_weights


def _filter(
    problem: Problem, cohort: Cohort, theta: Tensor, plan: Plan, kept: int, last: Mapping[int, Result]
) -> tuple[list[tuple[Tensor, Marginals | None]], Tensor]:
    """Run the R filters of a cohort's W series at `theta` (W, R, D), and keep `kept` paths of each filter.

    Returns:
        Each series' paths (R kept, T + 1, m) and marginals; and (3, W, R), the filters' log-likelihoods, noise and
        missed nats.
    """
    model, guide, (size, filters, dim) = problem.model, plan.effort.guide, theta.shape
    rows, copies, data = theta[:, 0], filters, cohort.data  # without parameters, a series' filters share one twist
    if dim:
        rows, copies = theta.flatten(0, 1), 1
        data = cohort.select(torch.arange(size, device=theta.device).repeat_interleave(filters))
    learns, marginals = not plan.lattice and can_linearise(model), list[Marginals | None]([None] * size)
    with model.quietly():
        if plan.lattice:
            lines, *figures = run_lattices(problem, data, rows, copies, plan.effort.particles, kept)
        else:
            if isinstance(guide, Marginals):
                guide = _joined([last[k].marginals for k in cohort.members], len(data) + 1, filters // copies)
            start, counts = Population.unborn(Rows(model, rows), copies), plan.effort.counts(0, len(data) + 1)
            watch = Marginals().watch if learns else None
            found = run(problem, rows, start, [None, *data], guide.twists, counts, kept, watch=watch)
            lines, noise = found.lines, found.variances.sum(2)
            figures = [found.last.log_likelihoods, noise, torch.zeros_like(noise)]
            marginals[:] = _learned(model, found, size) if learns else marginals
    lines = lines.reshape(size, filters * kept, *lines.shape[3:])
    states = [own[:, : length + 1] for own, length in zip(lines, cohort.lengths, strict=True)]
    return list(zip(states, marginals, strict=True)), torch.stack(figures).view(3, size, filters)


def _learned(model: BoundModel, found: Pass, size: int) -> list[Marginals]:
    """The marginals of each of `size` series, from the lines of all its filters, which fill consecutive rows."""
    lines, log_weights = (part.reshape(size, -1, *part.shape[2:]) for part in (found.lines, found.last.log_weights))
    seen, last = found.seen.unflatten(0, (size, -1)).mean(1), found.last._replace(log_weights=log_weights)
    guide = Marginals().learned(model, found._replace(last=last, lines=lines, seen=seen), None)
    assert guide.mean is not None and guide.root is not None
    return [Marginals(0, *own) for own in zip(guide.mean.split(1, 1), guide.root.split(1, 1), strict=True)]


def _joined(marginals: list[Any], steps: int, rows: int) -> Marginals:
    """One guide for the first `steps` steps, with `rows` consecutive rows for each of the series' `marginals`."""
    fields = zip(*((own.mean[:steps], own.root[:steps]) for own in marginals), strict=True)
    return Marginals(0, *(torch.cat(parts, 1).repeat_interleave(rows, 1) for parts in fields))
