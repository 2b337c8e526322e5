"""Unconstrained coordinates, derived from the support of a law."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    GeneralizedPareto,
    Independent,
    MixtureSameFamily,
    TransformedDistribution,
    Uniform,
    VonMises,
    constraints,
    transforms,
)

from ..contract import ModelError

Bound = Tensor | float | None


@dataclass(frozen=True, eq=False)
class Box:
    """Element by element: the identity on the line, exp on a half-line, the normal CDF on an interval."""

    low: Bound = None
    high: Bound = None

    @property
    def free(self) -> bool:
        return self.low is None and self.high is None

    def constrain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Natural values (N, k), and log |d natural / dz| (N,)."""
        if self.free:
            return z, z.new_zeros(len(z))
        value, log_slopes = self.stretch(z)
        return value, log_slopes.sum(1)

    def stretch(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Natural values, and the log slope of each."""
        if self.low is None:
            return (z, torch.zeros_like(z)) if self.high is None else (self.high - (-z).exp(), -z)
        if self.high is None:
            return self.low + z.exp(), z
        margin, width = 4 * torch.finfo(z.dtype).eps, self.high - self.low
        log_width = width.log() if isinstance(width, Tensor) else math.log(width)
        unit = (0.5 * torch.erfc(z * -math.sqrt(0.5))).clamp(margin, 1 - margin)
        return self.low + width * unit, -0.5 * z.square() - 0.5 * math.log(2 * math.pi) + log_width

    def unconstrain(self, value: Tensor) -> Tensor:
        """NaN outside the support."""
        if self.low is None:
            return value if self.high is None else -(self.high - value).log()
        if self.high is None:
            return (value - self.low).log()
        return torch.special.ndtri((value - self.low) / (self.high - self.low))


class Simplex:
    """Stick breaking: k shares from k - 1 coordinates."""

    def constrain(self, z: Tensor) -> tuple[Tensor, Tensor]:
        transform = transforms.StickBreakingTransform()
        value = transform(z)
        return value, transform.log_abs_det_jacobian(z, value)

    def unconstrain(self, value: Tensor) -> Tensor:
        return transforms.StickBreakingTransform().inv(value)


def _stated(law: Any) -> Any:
    try:
        return law.support
    except (AttributeError, NotImplementedError):
        return None


def states_support(law: Any) -> bool:
    return _stated(law) is not None


def declared(law: Any) -> constraints.Constraint:
    """A law's support for one element, or the real line if it states none."""
    support = _stated(law)
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support or constraints.real


def bounds(support: Any) -> tuple[Bound, Bound]:
    """The two ends that a constraint states."""
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def is_discrete(law: Any) -> bool:
    """Whether the law states a support of separate values, or is a transform of one that does."""
    while isinstance(law, TransformedDistribution):
        law = law.base_dist
    return bool(declared(law).is_discrete)


def coordinates(law: Any, owner: str, like: Tensor) -> Box | Simplex:
    """The map from unconstrained coordinates onto the support of `law`."""
    if isinstance(law, Independent):
        return coordinates(law.base_dist, owner, like)
    if isinstance(law, MixtureSameFamily):  # bounds that differ between components are left to the density
        chart = coordinates(law.component_distribution, owner, like)
        ends = (chart.low, chart.high) if isinstance(chart, Box) else ()
        return Box(*(None if isinstance(end, Tensor) else end for end in ends)) if ends else chart
    if isinstance(law, VonMises):
        return Box(-math.pi, math.pi)
    support = declared(law)
    if support is constraints.simplex:
        return Simplex()
    low, high = bounds(support)
    if support.is_discrete or (low is None and high is None and support is not constraints.real):
        raise ModelError(f"{owner} must be continuous on a line, half-line, interval or simplex, not {support}")
    if isinstance(law, GeneralizedPareto) and len(law.batch_shape) > 1:
        high = None  # each row's shape decides whether it has that end, and the coordinates must not depend on the rows
    elif low is not None and high is not None and not isinstance(law, Uniform):
        low, high = _finite(low), _finite(high)
    if isinstance(law, TransformedDistribution) and high is None:
        return _image(law, owner, like) or Box(low, high)
    return Box(low, high)


def _finite(end: Tensor | float) -> Bound:
    """An end that is infinite counts as none. If that holds for only some cells, the others are left to the density."""
    return None if (bool(end.isinf().any()) if isinstance(end, Tensor) else math.isinf(end)) else end


def _image(law: TransformedDistribution, owner: str, like: Tensor) -> Box | None:
    """The support of a law under monotone maps, of which torch reports only the last one's range."""
    base = coordinates(law.base_dist, owner, like)
    monotone = transforms.AffineTransform | transforms.ExpTransform | transforms.SigmoidTransform
    if not isinstance(base, Box) or not all(
        isinstance(t, monotone | transforms.PowerTransform) for t in law.transforms
    ):
        return None
    if base.free and not (law.transforms and isinstance(law.transforms[-1], transforms.AffineTransform)):
        return None
    ends = [
        like.new_zeros(()) + (side if end is None else end)
        for end, side in ((base.low, -math.inf), (base.high, math.inf))
    ]
    for transform in law.transforms:
        ends = [transform(end) for end in ends]
    low, high = torch.minimum(*ends), torch.maximum(*ends)
    finite = torch.stack([low.isfinite().all(), high.isfinite().all()]).tolist()
    return Box(low if finite[0] else None, high if finite[1] else None)
