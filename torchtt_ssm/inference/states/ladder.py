"""The state filters from the cheapest up, as one filter that climbs when the model is beyond its rung."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from ...models.contract import ModelError
from ...models.datum import Datum
from ...numerics.points import Uniforms
from ...settings import Settings
from .audit import AUDITED_ROWS, agree
from .finite.collapsed import CollapsedFilter
from .finite.discrete import RegimeFilter
from .finite.grid.filter import GridFilter
from .gaussian.wide.chain import MOST_STATES
from .gaussian.wide.filter import FrameFilter
from .kalman.filter import KalmanFilter
from .particles.filter import MarginalFilter, PointsFilter
from .problem import Problem
from .protocol import Accuracy, Increment, Likelihood, Moments, StateFilter, Trajectories, Unsuited, even, filtered
from .trains.cross.filter import CrossFilter
from .trains.filter import TrainFilter

RUNGS: dict[type[StateFilter], Likelihood] = {
    KalmanFilter: Likelihood.EXACT,
    RegimeFilter: Likelihood.EXACT,
    FrameFilter: Likelihood.APPROXIMATE,
    TrainFilter: Likelihood.REFINABLE,
    GridFilter: Likelihood.REFINABLE,
    CrossFilter: Likelihood.REFINABLE,
    CollapsedFilter: Likelihood.APPROXIMATE,
    MarginalFilter: Likelihood.RANDOM,
    PointsFilter: Likelihood.RANDOM,
}
EXACT = tuple(kind.name for kind, likelihood in RUNGS.items() if likelihood is Likelihood.EXACT)
CHEAP_STATES = 6  # up to which a row of an exact filter costs less than its share of the calls
# The frame's squared errors may add up to the first, and the second for each step. It matches moments, so its log
# evidence is then off by a tenth or two, and the particles of its paths make up for the rest.
FRAME_START, FRAME_RATE = 0.1, 0.006
FRAME_CARRIED = 0.03  # of errors that last; a row is not settled from half of it
LINEAR_STATES = 6  # up to which particles take over from a Gaussian filter whose transition is linear
DENSITY_SHARE = 1 / 16  # of the allowance, for a train that stands in for points; the paths' states get as much
PANEL_RUN = 64  # rows, which is half of the fewest that a series of a panel has
MOST_NODES = 32  # on each axis of a scalar state's trains
TRAIN_SETTINGS = ("rank", "basis", "basis_size", "sweeps")


def likelihood_of(name: str) -> Likelihood:
    """Of the filter with this name, which a step's record keeps. The paper's recursion has trains too."""
    return next((likelihood for kind, likelihood in RUNGS.items() if kind.name == name), Likelihood.REFINABLE)


def asks_for_trains(settings: Settings) -> bool:
    """Whether the settings name a filter or a map, or fix something that only a train has."""
    named = settings.filter != "auto" or settings.preconditioner != "auto"
    return named or any(getattr(settings, name) for name in TRAIN_SETTINGS)


def _scalar_rungs(settings: Settings) -> list[type[StateFilter]]:
    """The filters of one continuous coordinate that can follow these settings of the basis."""
    if settings.basis in (None, "hermite") and (settings.basis_size or 0) <= MOST_NODES:
        return [TrainFilter, GridFilter]
    piecewise = settings.basis in (None, "lagrange") and not (settings.rank or settings.domain)
    return [GridFilter] if piecewise and settings.filter != "train" else [CrossFilter, GridFilter]


def rungs(problem: Problem) -> list[type[StateFilter]]:
    """The filter that the settings name, or all in their order. A setting of the trains puts those first."""
    model, settings, asked = problem.model, problem.settings, asks_for_trains(problem.settings)
    left_out: set[type[StateFilter]] = {TrainFilter}
    if model.state_dim == 1:
        left_out = {FrameFilter, MarginalFilter, TrainFilter, CrossFilter} - {*_scalar_rungs(settings)}
    if settings.filter != "auto":
        left_out -= {FrameFilter, MarginalFilter}
        return [kind for kind in RUNGS if kind.name == settings.filter and kind not in left_out]
    if model.state_dim > 1 and not asked:
        left_out.add(CrossFilter)
    order = [rung for rung in RUNGS if rung not in left_out]
    first = [rung for rung in (TrainFilter, CrossFilter, GridFilter) if asked and rung in order]
    return first + [rung for rung in order if rung not in first]


@dataclass(frozen=True, eq=False)
class Ladder:
    """Implements `StateFilter` for the series `problem.data`.

    A climb filters the steps so far again. That step's increments make up the difference, so their sum is always
    that of the present rung.
    """

    name: ClassVar[str] = "ladder"

    theta: Tensor
    rung: int
    filter: StateFilter
    totals: Tensor  # (4, n) the log-likelihood, the squared errors, the missed mass and the noise so far
    tried: int = 0  # the step at which the rung below was last found wanting

    @property
    def t(self) -> int:
        return self.filter.t

    @property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self.filter.name)

    def cheap(self, problem: Problem) -> bool:
        return self.likelihood is Likelihood.EXACT and problem.model.state_dim <= CHEAP_STATES

    @classmethod
    def start(cls, problem: Problem, theta: Tensor, lowest: int = 0, refusals: Sequence[str] = ()) -> "Ladder":
        for rung, kind in list(enumerate(rungs(problem)))[lowest:]:
            try:
                return cls(theta, rung, kind.start(problem, theta), _zeros(theta))
            except Unsuited as reason:
                refusals = [*refusals, f"{kind.name}: {reason}"]
        if (name := problem.settings.filter) != "auto":
            cause = refusals[-1].partition(": ")[2]
            raise ModelError(f"filter {name!r} cannot take this model, as {cause}; leave filter at 'auto'")
        raise ModelError(f"no state filter takes this model ({'; '.join(refusals)})")

    def restart(self, problem: Problem, theta: Tensor) -> "Ladder":
        source = self.lowered(problem)
        try:
            return replace(source, theta=theta, filter=source.filter.restart(problem, theta), totals=_zeros(theta))
        except Unsuited as reason:
            return source._climb(problem, theta, reason)

    def lowered(self, problem: Problem) -> "Ladder":
        """Trains in place of a grid, if they agree with it at its likeliest rows.

        Vague first steps are often the only hard ones. A series must have doubled since the last try. A panel learns
        much from each step, so it tries after every one. Its rows are those of one series after another, and the
        likeliest of each short run of rows therefore cover all series.
        """
        order, shared = rungs(problem), problem.data[0].shared
        if not (isinstance(self.filter, GridFilter) and TrainFilter in order and problem.model.state_dim == 1):
            return self
        if self.t < (2 * max(self.tried, 2) if shared else self.tried + 1) or problem.rations(self.t):
            return self
        if shared:
            rows = self.totals[0].topk(min(AUDITED_ROWS, len(self.theta))).indices
        else:
            rows = max_pool1d(self.totals[:1], PANEL_RUN, ceil_mode=True, return_indices=True)[1][0]
        theta, tolerance = self.theta[rows], problem.settings.allowance / self.t
        trial = replace(problem, data=[datum.select(rows) for datum in problem.data[: self.t]])
        with suppress(Unsuited):
            trains = Ladder(theta, order.index(TrainFilter), TrainFilter.start(trial, theta), _zeros(theta), self.t)
            state, total = trains.filter, trains.totals[0]
            while state.t < self.t:  # in growing stretches, so that trains that fail early cost little
                accuracy = Accuracy(tolerance, even(rows), until=min(4 * state.t + 4, self.t))
                state, found = state.advance(trial, trial.data[state.t], accuracy)
                total = total + found.log_likelihood
            if agree(total, state.moments(trial), self.totals[0, rows], self.moments(problem), rows):
                return replace(trains, filter=state)
        return replace(self, tried=self.t)

    def higher(self, problem: Problem, reliable: bool) -> "Ladder | None":
        """The next rung, to restart from after poor paths, if that would be more accurate.

        A grid holds what the trains of a scalar state miss. A Gaussian gives way only if its paths are not `reliable`.
        """
        rough = self.likelihood is Likelihood.APPROXIMATE and self._has_particles(problem) and not reliable
        may_climb = rough and problem.settings.filter == "auto"
        if not (may_climb or (isinstance(self.filter, TrainFilter) and problem.settings.adapts)):
            return None
        return self._climb(problem, self.theta, Unsuited("its paths were poor"))

    def _has_particles(self, problem: Problem) -> bool:
        """Whether particles would do better than this approximate filter. A wide state that moves linearly, such as a
        season, forgets too slowly for them, and only the Gaussian filter's own paths are twisted well enough.
        """
        if isinstance(self.filter, FrameFilter) and not self.filter.linear:
            return self.filter.width <= MOST_STATES
        return problem.model.state_dim <= LINEAR_STATES

    def _climb(self, problem: Problem, theta: Tensor, reason: Unsuited) -> "Ladder":
        higher = self.start(problem, theta, self.rung + 1, [f"{self.filter.name}: {reason}"])
        return replace(higher, tried=max(self.tried, self.t))

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["Ladder", Increment]:
        try:
            state, found = self.filter.advance(problem, datum, accuracy)
            if self.likelihood is Likelihood.APPROXIMATE:
                if found.carried is None:  # errors that the filter does not follow are taken to last
                    found = found._replace(carried=self.totals[1] + found.error)
                replace(self, filter=state)._check_frame(problem, found, accuracy)
        except Unsuited as reason:
            if not problem.climbs:
                raise
            higher = self._climb(problem, self.theta, reason)
            higher = replace(higher, tried=max(higher.tried, accuracy.until))
            higher = filtered(higher, problem, self.t, accuracy.tolerance, accuracy.relevance)
            higher, found = higher.advance(problem, datum, accuracy)
            change, _, missed, noise = higher.totals - self.totals
            # A row that was impossible stays so, since its owner has no finite sum left to correct.
            change = change.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            return higher, found._replace(
                log_likelihood=change, missed=missed, noise=None if found.noise is None else noise
            )
        noise = torch.zeros_like(found.error) if found.noise is None else found.noise
        totals = self.totals + torch.stack([found.log_likelihood, found.error, found.missed, noise])
        return replace(self, filter=state, totals=totals), found

    def _check_frame(self, problem: Problem, found: Increment, accuracy: Accuracy) -> None:
        """The rows that this observation rules out need not be accurate. A filter that was named stays, and its rows
        report their errors. So does one that could not be replaced within an update, which is left to the audit.
        """
        if problem.settings.filter != "auto" or not problem.climbs or problem.rations(self.t):
            return
        if not self._has_particles(problem) and CrossFilter not in rungs(problem):
            return
        weights = (accuracy.relevance.log() + found.log_likelihood).softmax(0).nan_to_num(1 / len(self.theta))
        assert found.carried is not None
        error, carried = (torch.stack([self.totals[1] + found.error, found.carried]) @ weights).tolist()
        if carried > FRAME_CARRIED or error > FRAME_START + max(FRAME_RATE, accuracy.tolerance) * self.t:
            raise Unsuited(f"a Gaussian is too far from the state's law, with squared errors of {error:.2g} in all")

    def moments(self, problem: Problem) -> Moments:
        return self.filter.moments(problem)

    def sample(self, problem: Problem, rows: Tensor, uniforms: Uniforms) -> Tensor:
        return self.filter.sample(problem, rows, uniforms)

    def log_prob(self, problem: Problem, x: Tensor) -> Tensor:
        state = self.filter
        if self.likelihood is Likelihood.RANDOM and problem.model.has_density:  # which a train can give
            tolerance = DENSITY_SHARE * problem.settings.allowance
            state = filtered(CrossFilter.start(problem, self.theta), problem, self.t, tolerance, even(self.theta))
        return state.log_prob(problem, x)

    def paths(self, problem: Problem, data: Sequence[Datum], theta: Tensor, *more: Any, **named: Any) -> Trajectories:
        try:
            return self.filter.paths(problem, data, theta, *more, **named)
        except Unsuited as reason:
            if problem.settings.filter == "auto":
                return self._climb(problem, theta[:1], reason).paths(problem, data, theta, *more, **named)
            # The setting names the filter of the steps. Where that has no paths of its own, particles draw them.
            return PointsFilter.start(problem, theta[:1]).paths(problem, data, theta, *more, **named)


def _zeros(theta: Tensor) -> Tensor:
    return theta.new_zeros(4, len(theta), dtype=torch.float64)
