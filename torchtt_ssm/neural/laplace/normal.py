"""The normal law of the unknowns: the Laplace approximation at the mode, with two corrections for the parameters.

The mean moves by H^-1 times the slope of the weights' log volume, which `curvature.volume_slope` explains.

The covariance is widened. At the mode, the prior has set to zero every unit that the data do not need. Such a unit has
no gradient, so the curvature there overlooks that it could mimic a parameter. In the bulk of the posterior all units
are in use. So the parameters' covariance is also taken at a `typical_fit`, and in each direction the larger one holds.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...inference.states.gaussian.algebra import lower_inverse
from ...models.calling.parameters import ParameterSpace
from .curvature import volume_slope
from .objective import Objective
from .search import Mode

DRAWN_PAIRS = 256  # of opposite draws of the unknowns, which all forecasts share


class Laplace(NamedTuple):
    """The law of the D unconstrained coordinates of the parameters and of the P weights.

    Attributes:
        mode: (D + P,), about which the model is linearised.
        shift: (D + P,), the mean less the mode.
        spread: (J, D + P), draws from N(0, H^-1).
        covariance: (D, D), of the parameters, after the widening.
    """

    weight_sd: float
    mode: Tensor
    shift: Tensor
    spread: Tensor
    covariance: Tensor

    @property
    def mean(self) -> Tensor:
        """(D,), of the parameters."""
        return (self.mode + self.shift)[: len(self.covariance)]


def paired(shift: Tensor, spread: Tensor) -> Tensor:
    """The 2 J draws of the unknowns less the mode, or of a linear function of that."""
    return shift + torch.cat([spread, -spread])


def normal_law(objective: Objective, mode: Mode, typical: Mode) -> Laplace:
    curvature, dim = mode.curvature, objective.unknowns.dim
    covariance = curvature.covariance
    shift = covariance[:, :dim] @ volume_slope(objective, mode.u, curvature) @ curvature.basis
    shift = shift + curvature.solved(mode.gradient)  # the last step to the mode, which is exact once linearised
    spread = curvature.coloured(torch.randn_like(mode.u.expand(DRAWN_PAIRS, -1)))
    widened = larger(covariance[:dim, :dim], typical.curvature.covariance[:dim, :dim])
    return Laplace(objective.unknowns.weight_sd, mode.u, shift, spread, widened)


def larger(one: Tensor, other: Tensor) -> Tensor:
    """The covariance with the larger of the two variances along each axis of the frame that makes both diagonal."""
    root = torch.linalg.cholesky(one)
    whiten = lower_inverse(root)
    ratios, axes = torch.linalg.eigh(whiten @ other @ whiten.T)
    axes = root @ axes
    return (axes * ratios.clamp_min(1)) @ axes.T


def weight_share(space: ParameterSpace, mode: Mode, law: Laplace) -> Tensor:
    """1 - Var(theta | weights) / Var(theta), with theta linearised in its unconstrained coordinates."""
    if not space.dim:
        return law.mean
    slopes: Tensor = torch.autograd.functional.jacobian(lambda z: space.constrain(z[None])[0][0], law.mean)
    given = torch.linalg.inv(mode.curvature.precision[: space.dim, : space.dim])
    known, whole = ((slopes @ covariance * slopes).sum(1) for covariance in (given, law.covariance))
    return torch.clamp(1 - known / whole, 0, 1)
