"""The mean and the covariance of dx = f(x) dt + G(x) dW after some substeps, for a batch of starting points.

They follow the Gaussian moment equations, which linearise f about the mean m, with J = df/dx and D = G G':

    m' = f(m),    P' = J P + P J' + D.

A substep of length h from x takes J and D at its middle, and solves the linear equation u' = f(x) + J u for any h, by
scaling and squaring. The rest of the drift, g(u) = f(x + u) - f(x) - J u, is integrated by the classical Runge-Kutta
rule with exp(J t) as an integrating factor, which is Lawson's method. The mean is of fourth order in h, and the
covariance of second order. For a linear f and a constant G, neither a long gap nor a stiff drift costs any accuracy.

The covariance is a sum of terms A D A', so it is always positive semidefinite.

States are (N, m). Matrices are (m, m, N) and vectors (m, N), as tiny matrices multiply fastest with the rows last.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .internals import with_hidden_axes

Field = Callable[[Tensor], Tensor]

MAX_SUBSTEPS = 10_000
SERIES_REACH = 0.25  # time constants, over which Taylor's series is good to 1e-6 and Simpson's rule to 3e-5
MOST_SQUARINGS = 40


def check_substeps(count: int, name: str = "substeps", least: int = 1) -> None:
    if not (hasattr(count, "__index__") and least <= count <= MAX_SUBSTEPS):
        raise ValueError(f"{name} must be a whole number from {least} to the limit of {MAX_SUBSTEPS:,}, got {count!r}")


class Solution(NamedTuple):
    """Where N rows are after some substeps. The last two fields are measured on request, and have no gradient.

    Attributes:
        mean: (N, m).
        covariance: (m, m, N), or None without noise.
        overshoot: (N, m) the sum over the substeps of h (|k2 - k3| - (|k1| + |k2|) / 8), for the slopes k of the
            rule's stages. It is positive where the substeps are longer than about one time constant of the drift.
        curvature: (N, m) how far the terms that the linearisation drops would have moved a point that lies one sd from
            the mean in each coordinate.
    """

    mean: Tensor
    covariance: Tensor | None
    overshoot: Tensor
    curvature: Tensor


def runge_kutta(drift: Field, x: Tensor, lengths: Iterable[Tensor | float], measure: bool = False) -> Solution:
    """The flow without noise, by the classical rule of fourth order, over substeps of these `lengths`."""
    overshoot = zero = torch.zeros_like(x)
    for h in lengths:
        first = drift(x)
        second = drift(_ahead(x, first, h, 2))
        third = drift(_ahead(x, second, h, 2))
        fourth = drift(_ahead(x, third, h, 1))
        x = _ahead(_ahead(x, first + fourth, h, 6), second + third, h, 3)
        if measure:
            overshoot = _ahead(overshoot, _swing(first, second, third), h, 1)
    return Solution(x, None, overshoot, zero)


def moments(drift: Field, noise: Field, x: Tensor, lengths: Iterable[Tensor], measure: bool = False) -> Solution:
    """Follow the moment equations from point masses.

    Args:
        drift: From states (N, m) to f (N, m), each row by itself.
        noise: From states to D (m, m, N).
        x: The starting points.
        lengths: Of the substeps, each (N, 1).
        measure: Whether to find the overshoot and the curvature, at one more call of the drift for each substep.
    """
    covariance = x.new_zeros(x.shape[1], *x.mT.shape)
    overshoot = curvature = torch.zeros_like(x.mT)
    for length in lengths:
        h, slope = length.mT, drift(x)
        middle = _ahead(x, slope, length, 2)
        there, jacobian = _linearised(drift, middle)
        linear = _LinearStep.of(jacobian, slope.mT, noise(middle), h)
        x, second, third = _lawson(drift, x, slope, jacobian, linear, h)
        before, covariance = covariance, _carried(linear.whole, covariance) + linear.noise
        if measure:
            with torch.no_grad():
                outside = middle + standard_deviations((before + covariance) / 2)
                rest = (drift(outside) - there).mT - _product(jacobian, (outside - middle).mT)
                curvature = _product(linear.half, _product(linear.half, curvature).addcmul(rest, h))
                overshoot = overshoot.addcmul(_swing(slope.mT, second, third), h)
    return Solution(x, covariance, overshoot.mT, curvature.mT)


def _ahead(x: Tensor, rate: Tensor, h: Tensor | float, parts: int) -> Tensor:
    return x.addcmul(rate, h, value=1 / parts) if isinstance(h, Tensor) else x.add(rate, alpha=h / parts)


def _swing(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    return (second - third).abs().sub(first.abs() + second.abs(), alpha=1 / 8).detach()


def standard_deviations(covariance: Tensor) -> Tensor:
    """(N, m)."""
    return covariance.diagonal().clamp_min(0).sqrt()


def _linearised(drift: Field, x: Tensor) -> tuple[Tensor, Tensor]:
    """f and J, by one backward pass for each coordinate. They have gradients if the caller records any."""
    recording = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        slope, backward = torch.func.vjp(drift, x)[:2]
        return slope, torch.stack([backward(unit.expand_as(slope))[0].mT for unit in _identity(x.mT)[..., 0]])


class _LinearStep(NamedTuple):
    """The solution of du = (f + J u) dt + G dW from u = 0, over a substep h."""

    half: Tensor  # exp(J h / 2)
    whole: Tensor  # exp(J h)
    shift: Tensor  # the mean of u at h / 2
    noise: Tensor  # the covariance of u at h

    @classmethod
    def of(cls, jacobian: Tensor, slope: Tensor, noise: Tensor, h: Tensor) -> "_LinearStep":
        """Each row's substep is halved until it is within `SERIES_REACH`, solved, and doubled as often."""
        halvings = (h.detach() * _fastest_rate(jacobian.detach()) / SERIES_REACH).log2().ceil()
        halvings = halvings.nan_to_num(0.0, 0.0, 0.0).clamp(0, MOST_SQUARINGS)
        step = cls._short(jacobian, slope, noise, h / halvings.exp2())
        for done in range(int(with_hidden_axes(halvings).max()) if halvings.numel() else 0):
            step = cls(*(new.where(halvings > done, old) for new, old in zip(step._doubled(), step, strict=True)))
        return step

    @classmethod
    def _short(cls, jacobian: Tensor, slope: Tensor, noise: Tensor, h: Tensor) -> "_LinearStep":
        """By Taylor's series for the exponential, and Simpson's rule for the covariance."""
        identity, exponent, share = _identity(jacobian), jacobian * (h / 2), noise * (h / 6)
        series = identity.add(exponent, alpha=1 / 4)  # it becomes (exp(exponent) - 1) / exponent
        for order in (3, 2):
            series = identity.add(_product(exponent, series), alpha=1 / order)
        half = identity + _product(exponent, series)
        covariance = _carried(half, _carried(half, share).add(share, alpha=4)) + share
        return cls(half, _product(half, half), _product(series, slope) * (h / 2), covariance)

    @property
    def whole_shift(self) -> Tensor:
        """The mean of u at h."""
        return _product(self.half, self.shift) + self.shift

    def _doubled(self) -> "_LinearStep":
        noise = _carried(self.whole, self.noise) + self.noise
        return _LinearStep(self.whole, _product(self.whole, self.whole), self.whole_shift, noise)


