"""The parameters' posterior: the prior times the log-likelihood interpolated from the nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from ...models.bound import finite
from ...models.parameters import ParameterSpace
from ...transport.fitting import LogDensity, home_in, spread
from ...transport.preconditioners import Conditional, Linear
from ...transport.weights import ess, log_mean
from .bank import Bank
from .interpolation import Interpolator, Stencil, judging_weights
from .tuning import tune

LARGEST_PANEL = 16384
LEAST_PANEL_ESS = 400  # points


@dataclass(frozen=True)
class Reading:
    """The posterior at one step, and the signs that its nodes no longer serve."""

    log_evidence: float
    error: float  # of the interpolated log-likelihood, in nats
    outside: float  # the posterior mass beyond the nodes
    panel_ess: float
    state_error: float  # the posterior mean of the slices' summed squared errors
    moments: list[float]  # means of theta and x_t, then their standard deviations

    MAX_ERROR: ClassVar[float] = 1.2
    MAX_OUTSIDE: ClassVar[float] = 0.1

    @property
    def adrift(self) -> bool:
        """Whether the moments cannot be trusted."""
        return not (self.error <= self.MAX_ERROR and self.outside <= self.MAX_OUTSIDE)

    @property
    def lost(self) -> bool:
        """Whether they cannot even say where to put new nodes."""
        return not (self.error <= 1.5 and self.outside <= 0.3)


@dataclass(frozen=True, eq=False)
class Marginal:
    """An interpolator, and a panel of fixed points that turns its values into moments by one matrix product."""

    interpolator: Interpolator
    focus: Linear | Conditional  # the posterior when the panel was laid
    z: Tensor  # (M, d)
    theta: Tensor  # (M, D)
    log_base: Tensor  # (M,) prior over proposal, over M

    @classmethod
    def lay(
        cls, space: ParameterSpace, interpolator: Interpolator, focus: Linear | Conditional, count: int
    ) -> "Marginal":
        z, log_proposal = spread(focus, count, space.dim, interpolator.nodes, 1 + 0.5 / space.dim)
        theta, log_prior = space.log_density(z)
        log_base = log_prior - log_proposal - z.new_full((), count).log()
        return cls(interpolator, focus, z, theta.double().nan_to_num(0.0, 0.0, 0.0), log_base)

    @classmethod
    def fit(
        cls, space: ParameterSpace, interpolator: Interpolator, start: Linear | Conditional, bank: Bank
    ) -> "Marginal":
        """Tune the interpolator to the nodes' present values, and lay the panel where the posterior now is."""
        weights = judging_weights(bank.log_weights, space.dim)
        interpolator = tune(interpolator, bank.log_likelihood, bank.log_prior + bank.log_likelihood, weights)
        density = log_posterior(space, interpolator, bank)
        count = panel_size(space.dim)
        while True:  # separate humps, and ridges that the focus cannot follow, need more points
            marginal = cls.lay(space, interpolator, home_in(density, start, count, rounds=8), count)
            if count >= LARGEST_PANEL or float(ess(marginal.log_weights(bank))) * count >= LEAST_PANEL_ESS:
                return marginal
            count = min(4 * count, LARGEST_PANEL)

    @cached_property
    def _tables(self) -> tuple[Stencil, Tensor]:
        return self.interpolator.stencil(self.z), self.interpolator.outside(self.z).double()

    def log_weights(self, bank: Bank) -> Tensor:
        """Of the panel's points; their sum is the evidence."""
        return self.log_base + self.interpolator.evaluate(self._tables[0], bank.log_likelihood)

    def read(self, bank: Bank, state_mean: Tensor, state_variance: Tensor) -> Reading:
        """`state_mean` and `state_variance` (n, m) are those of x_t at the nodes."""
        (stencil, outside), log_weights = self._tables, self.log_weights(bank)
        weights, judging = log_weights.softmax(0), judging_weights(bank.log_weights, self.z.shape[1])
        mean = weights @ self.theta
        at_nodes = weights @ stencil.features @ self.interpolator.operator
        state = at_nodes @ state_mean
        spread_of_state = at_nodes @ (state_variance + (state_mean - state).square())
        log_evidence = log_weights.logsumexp(0)
        # If the nodes' own weights disagree, the interpolant has a false peak or the panel misses a true one.
        unsupported = ((log_evidence - log_mean(bank.log_weights)).abs() - 1).clamp_min(0)
        signs = [
            log_evidence,
            self.interpolator.error(bank.log_likelihood, judging) + unsupported,
            weights @ outside,
            1 / (len(weights) * weights @ weights),
            judging @ bank.errors,
        ]
        variances = torch.cat([weights @ (self.theta - mean).square(), spread_of_state.clamp_min(0)])
        values = torch.cat([torch.stack(signs), mean, state, variances.sqrt()]).tolist()
        return Reading(values[0], values[1], values[2], values[3], values[4], values[5:])


def panel_size(dim: int) -> int:
    return 1024 * min(2 ** max(dim - 2, 0), 8)


def log_posterior(space: ParameterSpace, interpolator: Interpolator, bank: Bank) -> LogDensity:
    """log p(z, y_1..y_t)."""

    def density(z: Tensor) -> Tensor:
        return finite(space.log_density(z)[1] + interpolator.log_likelihood(z, bank.log_likelihood))

    return density
