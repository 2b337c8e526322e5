"""Particle filters at each row: the state filter for whatever no other takes.

A new step moves the particles by the proposal that is best for that step alone. Later data then favour few of them, so
once such steps have added much variance, the latest steps are taken again from an anchor, twisted by all data so far.
A replay takes the whole series so, as does a step after which the variance of all steps is too large.

    x_0 ........ anchor ........ again ........ t
                 kept particles  the last twisted pass ended here, at least `OVERLAP` steps after the anchor
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ....models.calling.bound import finite
from ....models.contract import ModelError
from ....models.datum import Datum
from ....numerics.points import Uniforms, seeded
from ....numerics.weights import log_mean
from ..problem import Problem
from ..protocol import Accuracy, Increment, Moments, Trajectories, Unsuited, even, zero_if_missing
from ..vector import Rows
from .clouds import advanced, candidates, checked, linear_coordinates
from .effort import PASSES, Effort, attempt, count_for, mixed_moments, relative_variance, row_weights, scatter
from .guides import Marginals, first_guide
from .loop import UNTWISTED, Pass, Population, Steps, particle_cost, particle_work
from .moving import ancestors, normalised
from .paths import sample_lines

FILTERS = 32  # independent ones over all rows, at the least, whose scatter gives a variance to a quarter
FEWEST, FREE = 8, 8192  # particles: of a filter, and of all filters together, up to which the calls take the time
# The variance that a row's log-likelihood is meant to have is this many tolerances for each step, and at most one.
# That is about what makes importance sampling of theta cheapest. Fewer rows than `AVERAGING_ROWS` get less.
VARIANCE_SHARE, AVERAGING_ROWS = 10.0, 160
SLACK = 2.0  # times that variance, from which the whole series is taken again
SPACING = 1.25  # the series grows by this factor between two such passes, so that they cost a bounded number of passes
OVERLAP = 4  # steps at the least, which later data have seen before the particles after them become an anchor
# The most numbers that are computed for each unit of `budget`: in a pass, or else in each step of a long series.
PASS_WORK, STEP_WORK = 2**20, 2**12
DEFENDED = 8192  # particles over all rows, if they are few. A far mode with a hundredth of the mass can hold an sd
USUAL = 64  # particles of a row that the budget for replays counts as one pass
PREDICTED = 2048  # particles over all rows, which give the PIT to a hundredth


@dataclass(frozen=True, eq=False)
class PointsFilter:
    """Implements `StateFilter`. Its likelihood is unbiased, but for passes that are repeated for their variance.

    Attributes:
        theta: (n, D), in natural units.
        latest: The particles of step t.
        anchor: Those from which the latest steps are taken again.
        again: The step up to which that was last done.
        baseline: (n, R) the filters' log-likelihoods at that step.
        whole: The step up to which the whole series was last taken.
        used: If this step took the whole series, a filter's particles summed over the passes that this needed.
    """

    name: ClassVar[str] = "points"

    theta: Tensor
    latest: Population
    anchor: Population
    effort: Effort
    baseline: Tensor
    again: int = 0
    whole: int = 0
    used: int = 0

    @property
    def t(self) -> int:
        return max(self.latest.t, 0)

    @property
    def linear(self) -> tuple[int, ...]:
        """The coordinates that are integrated out."""
        return self.latest.cloud.linear

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> "PointsFilter":
        if problem.model.exact:
            raise ModelError(
                "observation() has no noise, which needs it to be linear in states that are linear and Gaussian. "
                "Add noise to it: return a law such as Normal(value, scale)"
            )
        return cls._unborn(problem, theta, ())

    @classmethod
    def _unborn(cls, problem: Problem, theta: Tensor, linear: tuple[int, ...], total: int = 0) -> "PointsFilter":
        """With about `total` particles at each row."""
        copies = max(math.ceil(FILTERS / len(theta)), 2)
        unborn = Population.unborn(Rows(problem.model, theta), copies, linear)
        effort = Effort(first_guide(problem.model, linear), max(total // copies, _fewest(unborn)))
        return cls(theta, unborn, unborn, effort, unborn.log_likelihoods)

    def restart(self, problem: Problem, theta: Tensor) -> "PointsFilter":
        new = self._unborn(problem, theta, self.linear, self.effort.particles * self.baseline.shape[1])
        if not (problem.data[0].shared and self._pooled):
            return new
        return replace(new, effort=self.effort._replace(particles=new.effort.particles), again=self.again)

    @property
    def _pooled(self) -> bool:
        """Whether the guide serves other rows too."""
        guide = self.effort.guide
        return not isinstance(guide, Marginals) or guide.mean is None or (guide.mean.shape[1], guide.first) == (1, 0)

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["PointsFilter", Increment]:
        guide, relevance = self.effort.guide, accuracy.relevance.double()
        known = guide.end - 1 if isinstance(guide, Marginals) else math.inf
        t = int(min(accuracy.until, known)) if self.latest.t < 0 and datum.shared else 0
        key = repr(self.effort.variance) if t > 1 else self.t + 1  # a replay must not repeat what taught its guide
        with seeded(problem.model.device, problem.seed, "points", key):
            if t > 1:
                state, fit = self._replayed(problem, t, accuracy.tolerance, relevance)
            else:
                state, fit = self._stepped(problem, datum, accuracy.tolerance, relevance)
            pit, invalid = self._predictive(problem, datum) if accuracy.online else (None, 0 * relevance)
        before, after = self.latest.log_likelihoods, state.latest.log_likelihoods
        change, zero = finite(log_mean(after) - log_mean(before)), torch.zeros_like(relevance)
        if state.again < state.t:  # else the change also makes up for the steps that were taken again
            change = zero_if_missing(change, datum)
        # The rows average the errors of their moments, as they do those of their likelihoods.
        noise, carried = scatter(after) - scatter(before), state._state_error(problem) / len(relevance)
        work = state._work(problem)
        return state, Increment(change, zero, zero, invalid, pit, carried=carried, fit=fit.T, noise=noise, work=work)

    def _work(self, problem: Problem) -> float:
        """What a row costs in a replay, where `USUAL` particles of a model with little arithmetic cost one."""
        (size, copies), model, linear = self.baseline.shape, problem.model, len(self.linear)
        particles = max(self.used, self.effort.particles) * copies * min(size / AVERAGING_ROWS, 1)
        return max(particles / USUAL * particle_work(model, linear) / particle_cost(model, linear), 1.0)

    def _attempt(
        self, problem: Problem, start: Population, steps: Steps, effort: Effort, relevance: Tensor, keep: int = -1
    ) -> tuple[Pass, Effort]:
        constant = min(max(DEFENDED / (self.baseline.numel() * effort.particles), UNTWISTED), 1.0)
        return attempt(problem, self.theta, start, steps, effort, relevance, keep, constant)

    def _born(self, problem: Problem, relevance: Tensor) -> "PointsFilter":
        """With x_0 drawn."""
        if self.latest.t >= 0:
            return self
        effort = self.effort._replace(guide=first_guide(problem.model, self.linear), needs=())
        with seeded(problem.model.device, problem.seed, "points", 0):
            found, effort = self._attempt(problem, self.latest, [None], effort, relevance)
        return replace(self, latest=found.last, effort=effort, again=0)

    def _stepped(
        self, problem: Problem, datum: Datum, tolerance: float, relevance: Tensor
    ) -> tuple["PointsFilter", Tensor]:
        """After one more step, and what `measured` gives for it."""
        state, t = self._born(problem, relevance), self.t + 1
        found, effort = self._attempt(problem, state.latest, [datum], state.effort, relevance)
        state, allowed = replace(state, latest=found.last, effort=effort, used=0), self._allowed(t, tolerance)
        if datum.empty:
            return state, found.fit
        if isinstance(effort.guide, Marginals):
            weights = row_weights(found.last, relevance, datum.shared)
            if relative_variance(finite(found.last.log_likelihoods - self.baseline), weights) > allowed / 2:
                state, fit = state._again(problem, self.anchor, t, relevance)
                found = found._replace(fit=fit)
        if state.effort.variance > SLACK * allowed:
            more = replace(
                state, effort=state.effort._replace(particles=min(2 * effort.particles, self._most(problem, t)))
            )
            if not state._pooled or problem.rations(t):  # its past cannot be mended here, but its next steps can
                return more, found.fit
            if (t >= SPACING * self.whole or state.effort.variance == math.inf) and problem.settings.budget:
                return more._replayed(problem, t, tolerance, relevance)
        return state, found.fit

    def _again(self, problem: Problem, start: Population, t: int, relevance: Tensor) -> tuple["PointsFilter", Tensor]:
        """After the steps from `start` to `t`, in one twisted pass."""
        steps = [*([None] if start.t < 0 else []), *problem.data[max(start.t, 0) : t]]
        keep = t - max(t - self.again, OVERLAP)
        found, effort = self._attempt(problem, start, steps, self.effort, relevance, keep)
        if isinstance(effort.guide, Marginals) and not problem.data[0].shared:
            effort = effort._replace(guide=effort.guide.since(found.kept.t))
        whole = t if start.t < 0 else self.whole
        return type(self)(self.theta, found.last, found.kept, effort, found.last.log_likelihoods, t, whole), found.fit

    def _replayed(self, problem: Problem, t: int, tolerance: float, relevance: Tensor) -> tuple["PointsFilter", Tensor]:
        """After the whole series up to `t`, with more particles and a better guide until its variance will do."""
        unborn = Population.unborn(Rows(problem.model, self.theta), self.baseline.shape[1], self.linear)
        allowed, most, effort = self._allowed(t, tolerance), self._most(problem, t), self.effort
        effort = effort._replace(particles=min(effort.particles, most), variance=math.inf)
        used = 0
        for _ in range(PASSES):
            state, fit = replace(self, effort=effort)._again(problem, unborn, t, relevance)
            used += effort.particles
            stalled = effort.particles == most and state.effort.variance >= effort.variance / 2
            effort = state.effort._replace(particles=count_for(state.effort, allowed / 1.5, _fewest(unborn), most))
            if effort.variance <= SLACK * allowed or stalled or problem.out_of_time():
                break
        return replace(state, effort=effort, used=used), fit

    def _allowed(self, t: int, tolerance: float) -> float:
        return min(VARIANCE_SHARE * tolerance * (t + 10), 1.0) * min(len(self.theta) / AVERAGING_ROWS, 1.0)

    def _most(self, problem: Problem, t: int) -> int:
        """The particles of a filter that the budget and the memory allow.

        More nodes than usual get more work, since a noisier likelihood would undo what they bring.
        """
        (size, copies), cost = self.baseline.shape, particle_cost(problem.model, len(self.linear))
        work = min(max(problem.settings.budget, 1), 1000) * max(PASS_WORK / (t + 10), STEP_WORK)
        sharing = min(size, AVERAGING_ROWS) if problem.data[0].shared else size
        # The memory holds one step of all rows, and all steps of one row.
        room = min(problem.rows(cost) / size, problem.rows((t + 1) * (problem.model.state_dim + 1) + 8 * cost))
        each = particle_work(problem.model, len(self.linear))
        return max(int(min(work / (each * sharing), room) / copies), 4 * FEWEST)

    def _predictive(self, problem: Problem, datum: Datum) -> tuple[Tensor | None, Tensor]:
        """The PIT of the next observation and the invalid share, from a few particles that move as the model says."""
        latest, rows = self._born(problem, even(self.theta)).latest, Rows(problem.model, self.theta, datum)
        count = max(PREDICTED // len(self.theta), FEWEST)
        chosen = ancestors(normalised(latest.log_weights.flatten(1)), count)
        moved = advanced(rows, latest.cloud.pick(chosen), None, pit=True)
        invalid = moved.log_weights.isnan().double().mean(1)
        if datum.empty:
            return None, invalid
        if moved.pit is None:
            return rows.pit(moved.cloud.tidied().x, torch.full_like(moved.log_weights, 1 / count)), invalid
        return moved.pit.nan_to_num(0.5).mean(1) + 0 * datum.y, invalid

    def _state_error(self, problem: Problem) -> Tensor:
        """(n,) the largest squared standard error of a row's means, in sds, and of its sds, relative."""
        laws, shares = self.latest.moments(self.baseline.shape[1]), normalised(self.latest.log_likelihoods)[..., None]
        return mixed_moments(*laws, shares, problem.model.dtype)[2].amax(1).nan_to_num(1.0).clamp_max(1)

    def moments(self, problem: Problem) -> Moments:
        model, latest = problem.model, self._born(problem, even(self.theta)).latest
        mean, variance = (part[:, 0] for part in latest.moments(1))
        if not model.probability_names:
            return Moments(mean, variance)
        weights = normalised(latest.log_weights.flatten(1))
        return Moments(mean, variance, (weights[:, None] @ model.indicators(latest.cloud.x))[:, 0])

    def sample(self, problem: Problem, rows: Tensor, uniforms: Uniforms) -> Tensor:
        latest = self._born(problem, even(self.theta)).latest
        weights, linear = normalised(latest.log_weights.flatten(1)), len(self.linear)
        count = weights.shape[1]
        found = torch.searchsorted(weights.flatten().cumsum(0), rows + uniforms.take(1)[:, 0])
        chosen = latest.cloud.grouped(1).pick(found.clamp(rows * count, rows * count + count - 1)[None])
        return (chosen.at(torch.special.ndtri(uniforms.take(linear)).T) if linear else chosen.x)[0]

    def log_prob(self, problem: Problem, x: Tensor) -> Tensor:
        raise ValueError("the state is filtered by weighted points, which have no density; use its draws")

    def paths(
        self,
        problem: Problem,
        data: Sequence[Datum],
        theta: Tensor,
        repeats: int,
        tolerance: float,
        uniforms: Uniforms,
        coordinates: Tensor | None = None,
    ) -> Trajectories:
        guide = self.effort.guide
        known = data[0].shared and self._pooled and not (isinstance(guide, Marginals) and guide.end <= len(data))
        return sample_lines(
            problem, data, theta, repeats, tolerance, uniforms, self.effort if known else None, self.linear
        )