def _lawson(
    drift: Field, x: Tensor, slope: Tensor, jacobian: Tensor, linear: _LinearStep, h: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean after one substep, and g at the rule's second and third stages. At its first, g(0) is zero."""

    def rest(u: Tensor) -> Tensor:
        return (drift(x + u.mT) - slope).mT - _product(jacobian, u)

    second, end = rest(linear.shift), linear.whole_shift
    third = rest(_ahead(linear.shift, second, h, 2))
    fourth = rest(_ahead(end, _product(linear.half, third), h, 1))
    return x + _ahead(_ahead(end, fourth, h, 6), _product(linear.half, second + third), h, 3).mT, second, third


def _fastest_rate(jacobian: Tensor) -> Tensor:
    """About the spectral radius (N,), from the traces of powers of |J|, which do not depend on the states' units."""
    sizes = jacobian.abs()
    square = _product(sizes, sizes)
    third, fourth = ((square * other.transpose(0, 1)).sum((0, 1)) for other in (sizes, square))
    return third.pow(1 / 3).maximum(fourth.sqrt().sqrt())


def _carried(matrix: Tensor, covariance: Tensor) -> Tensor:
    return _product(_product(matrix, covariance), matrix.transpose(0, 1))


def _product(matrix: Tensor, other: Tensor) -> Tensor:
    """With a matrix or a vector."""
    columns, rows = (matrix if other.dim() == 2 else matrix[:, :, None]).unbind(1), other.unbind(0)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total = total.addcmul(column, row)
    return total


def _identity(like: Tensor) -> Tensor:
    """(m, m, 1)."""
    return torch.eye(len(like), dtype=like.dtype, device=like.device)[..., None]
