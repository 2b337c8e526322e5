"""Looking for a second mode of the state where draws from the prediction would not reach it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .frames import Frames, locate
from .target import Target

NODES = 3
RAY_POINTS = 12  # on each side
RISE = 0.5  # nats
APART = 5.0  # standard deviations


class OtherMode(NamedTuple):
    share: float  # of the target's mass
    extent: Tensor  # (K, 2m) points that span both modes


def other_mode(target: Target, found: Frames, predicted: Frames, relevance: Tensor) -> OtherMode | None:
    """Walk away from the mode in `found` along each coordinate of x_t, and climb from where the target rises again."""
    rows = relevance.topk(min(NODES, len(relevance))).indices
    found, predicted, dim = found.select(rows), predicted.select(rows), found.mean.shape[1] // 2
    covariance = predicted.root[:, :dim] @ predicted.root.mT
    scale = covariance.diagonal(dim1=1, dim2=2).sqrt()
    reach = 4 + 2 * ((found.mean - predicted.mean)[:, :dim] / scale).abs()
    rays = covariance * (reach / scale)[..., None]  # the other coordinates follow as they would in the prediction
    steps = torch.linspace(0, 1, RAY_POINTS + 1, dtype=rays.dtype, device=rays.device)[1:, None]
    points = found.mean[:, None, None] + steps * torch.cat([rays, -rays], 1)[:, :, None]
    values = target(points.flatten(1, 2), rows).view(points.shape[:3])
    risen = (values > values.cummin(2).values + RISE).flatten(1)
    if not bool(risen.any()):
        return None
    best = values.flatten(1).masked_fill(~risen, -torch.inf).argmax(1)
    start = points.flatten(1, 2).take_along_dim(best[:, None, None], 1)[:, 0]
    even = torch.full_like(relevance[rows], 1 / len(rows))
    other = locate(lambda x: target(x, rows), Frames(start, found.root), even, noisy=True)
    here, there = (target(frames.mean[:, None], rows) + frames.log_volume() for frames in (found, other))
    apart = found.whiten(other.mean[:, None]).norm(dim=-1) > APART
    share = ((there - here).sigmoid().nan_to_num(0.0) * apart).mean()
    ends = [frames.mean + side * frames.root.norm(dim=2) for frames in (found, other) for side in (-6, 6)]
    return OtherMode(float(share), torch.cat(ends))
