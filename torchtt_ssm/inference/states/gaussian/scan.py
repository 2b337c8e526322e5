"""Recurrences over time in a logarithmic number of calls, by cyclic reduction (Hockney, 1965).

Two neighbouring steps of x_k = m_k(x_{k-1}) are composed into one. The recurrence of half the length gives every
second value, and one more application of the maps gives the others. The work is about three times that of a loop.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Maps = Sequence[Tensor]  # the coefficients of L maps, each with L along its first axis


def affine(gain: Tensor, offset: Tensor, start: Tensor) -> Tensor:
    """x_0..x_L, where x_0 is `start` and x_k = gain[k - 1] x_{k-1} + offset[k - 1]."""

    def compose(first: Maps, second: Maps) -> Maps:
        return second[0] * first[0], torch.addcmul(second[1], second[0], first[1])

    return _solve((gain, offset), start, compose, lambda maps, x: torch.addcmul(maps[1], maps[0], x))


def fractional(a: Tensor, b: Tensor, c: Tensor, start: Tensor) -> Tensor:
    """x_0..x_L, where x_k = (a x_{k-1} + b) / (c x_{k-1} + 1), as in a Riccati equation.

    Nothing may be negative, so no sum cancels.
    """

    def compose(first: Maps, second: Maps) -> Maps:
        (a1, b1, c1), (a2, b2, c2) = first, second
        scale = 1 / (c2 * b1 + 1)
        return (
            torch.addcmul(a2 * a1, b2, c1) * scale,
            torch.addcmul(b2, a2, b1) * scale,
            torch.addcmul(c1, c2, a1) * scale,
        )

    return _solve((a, b, c), start, compose, lambda maps, x: torch.addcmul(maps[1], maps[0], x) / (maps[2] * x + 1))


def _solve(
    maps: Maps, start: Tensor, compose: Callable[[Maps, Maps], Maps], apply: Callable[[Maps, Tensor], Tensor]
) -> Tensor:
    length = len(maps[0])
    if length == 1:
        return torch.cat([start[None], apply(maps, start)])
    pairs = compose([part[: length - 1 : 2] for part in maps], [part[1::2] for part in maps])
    values = start.new_empty(length + 1, *start.shape)
    values[::2] = _solve(pairs, start, compose, apply)
    values[1::2] = apply([part[::2] for part in maps], values[:length:2])
    return values
