"""The frame's prediction: a regression of x_t on x_{t-1} and the noise, over sigma points."""

from typing import NamedTuple

import torch
from torch import Tensor

from .....models.calling.bound import BoundModel
from ...vector import Move, Rows
from ..algebra import Gaussian, jittered_root, paired_points

SPARE_PAIRS = 8  # beyond those that fix a linear map; their residuals measure how far the step is from one
LEAST_PAIRS = 16  # with fewer, the points' fourth moments are a third too small


class Form(NamedTuple):
    """What the last step was like, and the next is tried as."""

    width: int  # of its noise
    linear: bool = False

    @classmethod
    def of(cls, model: BoundModel) -> "Form":
        return cls(model.noise_width(1))


class Prediction(NamedTuple):
    """x_t = mean + slope z + loading e + residual, in unconstrained coordinates, for x_{t-1} = previous.at(z)."""

    law: Gaussian  # its root is lower triangular
    slope: Tensor  # (n, m, m), or (n, m, 0) for x_0
    loading: Tensor  # (n, m, q)
    residual: Tensor | None  # (n, m, m), its covariance; None if the step is linear Gaussian at every row
    invalid: Tensor  # (n,) the share of the points at which the model gave no finite state
    # (n, m, m), where it was looked for: the covariance, over x_{t-1}, of what one unit of every noise adds to x_t.
    heteroscedasticity: Tensor | None = None

    @property
    def form(self) -> Form:
        return Form(self.loading.shape[2], self.residual is None)


class Regression(NamedTuple):
    """The same before any matrix of m by m is formed."""

    mean: Tensor  # (n, m)
    slopes: Tensor  # (n, m, r + q), in z and then in e
    left: Tensor | None  # (n, m, P), a square root of the residual's covariance
    invalid: Tensor
    form: Form
    move: Move  # the law of x_t at the P points of each row


def regress(rows: Rows, previous: Gaussian | None, form: Form, sparing: bool = False) -> Regression:
    """Exact for a linear Gaussian step. A result that only guides particles may be `sparing` of points."""
    model, count = rows.model, len(rows.theta)
    dim = 0 if previous is None else previous.root.shape[2]
    pairs = dim + form.width + 2 if sparing else max(dim + form.width + SPARE_PAIRS, LEAST_PAIRS)
    z = paired_points(pairs, dim + form.width, model.device)
    z = z[: len(z) // 2] if form.linear else z  # these alone have the first two moments, which is all a line needs
    before = z.new_empty(count, len(z), 0) if previous is None else rows.natural(previous.at(z[:, :dim]), 1)
    move = rows.move(before)
    x = move(z[:, dim:].to(model.dtype).repeat(count, 1))
    if move.used > form.width:
        return regress(rows, previous, Form(move.used), sparing)
    x = rows.unconstrained(x).clone(memory_format=torch.contiguous_format)
    valid = x.sum(1, keepdim=True).abs() < torch.finfo(x.dtype).max ** 0.25  # so products of variances are finite
    x = x.nan_to_num_(0.0, 0.0, 0.0).mul_(valid)
    mean = x.sum(2, keepdim=True) / valid.sum(2, keepdim=True).clamp_min(1)
    x, mean = x.sub_(mean).mul_(valid), mean[..., 0]
    slopes = x @ (z / len(z))
    left, eps = x.flatten(0, 1).addmm_(slopes.flatten(0, 1), z.T, alpha=-1).view_as(x), torch.finfo(model.dtype).eps
    curved = left.square().mean(2) > eps * slopes.square().sum(2) + (64 * eps * mean).square()
    invalid = 1 - valid[:, 0].double().mean(1)
    if not bool(curved.any()):
        return Regression(mean, slopes, None, invalid, Form(form.width, linear=True), move)
    if form.linear:
        return regress(rows, previous, Form(form.width))
    return Regression(mean, slopes, left.mul_(curved[..., None]).div_(len(z) ** 0.5), invalid, form, move)


def predict(rows: Rows, previous: Gaussian | None, form: Form, sparing: bool = False) -> Prediction:
    """As `regress`. Only one that is `sparing` looks for heteroscedasticity."""
    mean, slopes, left, invalid, (width, _), move = regress(rows, previous, form, sparing)
    covariance, residual, uneven = slopes @ slopes.mT, None, None
    if left is not None:
        residual = left @ left.mT
        covariance += residual
        if sparing and move.repeats:
            ones = left.new_ones(len(left) * left.shape[2], width, dtype=rows.model.dtype)
            added = rows.unconstrained(move(ones)) - rows.unconstrained(move(0 * ones))
            added = (added - added.mean(2, keepdim=True)).nan_to_num_(0.0, 0.0, 0.0)
            uneven = added @ added.mT / left.shape[2]
    law = Gaussian(mean, jittered_root(covariance, mean, rows.model.dtype))
    slope, loading = slopes.tensor_split([slopes.shape[2] - width], 2)
    return Prediction(law, slope, loading, residual, invalid, uneven)


def curvature(prediction: Prediction, filtered: Gaussian, dtype: torch.dtype) -> Tensor:
    """The error (n,) of leaving out the residual, which counts against what noise and data leave unknown of x_t.

    A shift of d standard deviations moves the square root of a normal density by 2 - 2 exp(-d^2 / 8), squared.
    """
    if prediction.residual is None:
        return prediction.invalid
    unknown = prediction.loading @ prediction.loading.mT + filtered.root @ filtered.root.mT
    ratio = torch.cholesky_solve(prediction.residual, jittered_root(unknown, filtered.mean, dtype))
    return prediction.invalid - 2 * (ratio.diagonal(dim1=1, dim2=2).sum(1) / -8).expm1()
