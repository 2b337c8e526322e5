"""Looking for a second mode of the state where draws from the prediction would not reach it."""

import torch
from torch import Tensor

from ...rays import APART, ray_lengths, second_rise
from .frames import Frames, locate
from .target import Target

NODES = 3


def other_mode(target: Target, found: Frames, predicted: Frames, relevance: Tensor) -> float:
    """The share of the mass in another mode than that of `found`.

    Walk away along each coordinate of x_t, and climb from where the target rises again.
    """
    rows = relevance.topk(min(NODES, len(relevance))).indices
    found, predicted, dim = found.select(rows), predicted.select(rows), found.mean.shape[1] // 2
    covariance = predicted.root[:, :dim] @ predicted.root.mT
    scale = covariance.diagonal(dim1=1, dim2=2).sqrt()
    reach = ray_lengths((found.mean - predicted.mean)[:, :dim] / scale)
    rays = covariance * (reach / scale)[..., None]  # the other coordinates follow as they would in the prediction
    risen, start = second_rise(lambda x: target(x, rows), found.mean, rays)
    if not bool(risen.any()):
        return 0.0
    even = torch.full_like(relevance[rows], 1 / len(rows))
    other = locate(lambda x: target(x, rows), Frames(start, found.root), even, noisy=True)
    here, there = (target(frames.mean[:, None], rows) + frames.log_volume() for frames in (found, other))
    apart = found.whiten(other.mean[:, None]).norm(dim=-1) > APART
    return float(((there - here).sigmoid().nan_to_num(0.0) * apart).mean())