@dataclass(frozen=True, eq=False)
class MarginalFilter(PointsFilter):
    """Particles of the coordinates that are not linear, each with a Kalman filter of the rest (Rao-Blackwellised).

    Which those are is found by calling the model, and checked at every step that is new to this filter.
    """

    name: ClassVar[str] = "marginal"

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> PointsFilter:
        if problem.model.needs_particles:
            raise Unsuited(problem.model.needs_particles)
        if problem.model.exact or problem.model.point_mass or not (linear := candidates(problem.model)):
            raise Unsuited("it needs a coordinate without bounds, and noise in the observation")
        with seeded(problem.model.device, problem.seed, "linear", 0):
            return cls._unborn(problem, theta, linear_coordinates(Rows(problem.model, theta), [], linear))

    def _stepped(
        self, problem: Problem, datum: Datum, tolerance: float, relevance: Tensor
    ) -> tuple[PointsFilter, Tensor]:
        rows, cloud = Rows(problem.model, self.theta), self._born(problem, relevance).latest.cloud
        linear = checked(rows.at(datum), cloud, relevance).linear
        if linear == self.linear:
            return PointsFilter._stepped(self, problem, datum, tolerance, relevance)
        return self._narrowed(problem, linear)._replayed(problem, self.t + 1, tolerance, relevance)

    def _replayed(self, problem: Problem, t: int, tolerance: float, relevance: Tensor) -> tuple[PointsFilter, Tensor]:
        state: PointsFilter = self
        passed = len(self.effort.needs) - 1  # the last step that an earlier pass has taken, and so has checked
        if passed < t:
            linear = linear_coordinates(Rows(problem.model, self.theta), problem.data[:t], self.linear)
            state = self._narrowed(problem, linear)
        return PointsFilter._replayed(state, problem, t, tolerance, relevance)

    def _narrowed(self, problem: Problem, linear: tuple[int, ...]) -> PointsFilter:
        return self._unborn(problem, self.theta, linear, self.effort.particles * self.baseline.shape[1])


def _fewest(population: Population) -> int:
    return max(FREE // population.log_weights.shape[:2].numel(), FEWEST)
