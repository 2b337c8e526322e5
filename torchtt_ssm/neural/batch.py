"""Filtering a batch of windows together: the frame first, and more particles where their measured error calls."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.states.nonlinear.lines import Lines, affordable, can_guide, run_filters
from ..inference.states.nonlinear.particles import normalised, variance
from ..inference.states.problem import Problem
from ..models.batching import Cohort, cohorts
from ..models.bound import finite
from ..models.datum import Datum
from ..transport.weights import log_mean
from .proposal import Proposal
from .samples import Sample
from .scoring import PathScorer, Span

FILTERS = 2  # independent ones for each window, whose gap shows an error that their own weights would not
FILTERS_A_PARAMETER, FEWEST_FILTERS = 8, 16  # where each has a draw of theta; they are enough to refit its proposal
FREE_ROWS = 64  # up to these, the time is that of the calls
FEWEST_PARTICLES = 8
GROWTH = 4  # of the particles or the filters, in one round
ROUNDS = 12  # each refit narrows the parameters' proposal about twofold
THETA_VARIANCE = 0.15  # at most; it leaves a third of the fewest draws effective
CALL_STEPS = 1000  # added to a batch's steps, so that a few short windows do not get the whole share
WORK_SHARE = 1 / 8  # of what the budget allows a posterior's paths: a batch is one of many


class Aim(NamedTuple):
    """Of the variance of a window's log evidence: its mean over the batch, and its largest."""

    mean: float
    most: float


class Effort(NamedTuple):
    filters: int
    particles: int
    guided: bool


class Round(NamedTuple):
    """What one effort gave each cohort, and the figures of all their windows in turn."""

    samples: list[Sample]
    log_weights: Tensor  # (G, filters), for a group that is a window, or all of them if they are pooled
    inner: Tensor  # (G,) the variance of one filter's log-likelihood

    @property
    def variance(self) -> Tensor:
        """Of the log of each group's mean weight: by the filters' scatter, unless their own weights show more."""
        weights = normalised(self.log_weights)
        between = (variance(weights) / (1 - weights.square().sum(1)).clamp_min(1e-300)).log1p()
        found = between.maximum((self.inner.expm1() / weights.shape[1]).log1p())
        return torch.where(self.log_weights.isfinite().any(1), found, math.inf)


class Drawn(NamedTuple):
    samples: list[Sample]  # a window that no particle could explain is in none
    variance: list[float]  # of each window's log evidence, or of the pooled one
    refined: list[bool]


