"""Keeping the nodes under the posterior: when to refit the marginal, when to replay, and where."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...transport.points import seeded
from ...transport.preconditioners import Conditional, Linear
from ..states.problem import Problem, impossible
from ..states.protocol import StateFilter
from . import design
from .bank import Bank
from .interpolation import Interpolator
from .marginal import Marginal, Reading, panel_size

MAX_REPLAYS = 24  # at one step
MAX_AIMED = 3  # of them, once the posterior has been found
MAX_STUCK = 2  # of them, with all the nodes allowed and no gain, before all modes but one are let go
EARLY = 128  # steps, during which replays with one or two parameters are so cheap that more accuracy is asked
OUTSIDE_LIMIT = 0.004
SURVEY_TOLERANCE = 0.02
RIVAL_MARGIN = 4.0  # nats by which another mode must be worse to be left out
SEARCH_MARGIN = 200.0  # nats by which a scout may miss the top of a narrow mode
SURVEYED_DIM = 3  # up to which scouts are dense enough to check on every leap of the nodes


@dataclass(frozen=True)
class Baseline:
    """The signs as they stood after the last replay. Another is worth it only once they are much worse."""

    error: float = 0.0
    outside: float = 0.0
    panel_ess: float = 0.5
    t: int = 0
    state_error: float = 0.0  # grows by each later step's error, as it was measured then


@dataclass(frozen=True, eq=False)
class Tracker:
    """The bank and the marginal drawn from it. A model without parameters has one node and no marginal."""

    bank: Bank
    marginal: Marginal | None
    baseline: Baseline = field(default_factory=Baseline)
    spent: int = 0  # replayed steps
    strictness: float = 1.0  # divides every tolerance; refinement raises it
    let_go: bool = False  # whether a mode may have been left behind since the last survey
    rival: Linear | Conditional | None = None  # a mode of like evidence that the nodes leave out

    @classmethod
    def start(cls, problem: Problem, begin: Callable[[Tensor], StateFilter]) -> "Tracker":
        space, like = problem.model.parameters, problem.model.like
        if not space.dim:
            bank = _single(problem)
            return cls(replace(bank, states=begin(bank.theta)), None)
        focus = _prior_focus(problem)
        z, bank, _ = design.place(space, focus, design.node_limits(space.dim)[0], like)
        bounded = torch.tensor(space.bounded, device=like.device)
        interpolator = Interpolator(z, focus, bounded, (bank.log_prior.max() - bank.log_prior).clamp_max(1e4))
        return cls(
            replace(bank, states=begin(bank.theta)), Marginal.lay(space, interpolator, focus, panel_size(space.dim))
        )

    def affords(self, problem: Problem) -> bool:
        return problem.affords(self.spent, self.bank.t)

    def _node_limits(self, problem: Problem) -> tuple[int, int]:
        """With the piecewise basis, more nodes would leave room only for a coarser grid."""
        least, most = design.node_limits(problem.model.parameters.dim)
        return least, round(least * design.GROWTH) if self.bank.states.boxed else most

    def tolerance(self, problem: Problem, t: int) -> float:
        """Of one slice. The length of the series is unknown, so step t may use a share 1 / t of the allowance."""
        return problem.settings.allowance / (24 * self.strictness * (t + 10))

    def _error_limit(self, problem: Problem, reading: Reading) -> float:
        """Of the interpolant. Leaving a node out overstates the error, the more so in more dimensions.

        The likelihood is rough at the scale of the slices' own error, which more nodes would not mend.
        """
        dim = problem.model.parameters.dim
        cheap = dim <= 2 and self.bank.t < EARLY and not self.bank.states.boxed
        looseness = 0.11 if cheap else min(max(0.1 * dim**2, 0.3), 2.0)
        return looseness * math.sqrt(problem.settings.allowance / self.strictness + 4 * reading.state_error)

    def read(self, problem: Problem) -> Reading:
        mean, variance = self.bank.states.moments(problem)
        if self.marginal is not None:
            return self.marginal.read(self.bank, mean, variance)
        evidence, *values = torch.cat([self.bank.log_likelihood, mean[0], variance[0].sqrt()]).tolist()
        return Reading(evidence, 0.0, 0.0, 1.0, 0.0, values)

    def _strain(self, problem: Problem, reading: Reading) -> float:
        """Above one, the nodes no longer serve."""
        ratios = [
            reading.error / max(self._error_limit(problem, reading), min(2 * self.baseline.error, reading.MAX_ERROR)),
            reading.outside / max(OUTSIDE_LIMIT, min(3 * self.baseline.outside, reading.MAX_OUTSIDE)),
            reading.state_error / (3 * self.baseline.state_error + problem.settings.allowance),
        ]
        return math.inf if math.isnan(sum(ratios)) else max(ratios)

    def settle(self, problem: Problem, surprised: bool) -> tuple["Tracker", Reading]:
        """Refit, and replay, until the nodes serve the posterior or the budget is spent. A surprise forces a replay."""
        tracker, reading = self, self.read(problem)
        resting = self.baseline.error > reading.MAX_ERROR and self.bank.t < 1.2 * self.baseline.t  # after a vain chase
        strained = self._strain(problem, reading) > 1 and self.affords(problem) and not resting
        if strained or not reading.panel_ess >= self.baseline.panel_ess / 2.5:
            tracker, reading = self._refit(problem)
            strained = tracker._strain(problem, reading) > (0.7 if strained else 1) and not resting
        dim = problem.model.parameters.dim
        surplus = self.bank.t == EARLY and dim <= 2 and len(self.bank.theta) > design.node_limits(dim)[0]
        if (strained or surprised or surplus) and self.affords(problem):
            return tracker._chase(problem, reading)
        return tracker, reading

    def _refit(self, problem: Problem) -> tuple["Tracker", Reading]:
        if (marginal := self.marginal) is not None:
            marginal = Marginal.fit(problem.model.parameters, marginal.interpolator, marginal.focus, self.bank)
        tracker = replace(self, marginal=marginal)
        reading = tracker.read(problem)
        return replace(tracker, baseline=replace(self.baseline, panel_ess=reading.panel_ess)), reading

    def _chase(self, problem: Problem, reading: Reading) -> tuple["Tracker", Reading]:
        """Replay on new nodes: nearer to the posterior while it moves, and more of them once it does not."""
        tracker, aimed = self, 0
        count, least = len(self.bank.theta), self._node_limits(problem)[0]
        if self.bank.t == EARLY:  # a posterior gets simpler as it narrows
            count = least
        elif self.bank.t > 3 * self.baseline.t:
            count = max(round(count / design.GROWTH), least)
        stuck = 0
        for _ in range(MAX_REPLAYS):
            if stuck >= MAX_STUCK and tracker.marginal is not None:
                if problem.model.parameters.dim > SURVEYED_DIM:  # no survey would find the others again
                    break
                best = (tracker.bank.log_prior + tracker.bank.log_likelihood).argmax()
                bank = design.keep_one_mode(tracker.marginal.interpolator.nodes, tracker.bank, best)
                tracker, stuck = replace(tracker, bank=bank, let_go=True), 0
            most = tracker._node_limits(problem)[1]
            count = min(count, most)
            before, aimed = reading, aimed + (not reading.lost)
            tracker, reading = tracker._replay(problem, count, lost=reading.lost)
            fine = reading.error <= 0.75 * self._error_limit(problem, reading)
            enough = aimed >= MAX_AIMED and not reading.lost  # an aimed replay can turn up a new mode
            if (fine and reading.outside <= OUTSIDE_LIMIT) or enough or not tracker.affords(problem):
                break
            if (
                not fine
                and reading.outside <= 5 * OUTSIDE_LIMIT
                and (not before.lost or reading.error > before.error / 2)
            ):
                if count >= most and not reading.lost:
                    break
                stuck += count >= most
                count = min(round(count * design.GROWTH), most)
        return tracker, reading

    def _filter(self, problem: Problem, bank: Bank, relevance: Tensor, tolerance: float, look_ahead: bool) -> Bank:
        """Run an empty bank through the series so far."""
        t, bank = self.bank.t, replace(bank, states=self.bank.states.restart(bank.theta, look_ahead))
        for done in range(t):
            problem.on_replay(done, t)
            alive = relevance * bank.log_likelihood.isfinite() + 1e-300
            bank, _ = bank.absorb(problem, tolerance, alive / alive.sum())
        problem.on_replay(t, t)
        return bank

    def _replay(self, problem: Problem, count: int, *, lost: bool) -> tuple["Tracker", Reading]:
        """When the posterior is `lost`, neither the marginal nor the smoothed states are a guide."""
        space, t, marginal = problem.model.parameters, self.bank.t, self.marginal
        if marginal is None:
            empty, relevance = _single(problem), torch.ones_like(self.bank.log_prior)
        else:
            focus = design.step_towards(marginal.interpolator.nodes, self.bank) if lost else marginal.focus
            z, empty, relevance = design.place(space, focus, count, problem.model.like)
        bank = self._filter(problem, empty, relevance, self.tolerance(problem, t), not lost)
        if not bool(bank.log_weights.isfinite().any()):
            raise impossible(t)
        if marginal is not None:
            marginal = Marginal.fit(space, replace(marginal.interpolator, nodes=z, design=focus), focus, bank)
        let_go = self.let_go or (lost and 0 < space.dim <= SURVEYED_DIM and t < EARLY)
        tracker = replace(self, bank=bank, marginal=marginal, spent=self.spent + t, let_go=let_go)
        reading = tracker.read(problem)
        baseline = Baseline(reading.error, reading.outside, reading.panel_ess, t, reading.state_error)
        return replace(tracker, baseline=baseline), reading

    def sharpen(self, problem: Problem) -> tuple["Tracker", Reading]:
        """Replay with more nodes and tighter tolerances."""
        tracker, reading = replace(self, strictness=4 * self.strictness)._refit(problem)
        count = min(round(len(self.bank.theta) * design.GROWTH), self._node_limits(problem)[1])
        tracker, reading = tracker._replay(problem, count, lost=reading.lost)
        hopeful = reading.adrift and self.baseline.error <= reading.MAX_ERROR and tracker.affords(problem)
        return tracker._chase(problem, reading) if hopeful else (tracker, reading)

    def survey(self, problem: Problem, reading: Reading) -> tuple["Tracker", Reading]:
        """Search the whole prior, coarsely, for another mode, and keep the better of the two."""
        assert self.marginal is not None
        space, t, here = problem.model.parameters, self.bank.t, self.marginal.interpolator
        foci = [_prior_focus(problem), *([] if self.rival is None else [self.rival])]
        z, scouts = design.scatter(space, foci, self._node_limits(problem)[1], problem.model.like)
        scouts = self._filter(problem, scouts, torch.ones_like(scouts.log_prior), SURVEY_TOLERANCE, False)
        tracker = replace(self, spent=self.spent + t, let_go=False, rival=None)
        height = scouts.log_prior + scouts.log_likelihood - (self.bank.log_prior + self.bank.log_likelihood).max()
        margin = SEARCH_MARGIN if self.let_go or self.rival is not None else RIVAL_MARGIN
        promising = here.outside(z) & design.summits(z, height) & (height > -margin)
        if not bool(promising.any()):
            return tracker, reading
        if not tracker.affords(problem):
            return replace(tracker, let_go=True), reading
        best = height.masked_fill(~promising, -math.inf).argmax()
        marginal = replace(self.marginal, interpolator=replace(here, nodes=z))
        away = replace(tracker, bank=design.keep_one_mode(z, scouts, best), marginal=marginal, baseline=Baseline())
        other, found = away._chase(problem, replace(reading, error=math.inf))
        gain = found.log_evidence - reading.log_evidence
        if gain > 0 and not found.adrift:
            kept, other = other, self
        else:
            kept, found = tracker, reading
        assert kept.marginal is not None and other.marginal is not None
        apart = bool(kept.marginal.interpolator.outside(other.marginal.focus.color(torch.zeros_like(z[:1]))[0]))
        matters = apart and (abs(gain) < RIVAL_MARGIN or (gain > 0 and kept is tracker))
        rival, spent = other.marginal.focus if matters else None, max(kept.spent, other.spent)
        return replace(kept, spent=spent, let_go=False, rival=rival), found


def _single(problem: Problem) -> Bank:
    zero = problem.model.like.new_zeros(1, dtype=torch.float64)
    return Bank.empty(problem.model.parameters.sample(1), zero, zero)


def _prior_focus(problem: Problem) -> Linear | Conditional:
    with seeded(problem.model.device, problem.seed, "prior"):
        return design.prior_focus(problem.model.parameters)
