"""The joint recursion's state: its step, and the queries that it answers."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...numerics.points import Uniforms, seeded
from ...numerics.weights import quantiles
from ...transport.density import Density
from ..recursion import Diagnostics
from ..states.problem import Problem
from .drift import Landmark, drift, with_step
from .effort import fit_step, worth_repeating
from .fitting import missed_mass, train_of
from .signed import Signed
from .target import Target

UNSETTLED_ERROR = 0.25  # the Hellinger distance at which a step's ESS is down to about 0.6
MISSED_LIMIT = 0.01  # a far mode of this share can double an sd
LEVELS = (0.05, 0.95)


@dataclass(frozen=True, eq=False)
class Joint:
    """Implements `Recursion`."""

    t: int = 0
    log_evidence: float = 0.0
    history: tuple[Density | Signed, ...] = ()  # the last two steps at least
    work: float = 0.0  # what the next step's first attempt may cost
    total_work: float = 0.0  # of all steps so far
    refinements: int = 0  # passes before this one, each of which doubles the work that an error is worth
    spent: int = 0  # steps computed again
    worst: float = 0.0  # the largest Hellinger distance of a step. There is no replay, so what that lost stays lost
    missed: float = 0.0  # the largest share of its target that a step's train left out
    landmarks: tuple[Landmark, ...] = ()
    drift: float = 0.0  # of the parameters' posterior, from where those steps' trains were accurate

    @property
    def roughness(self) -> float:
        return 0.0

    def advance(self, problem: Problem) -> tuple["Joint", Diagnostics]:
        t, model = self.t + 1, problem.model
        target = Target(problem, t, self.history[-1] if self.t else None)
        prediction = target.predict()
        fit, work = fit_step(target, prediction, target.previous, self.work, self.refinements)
        # Without an observation the increment is exactly zero, whatever the quadrature says.
        log_score = 0.0 if problem.data[t - 1].empty else fit.log_normalizer
        z, x = fit.points.split([model.parameters.dim, model.state_dim], 1)
        state = replace(
            self,
            t=t,
            log_evidence=self.log_evidence + log_score,
            history=(*(self.history if problem.settings.keep_history else self.history[-1:]), fit.density),
            work=work,
            total_work=self.total_work + fit.work,
            worst=max(self.worst, fit.hellinger),
            missed=max(self.missed, missed_mass(target, fit, prediction)),
            landmarks=with_step(self.landmarks, t, Landmark(fit.density.preconditioner, fit.hellinger)),
            drift=drift(self.landmarks, z, fit.weights),
        )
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
            basis_size=max(basis.size for basis in train.bases),
            settled=max(state.worst, state.drift) < UNSETTLED_ERROR and state.missed < MISSED_LIMIT,
        )

    def glance(self, problem: Problem) -> tuple["Joint", float, list[float]]:
        state, found = self.advance(problem)
        return state, found.log_score, found.pit

    def concluded(self, problem: Problem) -> "Joint":
        return self

    def refine(self, problem: Problem, ess: float = 0.0) -> "Joint | None":
        if not (worth_repeating(problem.settings, self.total_work, ess) and problem.affords(self.spent, self.t)):
            return None
        state = Joint(refinements=self.refinements + 1, spent=self.spent + self.t)
        for t in range(1, self.t + 1):
            problem.on_replay(t - 1, self.t)
            with seeded(problem.model.device, problem.seed, "update", t):
                state, _ = state.advance(problem)
        problem.on_replay(self.t, self.t)
        return state

    def doubts(self, problem: Problem) -> list[str]:
        found = []
        if self.worst >= 2 * UNSETTLED_ERROR:
            found.append(
                f"one step's train was at a Hellinger distance of {self.worst:.2f} from its target, so it may have "
                "lost a mode; leave filter, algorithm and preconditioner at their defaults, or raise target_ess"
            )
        if self.missed >= MISSED_LIMIT:
            found.append(
                f"one step's train left out {self.missed:.0%} of its target, probably in a separate mode; leave "
                "filter, algorithm and preconditioner at their defaults, or narrow the priors to one mode"
            )
        if self.drift >= 2 * UNSETTLED_ERROR:
            found.append(
                f"{self.drift**2:.0%} of the parameters' posterior has moved into a tail that an earlier train did not "
                "resolve; leave filter, algorithm and preconditioner at their defaults, which replay the series"
            )
        return found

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
        density = fit_step(target, target.predict(), None, 0.0, self.refinements)[0].density
        assert isinstance(density, Density)
        return _draw(density, z, before, uniform)


def _draw(density: Density, z: Tensor, given: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    x, log_density = density.inverse(uniform, torch.cat([z.to(given.dtype), given], 1))
    return x, log_density.sum(1)