@dataclass(eq=False)
class Batch:
    """The windows `series` of `problem.model`. `memory` holds proposals by the `keys` of windows, and is updated."""

    problem: Problem
    series: Sequence[Sequence[Datum]]
    spans: Sequence[Span]
    pooled: bool = False
    keys: Sequence[Hashable] = ()
    memory: dict[Hashable, Proposal] = field(default_factory=dict)

    def draw(self, aim: Aim) -> Drawn:
        model, count = self.problem.model, len(self.series)
        dim, pending = model.parameters.dim, cohorts(model, self.series)
        filters = max(FILTERS_A_PARAMETER * dim, FEWEST_FILTERS, FREE_ROWS // count) if dim else FILTERS
        effort = Effort(filters, max(self.problem.settings.samples // filters, FEWEST_PARTICLES), can_guide(model))
        aim = Aim(min(aim.mean, THETA_VARIANCE), aim.most) if dim else aim
        drawn, first, doubted = Drawn([], [math.inf] * count, [False] * count), effort, effort.guided
        for left in reversed(range(ROUNDS)):
            found = self._round(pending, effort)
            # Where the frame misleads, the likelihood comes out too low, by more than the weights can show.
            if doubted and effort.particles > first.particles and float(found.variance.clamp_max(10).mean()) > aim.mean:
                doubted, plain = False, self._round(pending, effort._replace(guided=False))
                if _gain(plain, found) > 0:
                    found, effort = plain, effort._replace(guided=False)
            members = [k for cohort in pending for k in cohort.members]
            errors = found.variance.expand(len(members)).tolist()
            for k, error in zip(members, errors, strict=True):
                drawn.variance[k], drawn.refined[k] = error, effort.particles > first.particles
            typical = -math.log(max(sum(math.exp(-error) for error in drawn.variance) / count, 1e-300))
            short = {k for k in members if drawn.variance[k] > (aim.most if typical <= aim.mean else aim.mean)}
            harder = (
                self._harder(effort, found, aim, sum(len(self.series[k]) for k in short), left)
                if short and left
                else None
            )
            for sample in found.samples:
                alive = sample.log_evidence.isfinite().tolist()
                if kept := [j for j, k in enumerate(sample.members) if alive[j] and not (harder and k in short)]:
                    drawn.samples.append(sample.select(kept))
            if harder is None:
                break
            effort, pending = harder, [part for cohort in pending if (part := cohort.only(short)).members]
        return drawn

    def _harder(self, effort: Effort, found: Round, aim: Aim, steps: int, left: int) -> Effort | None:
        """The next effort, or None if the budget has no more. A refit of the parameters' proposal needs none."""
        dim, best = self.problem.model.parameters.dim, found.log_weights.topk(max(effort.filters // 4, 2)).values
        figures = torch.stack([found.inner, found.variance, best[:, 0] - best[:, -1]]).nan_to_num(math.inf)
        inner, outer, lead = figures.clamp_max(1e3).mean(1).tolist()
        # A variance that is not large falls in proportion to the work.
        factor = max(GROWTH, math.ceil(outer / aim.mean) if outer < 2 else 0)
        most = WORK_SHARE * affordable(self.problem, steps + CALL_STEPS) / (effort.filters * effort.particles)
        factor = min(factor, int(most)) if self.problem.settings.budget else 0
        # The best draws of theta differ by more than the particles' noise explains, so they are not yet near it.
        if dim and left > ROUNDS // 3 and lead > 1.5 + 2 * math.sqrt(inner):
            return effort
        if factor < 2:
            return None
        if not dim or inner > 1:
            return effort._replace(particles=effort.particles * (min(factor, GROWTH) if dim else factor))
        return effort._replace(filters=factor * effort.filters)

    def _round(self, pending: list[Cohort], effort: Effort) -> Round:
        model, space = self.problem.model, self.problem.model.parameters
        members = [k for cohort in pending for k in cohort.members]
        z = model.like.new_zeros(1 if self.pooled else len(members), effort.filters, 0)
        theta, log_ratio = z, z.sum(2).double()
        if space.dim:
            keys = ["pooled"] if self.pooled else [self.keys[k] if self.keys else k for k in members]
            prior = Proposal.of_prior(space)
            proposal = Proposal(*map(torch.cat, zip(*(self.memory.get(key, prior) for key in keys), strict=True)))
            z, log_proposal = proposal.draw(effort.filters)
            theta, log_prior = space.log_density(z.flatten(0, 1))
            # The model is never called outside its prior's support; such a draw has no weight, wherever it is put.
            theta = torch.where(log_prior.isfinite()[:, None], theta, space.sample(1)).unflatten(0, z.shape[:2])
            log_ratio = log_prior.view_as(log_proposal) - log_proposal
        sizes = [len(cohort.members) for cohort in pending]
        blocks = theta.expand(len(members), -1, -1).split(sizes)
        parts = [self._filter(cohort, block, effort) for cohort, block in zip(pending, blocks, strict=True)]
        log_likelihood, inner = torch.cat([part[1] for part in parts]), torch.cat([part[2] for part in parts])
        alive = log_likelihood.isfinite().any(1, keepdim=True)
        if self.pooled and bool(alive.any()):  # a window that nothing explains is left out
            log_likelihood, inner = (part.where(alive, 0.0).sum(0, keepdim=True) for part in (log_likelihood, inner))
        log_weights = finite(log_ratio + log_likelihood)
        if space.dim:
            fitted = proposal.refitted(z, log_weights[: len(z)])
            self.memory.update(zip(keys, map(Proposal, fitted.mean.split(1), fitted.root.split(1)), strict=True))
        each = log_weights.where(alive, -math.inf).split(sizes)
        samples = [
            replace(sample, log_weights=own.repeat_interleave(sample.theta.shape[1] // effort.filters, 1))
            for (sample, _, _), own in zip(parts, each, strict=True)
        ]
        return Round(samples, log_weights, (normalised(log_weights) * inner).sum(1))

    def _filter(self, cohort: Cohort, theta: Tensor, effort: Effort) -> tuple[Sample, Tensor, Tensor]:
        """The paths without weights, and each filter's log-likelihood and its variance, (W, filters)."""
        count, filters, width = theta.shape
        kept = min(max(self.problem.settings.samples // filters, 1), effort.particles)
        rows, repeats, data = theta[:, 0], filters, cohort.data
        if width:
            rows, repeats = theta.flatten(0, 1), 1
            data = cohort.select(torch.arange(count, device=theta.device).repeat_interleave(filters))
        counts = [effort.particles] * (len(data) + 1)
        with self.problem.model.quietly():
            lines = run_filters(self.problem, data, rows, effort.guided, repeats, counts, kept)
        lines = Lines(*map(torch.clone, lines))  # ordinary tensors, which autograd may keep
        states = lines.states.reshape(count, filters * kept, *lines.states.shape[3:])
        scorer = PathScorer(self.problem.model, cohort.data, [self.spans[k] for k in cohort.members])
        sample = Sample(cohort.members, scorer, theta.repeat_interleave(kept, 1), states, theta[..., :0])
        return sample, lines.log_likelihood.view(count, filters), lines.variances.sum(2).view(count, filters)


def _gain(one: Round, other: Round) -> float:
    """By how much the log evidence of `one` is higher, on average; a window counts for ten nats at most."""
    return float((log_mean(one.log_weights) - log_mean(other.log_weights)).nan_to_num(0.0).clamp(-10, 10).mean())
