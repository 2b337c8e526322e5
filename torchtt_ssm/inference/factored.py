"""The default recursion, which keeps the posterior as p(theta | y) p(x_t, x_{t-1} | theta, y)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from ..transport.density import Density
from ..transport.fitting import fit_density
from ..transport.points import Uniforms, seeded
from .parameters.bank import Bank
from .parameters.marginal import Marginal, Reading, log_posterior
from .parameters.tracking import Tracker
from .recursion import Diagnostics, StateSampler
from .states.problem import Problem, impossible
from .states.train.blending import Blender
from .states.train.filter import TrainFilter
from .states.train.fitting import fit_swapped
from .states.train.slices import Slice

SURPRISE_LIMIT = 3.5  # standard deviations by which one observation may move the state before it
MISSED_LIMIT = 0.1
MISFIT_LIMIT = 12.0  # nats
LONG = 1200  # steps
UNKNOWN_MISFIT = 0.25  # for a step without a PIT


@dataclass(frozen=True, eq=False)
class Factored:
    """Implements `Recursion`."""

    tracker: Tracker
    log_evidence: float = 0.0
    adrift: bool = False  # whether the last step needed a replay that it could not have
    misfit: float = 0.0  # by how much predictions have fallen short since the last survey
    surveyed: int = 0  # the step of that survey

    @classmethod
    def start(cls, problem: Problem) -> "Factored":
        return cls(Tracker.start(problem, TrainFilter))

    @property
    def bank(self) -> Bank:
        return self.tracker.bank

    @property
    def marginal(self) -> Marginal | None:
        return self.tracker.marginal

    @property
    def t(self) -> int:
        return self.bank.t

    def advance(self, problem: Problem) -> tuple["Factored", Diagnostics]:
        t, tracker, datum = self.t + 1, self.tracker, problem.data[self.t]
        relevance = self.bank.log_weights.softmax(0)
        bank, found = self.bank.absorb(problem, tracker.tolerance(problem, t), relevance)
        weights = (relevance[:, None] * found.predictive.weights).flatten().nan_to_num(0.0).to(problem.model.dtype)
        weights = weights / weights.sum()
        undefined = found.predictive.undefined.flatten()
        signs = torch.stack([(weights * undefined).sum(), found.surprise])
        figures = torch.cat([bank.quality(), signs, datum.pit(found.predictive.law, weights)])
        ess, hellinger, invalid, surprise, *pit = figures.tolist()
        if math.isnan(ess):
            raise impossible(t)

        baseline = replace(tracker.baseline, state_error=tracker.baseline.state_error + 2 * hellinger**2)
        surprised = surprise > SURPRISE_LIMIT + _leeway(t) / 2 and t >= 1.2 * baseline.t + 4
        tracker, reading = replace(tracker, bank=bank, baseline=baseline).settle(problem, surprised)
        misfit = self.misfit if datum.empty else max(self.misfit + _shortfall(pit), 0.0)
        due = t >= 2 * self.surveyed + (1 if tracker.let_go else 10)
        state, reading = replace(self, misfit=misfit)._with(problem, tracker, reading, survey=due)
        if not math.isfinite(reading.log_evidence):
            raise impossible(t)
        if state.bank is not bank:
            ess, hellinger = state.bank.quality().tolist()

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
            rank=state.bank.size[0],
            basis_size=state.bank.size[1],
            replayed=state.tracker.spent - self.tracker.spent,
            settled=not (state.adrift or state.tracker.let_go or state.tracker.rival) and hellinger < 0.25,
        )

    @property
    def _suspect(self) -> bool:
        """A mode that was let go for its low mass can come back only while the present one predicts badly."""
        return self.marginal is not None and (
            self.misfit > MISFIT_LIMIT + 6 * _leeway(self.t) or self.tracker.let_go or bool(self.tracker.rival)
        )

    def _with(
        self, problem: Problem, tracker: Tracker, reading: Reading, *, survey: bool
    ) -> tuple["Factored", Reading]:
        state = replace(self, tracker=tracker)
        if survey and state._suspect and tracker.affords(problem):
            tracker, reading = tracker.survey(problem, reading)
            state = replace(self, misfit=0.0, surveyed=tracker.bank.t)
        return replace(state, tracker=tracker, log_evidence=reading.log_evidence, adrift=reading.adrift), reading

    def refine(self, problem: Problem) -> "Factored | None":
        if not self.tracker.affords(problem):
            return None
        return self._with(problem, *self.tracker.sharpen(problem), survey=True)[0]

    def _concluded(self, problem: Problem) -> "Factored":
        """With the survey made, if one is due, that the online schedule has put off."""
        if not (self._suspect and self.surveyed < self.t and self.tracker.affords(problem)):
            return self
        return self._with(problem, self.tracker, self.tracker.read(problem), survey=True)[0]

    def doubts(self, problem: Problem) -> list[str]:
        found, spent = [], "the budget for replays is spent; raise budget"
        affords = self.tracker.affords(problem)
        if self.adrift:
            cause = "replays did not catch up; check the model's fit, or narrow the priors" if affords else spent
            found.append(f"the parameters' posterior has left the region where its likelihood is known, and {cause}")
        latest = self._concluded(problem)
        if latest._suspect and not latest.tracker.rival:
            found.append(f"the prior was not searched again for a better mode of the parameters, as {spent}")
        if latest.tracker.rival or latest.log_evidence > self.log_evidence + 1:
            found.append("the parameters have another mode that this posterior leaves out; narrow the priors to one")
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
            share = 0.01 if problem.model.parameters.dim <= 2 else 0.1
            ess = 1 - min(share * problem.settings.allowance / self.tracker.strictness, 0.1)
            with seeded(problem.model.device, problem.seed, "parameters", self.t):
                self.__dict__["_density"] = fit_density(target, self.marginal.focus, ess).density
        return self.__dict__["_density"]

    def _blender(self, problem: Problem, z: Tensor) -> Callable[[Slice], Slice]:
        if self.marginal is None:
            return lambda only: only
        interpolator = self.marginal.interpolator
        parts = interpolator.weights(z), interpolator.residuals, self.bank.log_weights.softmax(0)
        return Blender(*(part.to(problem.model.dtype) for part in parts))

    def log_density(self, problem: Problem, z: Tensor, x: Tensor | None) -> Tensor:
        value = z.new_zeros(len(z)) if self.marginal is None else self._parameter_density(problem).log_prob(z)
        if x is None:
            return value
        return value + self._blender(problem, z)(self.bank.states.history[-1]).log_prob(x[:, None])[:, 0]

    def sample(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor, Tensor]:
        model = problem.model
        z = log_density = uniforms.take(model.parameters.dim)
        if self.marginal is not None:
            z, log_density = self._parameter_density(problem).inverse(z)
        latest = self._blender(problem, z)(self.bank.states.history[-1])
        x, log_state = latest.sample(uniforms.take(model.state_dim), model.like.new_zeros(len(z), 0))
        return z, x, log_density.sum(1) + log_state

    def backward(self, problem: Problem, z: Tensor) -> StateSampler:
        blend = self._blender(problem, z)
        return lambda t, x, uniform: blend(self.bank.states.history[t - self.t - 1]).sample(uniform, x)

    def forward(self, problem: Problem, z: Tensor) -> StateSampler:
        relevance = self.bank.log_weights.softmax(0).to(problem.model.dtype)
        swapped = fit_swapped(
            self.bank.states.target(problem, problem.data[self.t - 1]), self.bank.states.history[-1], relevance
        )
        blended = self._blender(problem, z)(swapped)
        return lambda t, x, uniform: blended.sample(uniform, x)


def _leeway(t: int) -> float:
    """In a long series rare events come by chance, and each false alarm would cost a pass over all of it."""
    return max(math.log(t / LONG), 0.0)


def _shortfall(pit: list[float]) -> float:
    """How many nats worse than expected a step was predicted, less a margin that keeps chance from adding up."""
    scores = [NormalDist().inv_cdf(min(max(level, 1e-7), 1 - 1e-7)) ** 2 for level in pit if not math.isnan(level)]
    return (sum(scores) / len(scores) - 1.4) / 2 if scores else UNKNOWN_MISFIT
