"""Where the nodes go, and how many there are."""

import torch
from torch import Tensor

from ...models.parameters import ParameterSpace
from ...transport.fitting import home_in, spread
from ...transport.preconditioners import Conditional, Linear
from ...transport.weights import temper
from ...tt.domains import Gaussian
from .bank import Bank
from .marginal import panel_size

GROWTH = 1.6


def node_limits(dim: int) -> tuple[int, int]:
    """The first and the largest number of nodes."""
    first = {1: 20, 2: 48, 3: 128, 4: 192}.get(dim, min(max(64 * dim, 2 * (dim + 1) * (dim + 2)), 1024))
    return first, min(4 * first, 1536)


def width(dim: int) -> float:
    """How much wider than the posterior the nodes are spread, which is the room it has to move."""
    return 1 + 1.5 / max(dim, 2)


def prior_focus(space: ParameterSpace) -> Linear | Conditional:
    z = space.unconstrain(space.sample(2048)).nan_to_num(0.0, 40.0, -40.0).sort(0).values
    start = Linear.diagonal(z[1024], ((z[1723] - z[325]) / 2).clamp_min(1e-12))
    return home_in(lambda z: space.log_density(z)[1], start, panel_size(space.dim))


def place(space: ParameterSpace, focus: Linear | Conditional, count: int, like: Tensor) -> tuple[Tensor, Bank, Tensor]:
    """Nodes z around `focus`, an empty bank at them, and their weights if the posterior is about `focus`."""
    z, log_design = spread(focus, count, space.dim, like.double(), width(space.dim))
    theta, log_prior = space.log_density(z)
    u, log_slope = focus.whiten(z)
    log_weights = (Gaussian().log_weight(u) + log_slope).sum(1) - log_design
    zeros = torch.zeros_like(log_prior)
    relevance = (0.7 * log_weights).masked_fill(log_prior.isneginf(), -torch.inf).softmax(0)
    return z, Bank(theta, log_prior, log_design, zeros, zeros, zeros), relevance


def step_towards(z: Tensor, bank: Bank) -> Linear:
    """A focus part of the way to a posterior that the nodes are too coarse, or too far off, to interpolate."""
    count, dim = z.shape
    weights = (temper(bank.log_weights, max(0.1, (2 * dim + 2) / count)) * bank.log_weights).softmax(0)
    fitted = Linear.fit(z, 0.995 * weights + 0.005 / count)
    return Linear(fitted.mean, fitted.root * 1.3 / width(dim))
