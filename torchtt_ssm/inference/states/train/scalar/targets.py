"""The densities that the forward pass fits, and the search for where they lie."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .....models.bound import finite
from .....settings import Settings
from . import effort as efforts
from . import kernels, knots
from .belief import Belief
from .curve import Curve, exp, line
from .effort import Effort
from .fitting import Fit, fit_graded, where
from .prediction import Prediction, predict
from .rows import Rows

REFINEMENTS = 3  # of the knots under a transition that bends; each may be sixteenfold
MOST_SOURCES, FEW_SOURCES = 384, 96  # for a few rows, and for many
MOST_TERMS_A_KNOT = 2**14  # over all rows, between these
SEARCH_POINTS = 2048  # for a likelihood whose support fell between the points of a scan


@dataclass(frozen=True, eq=False)
class Filtering:
    """The target p(x_t | y_1..y_{t-1}) g(y_t | x_t)."""

    prediction: Prediction
    rows: Rows

    def __call__(self, x: Tensor) -> Tensor:
        return self.prediction(x).add_(self.rows.log_likelihood(x))

    def select(self, rows: Tensor) -> "Filtering":
        return Filtering(self.prediction.select(rows), self.rows.select(rows))


@dataclass(frozen=True, eq=False)
class Initial:
    """The target p(x_0)."""

    rows: Rows

    def __call__(self, x: Tensor) -> Tensor:
        return self.rows.score(self.rows.initial(len(x)), x, 0)

    def select(self, rows: Tensor) -> "Initial":
        return Initial(self.rows.select(rows))


def begin(rows: Rows, effort: Effort, settings: Settings) -> Belief:
    """The density of x_0."""
    law, shape, dtype = rows.initial(1), torch.Size([1, len(rows.theta)]), rows.model.dtype
    stated, size = kernels.normal(rows, law, shape, 0), effort.even_size(settings)
    mean, sd = stated or kernels.peak(rows, law, shape, 0)
    mean, sd = knots.usable(mean[0], sd[0], dtype)
    x = knots.even(mean, sd, size)
    if stated is not None:
        return Belief(Curve.through(x, (knots.scores(size, x.device).square() / -2).expand_as(x), True)[0])
    target = Initial(rows)
    scan = Fit.at(target, torch.addcmul(mean, sd, knots.scan(x.device).points)).curve
    fit = fit_graded(target, scan, efforts.GRADED_SIZES[4], torch.full_like(mean, efforts.GRADED_GOAL), dtype)
    return Belief.of_graded(fit.curve, size, efforts.GRADED_GOAL, dtype)


def undefined(factor: Tensor) -> Tensor:
    """The share (n,) of the prediction at which a log-likelihood on the points of a scan is NaN or +inf."""
    return factor.clamp_min(0).mul_(0).nan_to_num_(1.0).mul_(exp(knots.scan(factor.device).log_weights)).sum(0)


def locate(target: Filtering) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A frame for the target, whether it may have more modes, and the share of undefined likelihoods, each (n,)."""
    prediction, rows = target.prediction, target.rows
    mean, sd = knots.usable(*prediction.terms.frame(), rows.model.dtype)
    scan = knots.scan(mean.device)
    x = torch.addcmul(mean, sd, scan.points)
    factor = rows.log_likelihood(x)
    values = factor + (scan.points.square() / -2 if prediction.remainder is None else prediction(x))
    shape = factor if prediction.remainder is None else values
    # The edge of a support is not a sign of another mode, but a hole in it is.
    inside = finite(shape).isfinite().double()
    known = (scan.convexity != 0).double() @ inside == 3
    convex = (scan.convexity @ shape.nan_to_num(0.0, 0.0, 0.0)).mul_(known).amax(0) > knots.CONVEX
    found, spread = knots.frame(Curve.through(x, values)[0])
    convex &= knots.hidden(finite(shape), (found - mean) / sd, (spread / sd).square_())
    return found, spread, convex | (inside.diff(dim=0).abs().sum(0) > 2), undefined(factor)


def refined(curve: Curve, rows: Rows, weights: Tensor, goal: float) -> Prediction:
    """The prediction, from knots that are dense enough where the transition bends."""
    prediction = predict(curve, rows)
    for _ in range(REFINEMENTS):
        finer = (prediction.strain / math.sqrt(goal)).pow_(0.25).clamp_(0.5, knots.ZOOM)
        needed = (finer * prediction.terms.mass.pow(0.05)).clamp_min_(1).sum(0)
        error, size = (torch.stack([prediction.error.clamp_max(efforts.HOPELESS * goal), needed]) @ weights).tolist()
        if not error > goal:
            break
        size = min(round(1.2 * size), MOST_SOURCES, max(MOST_TERMS_A_KNOT // len(weights), FEW_SOURCES))
        curve = curve.on(knots.graded(curve, size, rows.model.dtype, finer))
        prediction = predict(curve, rows)
    return prediction


def survey(target: Filtering) -> tuple[Curve, Tensor]:
    """The target on points that span the prediction, and the share (n,) of undefined likelihoods."""
    terms, dtype = target.prediction.terms, target.rows.model.dtype
    mean, sd = knots.usable(*terms.frame(), dtype)
    framed = torch.addcmul(mean, sd, knots.scan(mean.device).points)
    # The terms' centres follow the detail that a narrow transition keeps, and the frame covers a wide one.
    x = knots.increasing(torch.cat([terms.centres[1:-1:2], framed]).sort(0).values, dtype)
    fit = Fit.at(target, x)
    if len(lost := where(fit.log_total.isinf() & terms.mass[1].isfinite())):
        part, dense = target.select(lost), torch.addcmul(mean[lost], sd[lost], 8 * line(SEARCH_POINTS, x.device))
        best = dense.gather(0, finite(part.rows.log_likelihood(dense)).max(0, keepdim=True).indices)
        near = torch.addcmul(best, dense[1] - dense[0], (len(x) - 1) / 2 * line(len(x), x.device))
        fit = fit.updated(lost, Fit.at(part, near))
    return fit.curve, undefined(target.rows.log_likelihood(framed))
