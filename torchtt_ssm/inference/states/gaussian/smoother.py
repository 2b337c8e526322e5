"""Whole paths from a Kalman filter's record: a disturbance smoother in the latents of the square roots.

Going back, each of the filter's moves is undone by an orthogonal map, which gives the noise of every step. Going
forward, the model's own transition turns that noise into states. No covariance is stored or inverted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....models import noise
from ....models.bound import BoundModel
from ....models.datum import Datum
from ....transport.points import Uniforms
from . import roots, steps


class Anchor(NamedTuple):
    """A step whose root was made triangular. Its state follows from the latents, so rounding cannot pile up."""

    mean: Tensor
    root: Tensor
    directions: Tensor


class Move(NamedTuple):
    """What a step did to the latents, in order: the noise of `columns` joined them, then `anchor`, then `cells`."""

    columns: tuple[int, ...]
    scale: Tensor  # (m, n)
    anchor: Anchor | None
    cells: Sequence[roots.Cell]


def numbers_per_row(model: BoundModel, length: int, repeats: int) -> int:
    """The size of a row's record and of its working arrays."""
    dim, noisy = model.state_dim, max(model.kinds(1).count("noisy"), 1)
    latents = steps.most_latents(dim) + noisy
    anchor = dim * (dim + latents + repeats) * min(noisy / (latents - dim - noisy + 1), 1)
    each_step = model.observation_dim * (latents + 3) + anchor + dim + repeats * noisy
    return int(length * each_step) + 16 * dim * (dim + repeats)


def draw(
    model: BoundModel,
    data: Sequence[Datum],
    theta: Tensor,
    record: list[Move],
    latents: int,
    uniforms: Uniforms,
    out: Tensor,
) -> Tensor:
    """Fill `out` (T + 1, N, m), and return the log-density (N,) of its noise and the data's. It empties `record`."""
    count, dim = len(theta), model.state_dim
    repeats = out.shape[1] // count

    def normal(size: int) -> Tensor:
        return torch.special.ndtri(uniforms.take(size)).view(count, repeats, size).permute(2, 1, 0).contiguous()

    def by_path(values: Tensor) -> Tensor:
        return values.permute(2, 1, 0).flatten(0, 1)

    z = normal(latents)
    total, noises = z.new_zeros(repeats, count), {}
    while record:
        move = record.pop()
        for cell in reversed(move.cells):
            z, error = cell.undo(z)
            total += roots.log_noise(error, cell.scale)
        if move.anchor is not None:
            mean, root, directions = move.anchor
            x = mean[:, None].repeat(1, repeats, 1)
            for column, value in zip(root[:, :, None], z, strict=True):
                x.addcmul_(column, value)
            out[len(record)] = by_path(x)
            z = roots.widen(directions, z, normal(directions.shape[1]))
        z, w = z.split([len(z) - len(move.columns), len(move.columns)])
        total += roots.log_noise(w, move.scale[list(move.columns), None]).sum(0)
        if move.anchor is None:
            noises[len(record)] = list(move.columns), by_path(w).to(out.dtype, copy=True)
    owners = torch.arange(count, device=theta.device).repeat_interleave(repeats)
    p = model.parameters.view(theta[owners])
    for t in sorted(noises):
        law = model.flat.transition(out[t - 1], p, data[t - 1].select(owners).step) if t else model.flat.initial(p)
        columns, w = noises.pop(t)
        full = out.new_zeros(len(owners), dim)
        full[:, columns] = w
        out[t] = noise.push(law, full)
    return total.T.flatten()
