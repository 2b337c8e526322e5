"""The factored recursion's state: when to replay, and the queries that it answers."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...transport import preconditioners
from ...transport.density import Density
from ...transport.fitting import fit_density
from ...transport.points import Uniforms, seeded
from ..recursion import Conditional, Diagnostics, Problem, impossible
from . import design, lookahead
from .bank import Bank
from .fitting import Errors, fit_swapped
from .interpolation import Interpolator
from .marginal import Marginal, Reading, log_posterior
from .slices import Slice

MAX_REPLAYS = 24  # at one step
OUTSIDE_LIMIT = 0.004
LOST_ERROR = 1.5
LOST_OUTSIDE = 0.3
UNSETTLED_ERROR = 1.0
UNSETTLED_OUTSIDE = 0.1
SURPRISE_LIMIT = 3.5  # standard deviations by which one observation may move the state before it
MISSED_LIMIT = 0.1


@dataclass(frozen=True)
class Baseline:
    """The signs as they stood after the last replay. Another is worth it only once they are much worse."""

    error: float = 0.0
    outside: float = 0.0
    panel_ess: float = 0.0
    t: int = 0
    state_error: float = 0.0  # grows by each later step's error, as it was measured then


@dataclass(frozen=True, eq=False)
class Factored:
    """Implements `Recursion`. A model without parameters has one node and no marginal."""

    bank: Bank
    marginal: Marginal | None
    baseline: Baseline = Baseline()
    log_evidence: float = 0.0
    spent: int = 0  # replayed steps
    strictness: float = 1.0  # divides every tolerance; refinement raises it
    adrift: bool = False  # whether the last step needed a replay that it could not have

    @classmethod
    def start(cls, problem: Problem) -> "Factored":
        space, like = problem.model.parameters, problem.model.like
        if not space.dim:
            zero = like.new_zeros(1, dtype=torch.float64)
            return cls(Bank(space.sample(1), zero, zero, zero, zero, zero), None)
        with seeded(like.device, problem.seed, "prior"):
            focus = design.prior_focus(space)
        z, bank, _ = design.place(space, focus, design.node_limits(space.dim)[0], like)
        bounded = torch.tensor(space.bounded, device=like.device)
        interpolator = Interpolator(z, focus, bounded, (bank.log_prior.max() - bank.log_prior).clamp_max(1e4))
        return cls(bank, Marginal.lay(space, interpolator, focus), Baseline(panel_ess=0.5))

    @property
    def t(self) -> int:
        return self.bank.t

    def _step_tolerance(self, problem: Problem, t: int) -> float:
        """The length of the series is unknown, so step t may use a share 1 / t of the allowance."""
        return problem.settings.allowance / (24 * self.strictness * (t + 10))

    def _error_limit(self, problem: Problem) -> float:
        dim = problem.model.parameters.dim
        return math.sqrt(problem.settings.allowance / self.strictness) * min(0.1 * dim**2, 2.0)

    def advance(self, problem: Problem) -> tuple["Factored", Diagnostics]:
        t = self.t + 1
        relevance = self.bank.log_weights.softmax(0)
        bank, errors, prediction = self.bank.absorb(problem, self._step_tolerance(problem, t), relevance)
        weights = (relevance[:, None] * prediction.weights).flatten().nan_to_num(0.0).to(problem.model.dtype)
        weights = weights / weights.sum()
        undefined = ~(prediction.log_likelihood + prediction.log_prior < math.inf).flatten()
        signs = torch.stack([(weights * undefined).sum(), bank.links[-1].offset.abs().max()])
        figures = torch.cat([bank.quality(errors), signs, problem.data[t - 1].pit(prediction.law, weights)])
        ess, hellinger, invalid, surprise, *pit = figures.tolist()
        if math.isnan(ess):
            raise impossible(t)
        baseline = replace(self.baseline, state_error=self.baseline.state_error + 2 * hellinger**2)
        state, reading, later = replace(self, bank=bank, baseline=baseline)._settle(problem, surprise > SURPRISE_LIMIT)
        if not math.isfinite(reading.log_evidence):
            raise impossible(t)
        if later is not None:
            ess, hellinger = state.bank.quality(later).tolist()
        train = state.bank.history[-1].train
        count, half = len(problem.model.parameters.names), len(reading.moments) // 2
        means, sds = reading.moments[:half], reading.moments[half:]
        return state, Diagnostics(
            t=t,
            log_evidence=state.log_evidence,
            log_score=state.log_evidence - self.log_evidence,
            parameter_mean=means[:count],
            parameter_sd=sds[:count],
            state_mean=means[count:],
            state_sd=sds[count:],
            pit=pit,
            ess=ess,
            hellinger=hellinger,
            invalid=invalid,
            rank=max(train.ranks),
            basis_size=train.bases[0].size,
            replayed=state.spent - self.spent,
            settled=not state.adrift and hellinger < 0.25,
        )

    def _read(self, problem: Problem) -> Reading:
        x, weights = problem.model.natural(self.bank.belief.points, self.t), self.bank.belief.weights
        mean = weights[:, None] @ x
        variance = (weights[:, None] @ (x - mean).square())[:, 0].double().nan_to_num(0.0, 0.0, 0.0)
        mean = mean[:, 0].double().nan_to_num(0.0, 0.0, 0.0)
        if self.marginal is not None:
            return self.marginal.read(self.bank, mean, variance)
        evidence, *moments = torch.cat([self.bank.log_likelihood, mean[0], variance[0].sqrt()]).tolist()
        return Reading(evidence, 0.0, 0.0, 1.0, 0.0, moments)

    def _strain(self, problem: Problem, reading: Reading) -> float:
        """Above one, the nodes no longer serve."""
        if self.marginal is None:
            return 0.0
        return max(
            reading.error / max(self._error_limit(problem), min(2 * self.baseline.error, 1.2 * UNSETTLED_ERROR)),
            reading.outside / max(OUTSIDE_LIMIT, min(3 * self.baseline.outside, UNSETTLED_OUTSIDE)),
            reading.state_error / (3 * self.baseline.state_error + problem.settings.allowance),
        )

    def _refit(self, problem: Problem) -> tuple["Factored", Reading]:
        assert self.marginal is not None
        marginal = Marginal.fit(problem.model.parameters, self.marginal.interpolator, self.marginal.focus, self.bank)
        state = replace(self, marginal=marginal)
        reading = state._read(problem)
        return replace(state, baseline=replace(self.baseline, panel_ess=reading.panel_ess)), reading

    def _settle(self, problem: Problem, surprised: bool) -> tuple["Factored", Reading, Errors | None]:
        """Refit the marginal, and replay, until the nodes serve the posterior or the budget is spent."""
        state, reading, errors = self, self._read(problem), None
        strained = not state._strain(problem, reading) <= 1
        affordable = problem.affords(state.spent, state.t)
        if (strained and affordable) or not reading.panel_ess >= state.baseline.panel_ess / 2.5:
            state, reading = state._refit(problem)
            strained = not state._strain(problem, reading) <= (0.7 if strained else 1)
        if (strained or surprised) and affordable:
            state, reading, errors = state._chase(problem, reading)
        return state._stamped(reading), reading, errors

    def _stamped(self, reading: Reading) -> "Factored":
        adrift = not (reading.error <= 1.25 * UNSETTLED_ERROR and reading.outside <= UNSETTLED_OUTSIDE)
        return replace(self, log_evidence=reading.log_evidence, adrift=adrift)

    def _chase(self, problem: Problem, reading: Reading) -> tuple["Factored", Reading, Errors | None]:
        """Replay on new nodes: nearer to the posterior while it moves, and more of them once it does not."""
        state, errors, limit = self, None, self._error_limit(problem)
        count, (least, most) = len(self.bank.theta), design.node_limits(problem.model.parameters.dim)
        if self.t > 3 * self.baseline.t:  # a posterior gets simpler as it narrows
            count = max(round(count / design.GROWTH), least)
        aimed = 0
        for _ in range(MAX_REPLAYS):
            if state.marginal is None:
                return state._replay(problem, None, 1)
            lost = not (reading.error <= LOST_ERROR and reading.outside <= LOST_OUTSIDE)
            focus = design.step_towards(state.marginal.interpolator.nodes, state.bank) if lost else state.marginal.focus
            aimed += not lost
            before = reading.error
            state, reading, errors = state._replay(problem, focus, count)
            good = reading.error <= 0.75 * limit and reading.outside <= 0.6 * OUTSIDE_LIMIT
            if good or not problem.affords(state.spent, state.t) or aimed >= 3:
                break
            if reading.outside <= OUTSIDE_LIMIT * 5 and (not lost or reading.error > before / 2):
                if count >= most and not lost:
                    break
                count = min(round(count * design.GROWTH), most)
        baseline = Baseline(reading.error, reading.outside, reading.panel_ess, self.t, reading.state_error)
        return replace(state, baseline=baseline), reading, errors

    def _filter_again(self, problem: Problem, bank: Bank, relevance: Tensor) -> tuple[Bank, Errors | None]:
        tolerance, errors = self._step_tolerance(problem, self.t), None
        for done, shift in enumerate(lookahead.shifts(self.bank.links)):
            problem.on_replay(done, self.t)
            alive = relevance * bank.log_likelihood.isfinite() + 1e-300
            bank, errors, _ = bank.absorb(problem, tolerance, alive / alive.sum(), shift)
        problem.on_replay(self.t, self.t)
        if not bool(bank.log_weights.isfinite().any()):
            raise impossible(self.t)
        return bank, errors

    def _replay(
        self, problem: Problem, focus: preconditioners.Linear | preconditioners.Conditional | None, count: int
    ) -> tuple["Factored", Reading, Errors | None]:
        if self.marginal is None or focus is None:
            bank, errors = self._filter_again(problem, self.start(problem).bank, self.bank.log_weights.softmax(0))
            state = replace(self, bank=bank, spent=self.spent + self.t)
            return state, state._read(problem), errors
        space = problem.model.parameters
        z, bank, relevance = design.place(space, focus, count, problem.model.like)
        bank, errors = self._filter_again(problem, bank, relevance)
        chart = self.marginal.interpolator.chart
        interpolator = replace(
            self.marginal.interpolator, nodes=z, design=focus, chart="plain" if chart == "straight" else chart
        )
        state = replace(
            self, bank=bank, marginal=Marginal.fit(space, interpolator, focus, bank), spent=self.spent + self.t
        )
        return state, state._read(problem), errors

    def refine(self, problem: Problem) -> "Factored | None":
        if not problem.affords(self.spent, self.t):
            return None
        state = replace(self, strictness=4 * self.strictness)
        if self.marginal is not None:
            state, _ = state._refit(problem)
        count = min(round(len(self.bank.theta) * design.GROWTH), design.node_limits(problem.model.parameters.dim)[1])
        state, reading, _ = state._replay(problem, None if state.marginal is None else state.marginal.focus, count)
        return state._stamped(reading)

    def doubts(self, problem: Problem) -> list[str]:
        found = []
        if self.adrift:
            cause = "replays did not catch up with it; check the model's fit to the data, or narrow the priors"
            if not problem.affords(self.spent, self.t):
                cause = "the budget for replays is spent; raise budget"
            found.append(f"the parameters' posterior has left the region where its likelihood is known, and {cause}")
        missed = float(self.bank.log_weights.softmax(0) @ self.bank.missed)
        if missed > MISSED_LIMIT:
            found.append(
                f"the trains missed mass of the state ({missed:.2f} in all), probably in a separate mode; "
                "leave preconditioner and basis to adapt, or choose state coordinates in which there is one mode"
            )
        return found

    def _parameter_density(self, problem: Problem) -> Density:
        """The squared train over z. It is fitted when first needed, as filtering does without."""
        assert self.marginal is not None
        if "_density" not in self.__dict__:
            target = log_posterior(problem.model.parameters, self.marginal.interpolator, self.bank)
            ess = 1 - min(problem.settings.allowance / (10 * self.strictness), 0.1)
            with seeded(problem.model.device, problem.seed, "parameters", self.t):
                self.__dict__["_density"] = fit_density(target, self.marginal.focus, ess).density
        return self.__dict__["_density"]

    def _blend_weights(self, problem: Problem, z: Tensor) -> Tensor:
        if self.marginal is None:
            return problem.model.like.new_ones(len(z), 1)
        return self.marginal.interpolator.weights(z)[0].to(problem.model.dtype)

    def log_density(self, problem: Problem, z: Tensor, x: Tensor | None) -> Tensor:
        value = z.new_zeros(len(z)) if self.marginal is None else self._parameter_density(problem).log_prob(z)
        if x is None:
            return value
        return value + self.bank.history[-1].blend(self._blend_weights(problem, z)).log_prob(x[:, None])[:, 0]

    def sample(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor, Tensor]:
        model = problem.model
        z = log_density = uniforms.take(model.parameters.dim)
        if self.marginal is not None:
            z, log_density = self._parameter_density(problem).inverse(z)
        latest = self.bank.history[-1].blend(self._blend_weights(problem, z))
        x, log_state = latest.sample(uniforms.take(model.state_dim), model.like.new_zeros(len(z), 0))
        return z, x, log_density.sum(1) + log_state

    def backward(self, problem: Problem, z: Tensor) -> Conditional:
        weights = self._blend_weights(problem, z)
        return lambda t, x, uniform: _draw(self.bank.history[t - self.t - 1], weights, t, x, uniform)

    def forward(self, problem: Problem, z: Tensor) -> Conditional:
        relevance = self.bank.log_weights.softmax(0).to(problem.model.dtype)
        swapped = fit_swapped(self.bank.target(problem, self.t), self.bank.history[-1], relevance)
        return partial(_draw, swapped, self._blend_weights(problem, z))


def _draw(at_nodes: Slice, weights: Tensor, t: int, given: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    return at_nodes.blend(weights).sample(uniform, given)
