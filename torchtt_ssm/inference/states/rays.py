"""Walking away from a mode along rays, to find where a log-density rises again."""

from collections.abc import Callable

import torch
from torch import Tensor

RAY_POINTS = 12  # on each side
RISE = 0.5  # nats
APART = 5.0  # standard deviations, beyond which a mode is another one


def ray_lengths(shift: Tensor) -> Tensor:
    """In the prediction's sds, from a mode that lies `shift` of them from its mean: to beyond the mirror image."""
    return 4 + 2 * shift.abs()


def second_rise(height: Callable[[Tensor], Tensor], mode: Tensor, rays: Tensor) -> tuple[Tensor, Tensor]:
    """Whether `height` rises again (n,), either way along `rays` (n, R, d) from `mode` (n, d), and its best such point.

    `height` maps points (n, P, d) to (n, P).
    """
    steps = torch.linspace(0, 1, RAY_POINTS + 1, dtype=rays.dtype, device=rays.device)[1:, None]
    points = mode[:, None, None] + steps * torch.cat([rays, -rays], 1)[:, :, None]
    values = height(points.flatten(1, 2)).view(points.shape[:3])
    risen = (values > values.cummin(2).values + RISE).flatten(1)
    best = values.flatten(1).masked_fill(~risen, -torch.inf).argmax(1)
    return risen.any(1), points.flatten(1, 2).take_along_dim(best[:, None, None], 1)[:, 0]
