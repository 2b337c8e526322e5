"""The parameters' squared train, fitted to the nodes behind a mixture. It calls neither the model nor a filter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...transport.density import Density
from ...transport.mixture import Mixture
from ...transport.squared import SquaredTrain
from ...tt.bases import Hermite
from ...tt.regression import regress
from .flow import Flow, fit_flow
from .nodes import Nodes
from .proposal import tempered, with_tails

DESCENT_STEPS = 120
MOST_TERMS = 640  # their regression takes a tenth of a second
RANK = 16
MOST_DEFENSIVE = 0.3
GUARD = 2e-4, 0.2  # the least and the most mass on a wider law, which bounds the weights where the fit falls short


class ParameterDensity(NamedTuple):
    """A train behind a flow. The train's coordinates are in the flow's order, so it serves only whole points z."""

    flow: Flow
    squared: SquaredTrain

    def log_prob(self, z: Tensor) -> Tensor:
        """The log-density (N,) at points (N, d)."""
        return Density(self.flow.preconditioner, self.squared).log_prob(self.flow.ordered(z))

    def inverse(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """The points (N, d) of these uniforms, and terms (N, d) whose sum is the sampler's log-density."""
        z, log_density = Density(self.flow.preconditioner, self.squared).inverse(uniform)
        return self.flow.restored(z), log_density


class Fitted(NamedTuple):
    density: ParameterDensity
    error: float  # the squared L2 distance of its square root from the posterior's, by cross-validation


def fit_posterior(nodes: Nodes, allowance: float) -> Fitted:
    """`allowance` is the variance of the log weights that whole paths may have."""
    count, dim = nodes.z.shape
    sample = tempered(nodes, ease=0.5)[0]
    flow, divergence = fit_flow(sample, allowance / 8, DESCENT_STEPS)
    flow = with_tails(flow, sample, 0 * sample.weights, GUARD[0])
    guard, mixture, step = min(max(2 * divergence, GUARD[0]), GUARD[1]), flow.mixture, dim**-0.5
    wider = (0.75 * guard, mixture.widened(1 + 1.5 * step)), (0.25 * guard, mixture.collapsed().widened(1 + 3 * step))
    flow = Flow(Mixture.join((1 - guard, mixture), *wider), flow.map)
    # The square root of the posterior over that law, in the least squares that make the Hellinger distance.
    scales, values = _root(flow.log_prob(nodes.z) - nodes.log_proposal), _root(sample.log_weights)
    basis = Hermite(12 if dim <= 2 else 8 if dim <= 4 else 6)
    u = flow.preconditioner.whiten(flow.ordered(nodes.z))[0]
    train, error = regress(basis, u, scales, values, min(count // 2, MOST_TERMS), RANK)
    # The defensive term bounds the weights near a root of the train, and costs only its square.
    defensive = min(max(2 * math.sqrt(error), GUARD[0]), MOST_DEFENSIVE)
    return Fitted(ParameterDensity(flow, SquaredTrain.normalize(train, defensive)), error)


def _root(log_weights: Tensor) -> Tensor:
    return torch.exp(log_weights.log_softmax(0) / 2)
