"""The exact answer for linear Gaussian models: a Kalman filter that reads its matrices off the model's laws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from ..models.bound import BoundModel
from ..models.contract import ModelError, Parameters, Step
from ..models.datum import Datum

PROBE_SCALES = (-7.3, 31.0)  # of the two points at which a law must agree with its affine form


class NotLinearGaussian(ModelError):
    """The model has no exact reference."""


def _refuse(method: str, fault: str) -> NotLinearGaussian:
    return NotLinearGaussian(f"the exact reference needs a linear Gaussian model, but {method}() {fault}")


def _gaussian(method: str, law: Any, count: int) -> tuple[Tensor, Tensor]:
    """The mean (count, k) and the covariance (count, k, k)."""
    law = law.base_dist if isinstance(law, dist.Independent) else law
    if isinstance(law, dist.Normal):
        mean, covariance = torch.atleast_1d(law.loc), torch.diag_embed(torch.atleast_1d(law.variance))
    elif isinstance(law, dist.MultivariateNormal | dist.LowRankMultivariateNormal):
        mean, covariance = law.loc, law.covariance_matrix
    else:
        raise _refuse(method, f"returns a {type(law).__name__}")
    return mean.expand(count, -1), covariance.expand(count, -1, -1)


class _Affine(NamedTuple):
    """N(offset + matrix x, noise), for each row of theta."""

    offset: Tensor
    matrix: Tensor
    noise: Tensor

    def push(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        moved = self.offset + (self.matrix @ mean[..., None])[..., 0]
        return moved, self.matrix @ covariance @ self.matrix.mT + self.noise


def _read(model: BoundModel, method: str, theta: Tensor, step: Step) -> _Affine:
    """Evaluate a law at zero and at the unit vectors, and check the result at two more points."""
    make: Callable[[Tensor, Parameters, Step], Any] = getattr(model.module, method)
    count, m = len(theta), model.state_dim
    identity = torch.eye(m, dtype=theta.dtype, device=theta.device)
    probes = torch.stack([scale * (identity[0].cumsum(0).cumsum(0) * scale).sin() for scale in PROBE_SCALES])
    points = torch.cat([theta.new_zeros(1, m), identity, probes])
    law = make(points.repeat_interleave(count, 0), model.parameters.view(theta.repeat(len(points), 1)), step)
    means, noises = (part.unflatten(0, (-1, count)) for part in _gaussian(method, law, len(points) * count))
    offset, matrix = means[0], (means[1 : m + 1] - means[0]).permute(1, 2, 0)
    slack = torch.finfo(theta.dtype).eps ** 0.5
    expected = offset + (matrix @ probes.T).permute(2, 0, 1)
    bent = (means[m + 1 :] - expected).abs() > slack * means.abs().amax((0, 2), keepdim=True)
    varying = (noises - noises[0]).abs() > slack * noises[0].abs().amax((1, 2), keepdim=True)
    undefined = means.isnan() & ~means[0].isnan()
    is_bent, is_varying = torch.stack([bent.any() | undefined.any(), varying.any()]).tolist()
    if is_bent or is_varying:
        raise _refuse(method, "has a mean that is not affine in x" if is_bent else "has noise that depends on x")
    return _Affine(offset, matrix, noises[0])


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """The filter after `t` steps at each row of `theta` (N, D), in natural units.

    Everything is differentiable in `theta` and in the weights of `model.module`.

    Attributes:
        mean: (N, m), of x_t given theta and y_1..y_t.
        covariance: (N, m, m).
        log_likelihood: (N,) log p(y_1..y_t | theta), in float64.
    """

    model: BoundModel
    theta: Tensor
    t: int
    mean: Tensor
    covariance: Tensor
    log_likelihood: Tensor

    @classmethod
    def start(cls, model: BoundModel, theta: Tensor) -> "KalmanFilter":
        with model.context():
            mean, covariance = _gaussian("initial", model.initial(model.parameters.view(theta)), len(theta))
        return cls(model, theta, 0, mean, covariance, theta.new_zeros(len(theta), dtype=torch.float64))

    def through(self, data: Sequence[Datum]) -> "KalmanFilter":
        """Absorb the rows of `data` after the first `t`."""
        state = self
        with self.model.context():
            for datum in data[self.t :]:
                state = state._absorb(datum)
        return state

    def _absorb(self, datum: Datum) -> "KalmanFilter":
        model, theta, total = self.model, self.theta, self.log_likelihood
        mean, covariance = _read(model, "transition", theta, datum.step).push(self.mean, self.covariance)
        if not datum.empty:
            observation, present = _read(model, "observation", theta, datum.step), ~datum.y.isnan()
            expected, variance = observation.push(mean, covariance)
            # A missing cell becomes an independent normal at its mean, with a density of one there.
            filler = torch.diag(~present).to(theta.dtype) / (2 * math.pi)
            root = torch.linalg.cholesky_ex(torch.where(present & present[:, None], variance, filler))[0]
            residual = (datum.y.nan_to_num() - expected) * present
            columns = torch.cat([residual[..., None], observation.matrix @ covariance * present[:, None]], -1)
            white, gain = torch.linalg.solve_triangular(root, columns, upper=False).split([1, model.state_dim], -1)
            log_scale = (root.diagonal(dim1=1, dim2=2) * math.sqrt(2 * math.pi)).log().sum(1)
            total = total - white.square().sum((1, 2)) / 2 - log_scale
            mean, covariance = mean + (gain.mT @ white)[..., 0], covariance - gain.mT @ gain
        return KalmanFilter(model, theta, self.t + 1, mean, covariance, total)
