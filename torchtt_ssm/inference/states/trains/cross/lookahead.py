"""Tail drift in the states, and its repair.

Later data can put x_t far into the tail of its filtering density, where a slice is not accurate. A replay knows this
beforehand. It multiplies step t's target by exp(slope . x_t), which moves the slice to where the smoothed state lies,
and divides step t + 1's target by the same factor. The conditionals of x_{t-1} and the likelihood stay as they were.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .....tt.bases import Hermite
from .frames import Frames
from .slices import Slice, Tilt

WORTHWHILE = 1.5  # standard deviations
SURPRISE = 3.5  # and so many by which one observation may move the state before it
LONG = 1200  # steps, from which such a move comes by chance, and the limit grows


@dataclass(frozen=True, eq=False)
class Link:
    """Averaged over the rows: whitened x_{t-1} has the mean `offset + gain @ u`, given whitened x_t = u."""

    gain: Tensor  # (m, m)
    offset: Tensor  # (m,)
    shift: Tensor | None  # (m,) how far this step's slice was moved


def link(before: Slice | None, after: Slice, weights: Tensor, shift: Tensor | None) -> Link:
    dim = after.train.dim // 2
    if before is None or not all(isinstance(part.train.bases[0], Hermite) for part in (before, after)):
        return Link(weights.new_zeros(dim, dim), weights.new_zeros(dim), shift)
    mean = after.frames.mean[:, None, dim:]
    u = before.frames.whiten(torch.cat([mean, mean + after.frames.root[:, dim:, :dim].mT], 1))
    u = (weights @ u.flatten(1).nan_to_num(0.0).clamp(-100, 100)).view(-1, dim)
    return Link((u[1:] - u[0]).T, u[0], shift)


def outdated(latest: Link, t: int) -> Tensor:
    """One if step t has put x_{t-1} where its slice was not accurate, else zero."""
    return (latest.offset.abs().max() > SURPRISE + max(math.log(t / LONG), 0.0) / 2).double()


def shifts(links: Sequence[Link]) -> list[Tensor | None]:
    """For each step, how far to move its slice, or None where the smoothed state is near enough."""
    u, totals = torch.zeros_like(links[-1].offset), []
    for step in reversed(links):
        totals.append(u if step.shift is None else u + step.shift)
        u = torch.addmv(step.offset, step.gain, u)
    stacked = torch.stack(totals[::-1]).nan_to_num(0.0)
    far = (stacked.abs().amax(1) > WORTHWHILE).tolist()
    return [total.clone() if moved else None for total, moved in zip(stacked, far, strict=True)]


def tilt_for(predicted: Frames, shift: Tensor) -> Tilt:
    """The factor that moves each row's predicted x_t by `shift` of its standard deviations."""
    dim = len(shift)
    slope = torch.linalg.solve_triangular(predicted.root[:, :dim, :dim], shift[None], upper=False, left=False)
    return Tilt(slope, predicted.color(shift[None] / 2))


def moved(predicted: Frames, now: Tilt | None, before: Tilt | None) -> Frames:
    """Gaussian frames, times this step's factor, over the last step's."""
    zero = torch.zeros_like(predicted.mean[:, None]).chunk(2, -1)[0]
    slope = torch.cat([zero if now is None else now.slope, zero if before is None else -before.slope], -1)
    return Frames(predicted.color(slope @ predicted.root)[:, 0], predicted.root)
