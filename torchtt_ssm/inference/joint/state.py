"""The joint recursion's state: at what resolution to fit a step, and the queries that it answers."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...transport.density import Density
from ...transport.points import Uniforms, seeded
from ...transport.weights import quantiles
from ..recursion import Diagnostics
from ..states.problem import Impossible, Problem
from .bridges import gaussian_bridge
from .fitting import Fit, Fitter, train_of
from .resolution import TOP, resolution
from .signed import Signed
from .target import Prediction, Target

FIRST_CEILING = 3  # the highest level before any refinement; those above cost several times as much
UNSETTLED_ERROR = 0.25  # the Hellinger distance at which a step's ESS is down to about 0.6
VARIANCE_PER_ERROR = 16  # log weights have a variance of eight squared Hellinger distances; half is kept in reserve
LEVELS = (0.05, 0.95)
HEAD_START = 10  # steps; without it the first steps would use up the allowance
EASY_SHARE = 4  # a step whose error is this many times too small lets the next try a lower level


@dataclass(frozen=True, eq=False)
class Joint:
    """Implements `Recursion`."""

    t: int = 0
    log_evidence: float = 0.0
    history: tuple[Density | Signed, ...] = ()  # the last two steps at least
    level: int = 1  # on the ladder of resolutions: the one that the next step tries first
    refinements: int = 0  # each makes the tolerance stricter and opens one more level
    spent: int = 0  # steps computed again
    worst: float = 0.0  # the largest Hellinger distance of a step

    def _tolerance(self, problem: Problem, t: int) -> float:
        """The Hellinger distance allowed at step t. Each refinement halves it."""
        return math.sqrt(problem.settings.allowance / (VARIANCE_PER_ERROR * 4**self.refinements * (t + HEAD_START)))

    def _fit(self, target: Target, prediction: Prediction, start: Density | Signed | None) -> tuple[Fit, int]:
        """Climb the ladder while the error is too large. Returns the best fit, and the level for the next step."""
        problem, frame = target.problem, gaussian_bridge(target, prediction)
        tolerance = self._tolerance(problem, target.t)
        fits: dict[int, Fit] = {}
        # The two trains of a tempered step do at one level what a single train does at the next.
        ceiling = FIRST_CEILING - (problem.settings.preconditioner == "tempered") + self.refinements
        for level in range(self.level, min(ceiling, TOP) + 1):
            if fits and resolution(problem, level) == resolution(problem, level - 1):
                break
            fit = Fitter(target, frame, resolution(problem, level), tolerance / 2)(start)
            usable = math.isfinite(fit.log_normalizer + fit.hellinger)
            fits[level] = fit if usable else fit._replace(hellinger=math.inf)
            start = fit.density if usable else None
            if fits[level].hellinger <= tolerance:
                break
        level = min(fits, key=lambda level: fits[level].hellinger)
        if fits[level].hellinger == math.inf:
            raise Impossible(target.t)
        return fits[level], max(level - (fits[level].hellinger < tolerance / EASY_SHARE), 0)

    def advance(self, problem: Problem) -> tuple["Joint", Diagnostics]:
        t, model = self.t + 1, problem.model
        target = Target(problem, t, self.history[-1] if self.t else None)
        prediction = target.predict()
        fit, level = self._fit(target, prediction, target.previous)
        # Without an observation the increment is exactly zero, whatever the quadrature says.
        log_score = 0.0 if problem.data[t - 1].empty else fit.log_normalizer
        state = replace(
            self,
            t=t,
            log_evidence=self.log_evidence + log_score,
            history=(*(self.history if problem.settings.keep_history else self.history[-1:]), fit.density),
            level=level,
            worst=max(self.worst, fit.hellinger),
        )
        z, x = fit.points.split([model.parameters.dim, model.state_dim], 1)
        values = torch.cat([model.parameters.constrain(z)[0], model.natural(x, t)], 1).double()
        weights = fit.weights.double()
        values = torch.where(weights[:, None] != 0, values, 0.0)
        mean = weights @ values
        means, sds = torch.stack([mean, (weights @ (values - mean).square()).clamp_min(0).sqrt()]).tolist()
        positive = weights.clamp_min(0)  # a plain train's weights may be negative
        low, high = quantiles(values, positive / positive.sum(), weights.new_tensor(LEVELS)).tolist()
        (invalid, *pit), count, train = prediction.figures.tolist(), len(model.parameters.names), train_of(fit.density)
        return state, Diagnostics(
            t=t,
            log_evidence=state.log_evidence,
            log_score=log_score,
            parameter_mean=means[:count],
            parameter_sd=sds[:count],
            state_mean=means[count:],
            state_sd=sds[count:],
            pit=pit,
            ess=fit.ess,
            hellinger=fit.hellinger,
            filter="joint",
            parameter_low=low[:count],
            parameter_high=high[:count],
            state_low=low[count:],
            state_high=high[count:],
            invalid=invalid,
            rank=max(train.ranks),
            basis_size=train.bases[0].size,
            settled=fit.hellinger < UNSETTLED_ERROR,
        )

    def concluded(self, problem: Problem) -> "Joint":
        return self

    def refine(self, problem: Problem, ess: float = 0.0) -> "Joint | None":
        if resolution(problem, 0) == resolution(problem, TOP) or not problem.affords(self.spent, self.t):
            return None
        state = Joint(refinements=self.refinements + 1, spent=self.spent + self.t)
        for t in range(1, self.t + 1):
            problem.on_replay(t - 1, self.t)
            with seeded(problem.model.device, problem.seed, "update", t):
                state, _ = state.advance(problem)
        problem.on_replay(self.t, self.t)
        return state

    def doubts(self, problem: Problem) -> list[str]:
        if self.worst < 2 * UNSETTLED_ERROR:
            return []
        return [
            f"one step's train was at a Hellinger distance of {self.worst:.2f} from its target, so it may have lost "
            "a mode; leave algorithm and preconditioner at their defaults, or raise rank and basis_size"
        ]

    def log_density(self, problem: Problem, z: Tensor, x: Tensor | None) -> Tensor:
        model, log_jacobian = problem.model, z.new_zeros(len(z))
        if x is not None:
            free = model.states(self.t).unconstrain(x)
            log_jacobian = model.states(self.t).constrain(free)[1]
            z = torch.cat([z, free.nan_to_num(0.0, 0.0, 0.0)], 1)
        return self.history[-1].log_prob(z.to(model.dtype)).double() - log_jacobian

    def _sampler(self, t: int) -> Density:
        density = self.history[t - self.t - 1]
        if isinstance(density, Signed):
            raise ValueError(
                "algorithm 'basic' has no sampler, as its train may go negative; use algorithm 'squared' for draws, "
                "paths and forecasts"
            )
        return density

    def _sample(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor, Tensor]:
        d, m = problem.model.parameters.dim, problem.model.state_dim
        points, log_density = self._sampler(self.t).inverse(uniforms.take(d + m))
        return points[:, :d], points[:, d:], log_density.sum(1)

    def parameters(self, problem: Problem, uniforms: Uniforms) -> Tensor:
        return self.filtering(problem, uniforms)[0]

    def filtering(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor]:
        z, x, _ = self._sample(problem, uniforms)
        return problem.model.parameters.constrain(z)[0], problem.model.natural(x, self.t)

    ensemble = filtering

    def trajectories(self, problem: Problem, uniforms: Uniforms) -> tuple[Tensor, Tensor, Tensor]:
        model = problem.model
        z, x, log_proposal = self._sample(problem, uniforms)
        theta, log_jacobian = model.parameters.constrain(z)
        log_proposal, states = log_proposal - log_jacobian, x.new_empty(self.t + 1, len(z), model.state_dim)
        for t in range(self.t, -1, -1):
            states[t], log_jacobian = model.states(t).constrain(x)
            log_proposal = log_proposal - log_jacobian
            if t:
                x, log_density = _draw(self._sampler(t), z, x, uniforms.take(model.state_dim))
                log_proposal = log_proposal + log_density
        return theta, states.transpose(0, 1), log_proposal

    def forward(self, problem: Problem, z: Tensor, before: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Draws of x_t given z and x_{t-1}, by a second train: a lower-triangular map has no upper conditionals."""
        target = Target(problem, self.t, self._sampler(self.t - 1) if self.t > 1 else None, swapped=True)
        density = self._fit(target, target.predict(), None)[0].density
        assert isinstance(density, Density)
        return _draw(density, z, before, uniform)


def _draw(density: Density, z: Tensor, given: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    x, log_density = density.inverse(uniform, torch.cat([z.to(given.dtype), given], 1))
    return x, log_density.sum(1)
