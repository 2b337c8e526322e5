"""From a slice at the nodes to the slice at other values of the parameters."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .frames import Frames
from .slices import Slice


@dataclass(frozen=True, eq=False)
class Blender:
    """Interpolates frames and loadings from n nodes to N points."""

    weights: Tensor  # (N, n), with rows that sum to one
    residuals: Tensor  # (n, n): from values at the nodes to the error at each when it is left out
    relevance: Tensor  # (n,) the nodes' posterior weights

    def __call__(self, at_nodes: Slice) -> Slice:
        frames, dim = at_nodes.frames, at_nodes.frames.mean.shape[1]
        scale = frames.root.diagonal(dim1=1, dim2=2)
        origin, offsets, relative = self._offsets(frames)
        table = torch.cat([offsets, scale.log(), (frames.root / scale[:, None]).flatten(1), at_nodes.loadings], 1)
        table = table.nan_to_num(0.0, 0.0, 0.0)
        # Centring keeps the rounding error in proportion to the variation between nodes.
        centre = table.median(0, keepdim=True).values
        blended = torch.addmm(centre.T, (table - centre).T, self.weights.T)  # the points' axis last, for speed
        offsets, log_scale, slopes, loadings = blended.split([dim, dim, dim * dim, at_nodes.loadings.shape[1]])
        scale = log_scale.exp()
        mean = torch.addcmul(origin[:, None], offsets, torch.where(relative[:, None], _units(scale, 0), 1.0))
        frames = Frames(mean.T, (slopes.view(dim, dim, -1) * scale).permute(2, 0, 1))
        return Slice(frames, (loadings / loadings.square().sum(0).sqrt().clamp_min(1e-12)).T, at_nodes.train)

    def _offsets(self, frames: Frames) -> tuple[Tensor, Tensor, Tensor]:
        """An origin (D,), the means' offsets from it (n, D), and which coordinates have them in units of their scale.

        In the neck of a funnel, an error that is harmless elsewhere is many standard deviations. There the means
        close in on one point as the scale shrinks, and offsets from it in units of the scale stay smooth.
        """
        units = _units(frames.root.diagonal(dim1=1, dim2=2), 1)
        log_units = units.log().nan_to_num(0.0, 0.0, 0.0)
        precision = (self.relevance.log()[:, None] / 4 - 2 * log_units).softmax(0)
        origin = (precision * frames.mean).nansum(0)
        plain = (frames.mean - origin).nan_to_num(0.0, 0.0, 0.0)
        scaled = (plain / units).nan_to_num(0.0, 0.0, 0.0)
        of_plain, of_scaled, of_units = (self.residuals @ torch.cat([plain, scaled, log_units], 1)).chunk(3, 1)
        errors = frames.whiten(frames.mean[:, None] + torch.stack([of_plain, of_scaled * units + plain * of_units], 1))
        losses = self.relevance @ errors.square().nan_to_num(1.0).clamp_max(1).flatten(1)
        plain_loss, scaled_loss = losses.view(2, 2, -1).sum(1)
        relative = (scaled_loss < plain_loss).repeat(2)
        return origin, torch.where(relative, scaled, plain), relative


def _units(scale: Tensor, axis: int) -> Tensor:
    """x_t and x_{t-1} are treated alike, so that their errors cancel in the conditional of one given the other."""
    return torch.cat([scale.chunk(2, axis)[0]] * 2, axis)
