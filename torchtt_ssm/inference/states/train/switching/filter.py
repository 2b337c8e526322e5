"""The switching filter's state, its step and its paths.

With S regimes and n rows, the scalar filter advances the S S n triples (old regime, new regime, row), in that order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .....models.bound import finite
from .....models.datum import Datum
from .....transport.points import Uniforms
from ...problem import Problem
from ...protocol import Accuracy, Increment, Moments, Trajectories, Unsuited
from ..scalar import step, targets
from ..scalar.belief import Belief
from ..scalar.effort import Effort
from ..scalar.history import Block, History, in_blocks
from ..scalar.rows import Rows
from ..scalar.smoothing import draw_before
from .given import Given, given
from .merging import Mixture, merged

FLATTENING = 0.5  # of the pairs' predicted probabilities, as the observation may favour an unlikely one
SAME = 1e-6  # probabilities that differ by less, across the continuous coordinate's range, do not depend on it


class _Step(NamedTuple):
    state: "SwitchingFilter"
    increment: Increment
    pairs: Belief  # of x_t for each triple
    origins: Tensor  # (S, S n) the log-probability of each old regime, given the new one


def _choose(log_weights: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """An index (N,) for log weights (S, N), and its log-probability."""
    log_weights = log_weights.nan_to_num(-1e300, -1e300, -1e300).log_softmax(0)
    index = (log_weights.exp().cumsum(0)[:-1] < uniform).sum(0)
    return index, log_weights.gather(0, index[None])[0]


@dataclass(frozen=True, eq=False)
class SwitchingFilter:
    """Implements `StateFilter`."""

    name: ClassVar[str] = "train"

    theta: Tensor
    log_probabilities: Tensor  # (S, n) of the regimes
    t: int = 0
    effort: Effort = field(default_factory=Effort)
    belief: Belief | None = None  # of the continuous coordinate in each regime, S n rows

    @classmethod
    def start(cls, problem: Problem, theta: Tensor) -> "SwitchingFilter":
        model = given(problem.model)
        first = _first(model, theta)
        low, high = (model.log_moves(first, torch.full_like(first[:, :1], x), None) for x in (-1.0, 1.0))
        return cls(theta, _constant(low, high).view(-1, len(theta)))

    def restart(self, problem: Problem, theta: Tensor) -> "SwitchingFilter":
        return SwitchingFilter(theta, self.start(problem, theta).log_probabilities, effort=self.effort)

    def _belief(self, problem: Problem, datum: Datum) -> Belief:
        if self.belief is not None:
            return self.belief
        model = given(problem.model)
        rows = torch.arange(self.log_probabilities.numel(), device=model.device) % len(self.theta)
        return targets.begin(
            Rows(model, _first(model, self.theta), datum.select(rows), False), self.effort, problem.settings
        )

    def _step(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> _Step:
        model, (size, count), settings = given(problem.model), self.log_probabilities.shape, problem.settings
        triples = torch.arange(size * size * count, device=model.device)
        old, new, own = triples // (size * count), triples // count % size, triples % count
        rows = Rows(model, model.paired(self.theta[own], old, new), datum.select(own), False)
        before = self._belief(problem, datum).select(old * count + own)
        low, high = (model.log_moves(rows.theta, before.even.knots[k, :, None], rows.datum.step) for k in (0, -1))
        predicted = finite(_constant(low, high).view(size, size, count) + self.log_probabilities[:, None]).flatten(0, 1)
        relevance = ((FLATTENING * predicted).softmax(0).nan_to_num_(0.0) * accuracy.relevance).flatten()
        of_pairs = accuracy._replace(relevance=relevance)
        pairs, effort, found, *_ = step.advance(before, rows, self.effort, of_pairs, settings)

        joint = predicted + found.log_likelihood.view_as(predicted)
        total = joint.logsumexp(0)
        posterior, prior = joint.softmax(0).nan_to_num_(0.0), predicted.softmax(0).nan_to_num_(0.0)
        origins = joint.view(size, -1).clamp_min(-1e300).log_softmax(0)
        log_probabilities = finite(joint.view(size, size, count).logsumexp(0) - total)
        mixture = Mixture(tuple(pairs.select(part) for part in triples.view(size, -1)), origins)
        weights = ((FLATTENING * log_probabilities).softmax(0).nan_to_num_(0.0) * accuracy.relevance).flatten()
        belief, merging = merged(mixture, weights, effort, accuracy.tolerance, settings, model.dtype)
        error, missed = ((posterior * part.view_as(joint)).sum(0) for part in (found.error, found.missed))
        increment = found._replace(
            log_likelihood=finite(total - predicted.logsumexp(0)),
            error=error.add_((log_probabilities.exp() * merging.view(size, count)).sum(0)).clamp_max_(1),
            missed=missed,
            invalid=(prior * found.invalid.view_as(joint)).sum(0).add_(low.view_as(joint).isnan().any(0)).clamp_max_(1),
            pit=None if found.pit is None else (prior[..., None] * found.pit.view(*joint.shape, -1)).sum(0),
        )
        return _Step(
            SwitchingFilter(self.theta, log_probabilities, self.t + 1, effort, belief), increment, pairs, origins
        )

    def advance(self, problem: Problem, datum: Datum, accuracy: Accuracy) -> tuple["SwitchingFilter", Increment]:
        return self._step(problem, datum, accuracy)[:2]

    def moments(self, problem: Problem) -> Moments:
        assert self.belief is not None
        model, weights = given(problem.model), self.log_probabilities.exp()[..., None]
        means, variances = self.belief.moments().nan_to_num_(0.0)
        values = model.joined(model.regimes.double().repeat_interleave(len(self.theta), 0), means[:, None])
        values = values.view(*weights.shape[:2], -1)
        mean = (weights * values).sum(0)
        spreads = (values - mean).square_()
        spreads[..., model.column] += variances.view(weights.shape[:2])
        return Moments(mean, (weights * spreads).sum(0), weights[..., 0].T @ problem.model.indicators(model.regimes))

    def sample(self, problem: Problem, rows: Tensor, uniforms: Uniforms) -> Tensor:
        assert self.belief is not None
        model, uniform = given(problem.model), uniforms.take(2).T
        regime = _choose(self.log_probabilities[:, rows], uniform[0])[0]
        return model.joined(
            model.regimes[regime], self.belief.sample(regime * len(self.theta) + rows, uniform[1])[:, None]
        )

    def log_prob(self, problem: Problem, x: Tensor) -> Tensor:
        """A probability in the discrete coordinates, and a density in the other."""
        assert self.belief is not None
        model, size = given(problem.model), len(self.log_probabilities)
        values = self.belief.log_density(x[:, model.column].double().repeat(size)[None]).view(size, -1)
        matches = (model.joined(x, torch.zeros_like(x[:, :1])) == model.regimes[:, None]).all(2)
        return finite(values + self.log_probabilities).masked_fill_(~matches, -torch.inf).amax(0)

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
        whole = Block(data, theta, repeats, uniforms, torch.arange(len(theta), device=theta.device))
        return in_blocks(whole, lambda block: self._paths(problem, block, tolerance / len(data)))

    def _paths(self, problem: Problem, block: Block, tolerance: float) -> Trajectories:
        model, rows, steps, owners = given(problem.model), block.rows, len(block.all_data), block.owners
        state, count, size = self.restart(problem, block.all_theta[rows]), len(rows), len(model.regimes)
        share = problem.settings.memory_mb * 2**20 // (size + 1)
        beliefs, pairs, origins = History(share, steps, count), History(size * share, steps, count), []
        accuracy = Accuracy(tolerance, torch.full_like(rows, 1 / count, dtype=torch.float64))
        beliefs.add(state._belief(problem, block.all_data[0].select(rows)))
        for datum in block.all_data:
            state, _, pair, origin = state._step(problem, datum.select(rows), accuracy)
            beliefs.add(state._belief(problem, datum))
            pairs.add(pair)
            origins.append(origin.float())

        uniform, everyone = block.uniforms(2), torch.arange(size, device=model.device)[:, None]
        new, log_proposal = _choose(state.log_probabilities[:, owners], uniform[0])
        x, log_density = beliefs[steps].select(new * count + owners).draw(uniform[1])
        states = block.theta.new_empty(steps + 1, len(owners), problem.model.state_dim)
        for t in range(steps, 0, -1):
            states[t], uniform, places = (
                model.joined(model.regimes[new], x[:, None]),
                block.uniforms(3),
                new * count + owners,
            )
            x = states[t, :, model.column].double()
            arrivals = pairs[t - 1].select((everyone * (size * count) + places).flatten())
            log_weights = arrivals.log_density(x.repeat(size)[None]).view(size, -1) + origins[t - 1][:, places]
            old, log_probability = _choose(log_weights, uniform[0])
            log_proposal += log_probability + log_density
            step_rows = Rows(model, model.paired(block.theta, old, new), block.data[t - 1], False)
            x, log_density = draw_before(
                beliefs[t - 1].select(old * count + owners), step_rows, x, uniform[1:], tolerance
            )
            new = old
        states[0] = model.joined(model.regimes[new], x[:, None])
        return Trajectories(states.transpose(0, 1), log_proposal + log_density)


def _first(model: Given, theta: Tensor) -> Tensor:
    """The rows (regime, row) of x_0."""
    regime = torch.arange(len(model.regimes), device=theta.device).repeat_interleave(len(theta))
    return model.paired(theta.repeat(len(model.regimes), 1), regime, regime)


def _constant(low: Tensor, high: Tensor) -> Tensor:
    if bool(((low.exp() - high.exp()).abs() > SAME).any()):
        raise Unsuited("the regimes' probabilities depend on the continuous coordinate")
    return low
