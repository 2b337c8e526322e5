"""Looking for a second mode of the signals, which a quadrature around the first would not notice."""

import torch
from torch import Tensor

from ....models.bound import finite
from ..train.modes import APART, RAY_POINTS, RISE
from .algebra import Gaussian, identity, total
from .observation import laplace
from .signals import NEGLIGIBLE, Signals


def other_share(signals: Signals, found: Gaussian, relevance: Tensor) -> Tensor:
    """The share (n,) of the target's mass in a mode that lies apart from `found`.

    It walks away along each coordinate, with the others following as in the prediction, and climbs from where the
    target rises again.
    """

    def height(u: Tensor) -> Tensor:
        return finite(signals.log_likelihood(u) - total(u.square()) / 2)

    axes = signals.reach.root if signals.basis is None else identity(found.mean).expand_as(found.root)
    axes = torch.nn.functional.normalize(axes, dim=2)
    rays = axes * (4 + 2 * (axes @ found.mean[..., None]).abs())
    steps = torch.linspace(0, 1, RAY_POINTS + 1, dtype=rays.dtype, device=rays.device)[1:, None]
    points = found.mean[:, None, None] + steps * torch.cat([rays, -rays], 1)[:, :, None]
    values = height(points.flatten(1, 2)).view(points.shape[:3])
    risen = (values > values.cummin(2).values + RISE).flatten(1)
    relevance = relevance * risen.any(1)
    if bool(relevance.sum() < NEGLIGIBLE):
        return torch.zeros_like(relevance)
    best = values.flatten(1).masked_fill(~risen, -torch.inf).argmax(1)
    other = laplace(signals, relevance, points.flatten(1, 2).take_along_dim(best[:, None, None], 1)[:, 0])
    here, there = (height(law.mean[:, None])[:, 0] + torch.linalg.slogdet(law.root)[1] for law in (found, other))
    apart = torch.linalg.solve_ex(found.root, other.mean - found.mean)[0].norm(dim=1) > APART
    return (there - here).sigmoid().nan_to_num(0.0) * (apart & risen.any(1))
