"""Where the nodes go, and how many there are."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...models.parameters import ParameterSpace
from ...transport.fitting import home_in, spread
from ...transport.points import normal_points
from ...transport.preconditioners import Conditional, Linear
from ...transport.weights import temper
from .bank import Bank
from .interpolation import radius
from .marginal import panel_size

GROWTH = 1.6
GOLDEN = (1 + math.sqrt(5)) / 2


def node_limits(dim: int) -> tuple[int, int]:
    """The first and the largest number of nodes."""
    first = {1: 20, 2: 48, 3: 128, 4: 192}.get(dim, min(max(64 * dim, 2 * (dim + 1) * (dim + 2)), 1024))
    return first, min(max(4 * first, 64 + 128 * dim), 1536)


def prior_focus(space: ParameterSpace) -> Linear | Conditional:
    z = space.unconstrain(space.sample(2048)).nan_to_num(0.0, 40.0, -40.0).sort(0).values
    start = Linear.diagonal(z[4:-4].mean(0), z[4:-4].std(0).clamp_min(1e-12))
    return home_in(lambda z: space.log_density(z)[1], start, panel_size(space.dim))


def _directions(index: Tensor, dim: int) -> Tensor:
    """Unit vectors (count, dim), of which any run of neighbours is spread evenly."""
    if dim == 1:
        return 1 - 2 * (index % 2)[:, None]
    if dim == 2:  # a sunflower
        angle = 2 * math.pi * index / GOLDEN
        return torch.stack([angle.cos(), angle.sin()], 1)
    points = normal_points(len(index), dim, index.dtype, index.device)
    return torch.nn.functional.normalize(points[points.norm(dim=1).argsort()], dim=1)


def place(space: ParameterSpace, focus: Linear | Conditional, count: int, like: Tensor) -> tuple[Tensor, Bank, Tensor]:
    """Nodes z around `focus`, an empty bank at them, and their weights if the posterior is about `focus`.

    They fill a ball, more densely towards its centre: the rim gives the posterior room to move, the centre to shrink.
    """
    dim = space.dim
    index = torch.arange(count, dtype=torch.float64, device=like.device)
    power = min(1.2 * dim**-0.4, 1.0)
    radii = radius(dim) * ((index + 0.5) / count) ** power
    z, log_slope = focus.color(_directions(index, dim) * radii[:, None])
    log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    log_ball = (1 / power - dim) * radii.log() - math.log(power * radius(dim) ** (1 / power)) - log_sphere
    theta, log_prior = space.log_density(z)
    relevance = (0.7 * (-0.5 * radii.square() - log_ball)).masked_fill(log_prior.isneginf(), -torch.inf).softmax(0)
    return z, Bank.empty(theta, log_prior, log_ball + log_slope.sum(1)), relevance


def scatter(space: ParameterSpace, foci: list[Linear | Conditional], count: int, like: Tensor) -> tuple[Tensor, Bank]:
    """Nodes z that follow the foci themselves, and an empty bank at them."""
    parts = [spread(focus, count // len(foci), space.dim, like.double(), 1.0) for focus in foci]
    z, log_design = (torch.cat(part) for part in zip(*parts, strict=True))
    return z, Bank.empty(*space.log_density(z), log_design)


def _whitened(z: Tensor) -> Tensor:
    """The nodes in coordinates where distances between them do not depend on the parameters' scales."""
    return Linear.fit(z, z.new_full((len(z),), 1 / len(z))).whiten(z)[0]


def summits(z: Tensor, log_density: Tensor) -> Tensor:
    """Which of the points are higher than all their neighbours."""
    points = _whitened(z)
    neighbours = torch.cdist(points, points).topk(min(6 * z.shape[1], len(z)), largest=False).indices
    return log_density >= log_density[neighbours].amax(1)


def keep_one_mode(z: Tensor, bank: Bank, best: Tensor) -> Bank:
    """The bank with weight on the neighbours of node `best` alone."""
    points = _whitened(z)
    distance = (points - points[best]).norm(dim=1)
    far = distance > distance.kthvalue(max(len(z) // 8, min(4 * z.shape[1] + 4, len(z)))).values
    return replace(bank, log_prior=bank.log_prior.masked_fill(far, -math.inf))


def step_towards(z: Tensor, bank: Bank) -> Linear:
    """A focus part of the way to a posterior that the nodes are too coarse, or too far off, to interpolate."""
    count, dim = z.shape
    weights = (temper(bank.log_weights, max(0.1, (2 * dim + 2) / count)) * bank.log_weights).softmax(0)
    floor = bank.log_prior.isfinite().double()  # keeps the covariance regular
    fitted = Linear.fit(z, 0.995 * weights + 0.005 * floor / floor.sum())
    return Linear(fitted.mean, 0.8 * fitted.root)
