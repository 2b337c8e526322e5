"""One step of the scalar filter: on even knots for all rows, then on graded knots for those that need them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .....models.bound import finite
from .....settings import Settings
from ...protocol import Accuracy, Increment
from . import effort as efforts
from . import kernels, knots, mild
from .belief import Belief
from .curve import Curve
from .effort import Effort
from .fitting import Fit, fit_even, fit_graded, where
from .kernels import Remainder
from .prediction import Prediction, Terms, predict
from .rows import Rows

SUSPECT = 0.02  # the error of a row that may have such a pole or another mode, and was not searched for it
FAILED = 0.1  # the error from which even knots hold no more than a Gaussian's worth
TAIL_CARE = 30.0  # the prediction's error is measured in its bulk, but an observation may pick its tail
REFINEMENTS = 3
MOST_SOURCES = 384
PIT_POINTS = 64  # of each term, over all rows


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


class Outcome(NamedTuple):
    belief: Belief
    effort: Effort
    increment: Increment


def begin(rows: Rows, effort: Effort, settings: Settings) -> Belief:
    """The density of x_0."""
    law, shape, dtype = rows.initial(1), torch.Size([1, len(rows.theta)]), rows.model.dtype
    stated, size = kernels.normal(rows, law, shape, 0), effort.even_size(settings)
    mean, sd = stated or kernels.peak(rows, law, shape, 0)
    mean, sd = knots.usable(mean[0], sd[0], dtype)
    x = knots.even(mean, sd, size)
    belief = Belief(Curve.through(x, ((x - mean) / sd).square_().div_(-2), True)[0])
    if stated is not None:
        return belief
    target, everyone = Initial(rows), torch.arange(shape[1], device=x.device)
    scan = Fit.at(target, torch.addcmul(mean, sd, knots.scan(x.device).points)).curve
    fit = fit_graded(target, scan, efforts.GRADED_SIZES[4], torch.full_like(mean, efforts.GRADED_GOAL), dtype)
    return belief.with_graded(everyone, fit.curve, efforts.GRADED_GOAL, dtype)


def _locate(target: Filtering) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A frame for the target, whether it may have more modes, and the share of undefined likelihoods, each (n,)."""
    prediction, rows = target.prediction, target.rows
    mean, sd = knots.usable(*prediction.terms.frame(), rows.model.dtype)
    scan = knots.scan(mean.device)
    x = torch.addcmul(mean, sd, scan.points)
    factor = rows.log_likelihood(x)
    undefined = factor.clamp_min(0).mul_(0).nan_to_num_(1.0).mul_(scan.log_weights.exp()).sum(0)
    values = factor + (scan.points.square() / -2 if prediction.remainder is None else prediction(x))
    shape = factor if prediction.remainder is None else values
    # The edge of a support is not a sign of another mode, but a hole in it is.
    inside = finite(shape).isfinite().double()
    known = (scan.convexity != 0).double() @ inside == 3
    convex = (scan.convexity @ shape.nan_to_num(0.0, 0.0, 0.0)).mul_(known).amax(0) > knots.CONVEX
    return *knots.frame(Curve.through(x, values)[0]), convex | (inside.diff(dim=0).abs().sum(0) > 2), undefined


def _sources(curve: Curve, rows: Rows, weights: Tensor, goal: float) -> Prediction:
    """The prediction, from knots that are dense enough where the transition bends."""
    prediction = predict(curve, rows)
    for _ in range(REFINEMENTS):
        finer = (prediction.strain / math.sqrt(goal)).pow_(0.25).clamp_(0.5, knots.ZOOM)
        needed = (finer * prediction.terms.mass.pow(0.05)).clamp_min_(1).sum(0)
        error, size = (torch.stack([prediction.error, needed]) @ weights).tolist()
        if not error > goal:
            break
        size = min(round(1.2 * size), MOST_SOURCES)
        curve = curve.on(knots.graded(curve, size, rows.model.dtype, finer))
        prediction = predict(curve, rows)
    return prediction


def _graded(
    belief: Belief,
    rows: Rows,
    relevance: Tensor,
    leniency: Tensor,
    effort: Effort,
    tolerance: float,
    settings: Settings,
) -> tuple[Fit, Effort]:
    goal, dtype, weights = efforts.graded_goal(tolerance), rows.model.dtype, relevance / relevance.sum()
    prediction = _sources(belief.merged(effort.graded_size(settings)), rows, weights, goal / TAIL_CARE)
    target, (mean, sd) = Filtering(prediction, rows), knots.usable(*prediction.terms.frame(), dtype)
    # The terms' centres follow the detail that a narrow transition keeps, and the frame covers a wide one.
    x = torch.cat([prediction.terms.centres[1:-1:2], torch.addcmul(mean, sd, knots.scan(mean.device).points)])
    curve = Fit.at(target, knots.increasing(x.sort(0).values, dtype)).curve
    while True:
        fit = fit_graded(target, curve, effort.graded_size(settings), goal * leniency, dtype)
        error = float(weights @ fit.error.masked_fill(fit.log_total.isinf(), 0.0))
        if (harder := effort.retry(error, tolerance, settings)) is None:
            return fit._replace(error=fit.error + prediction.error), effort.after_graded(error, tolerance)
        effort, curve = harder, fit.curve


def _guarded(belief: Belief, rows: Rows, effort: Effort, accuracy: Accuracy, count: int, settings: Settings) -> Outcome:
    """For any law. `accuracy` holds the relevance of these rows among all `count`."""
    tolerance, dtype, forced = accuracy.tolerance, rows.model.dtype, settings.basis == "lagrange"
    prediction, limit = predict(belief.even, rows), efforts.rough(tolerance)
    target, size = Filtering(prediction, rows), effort.even_size(settings)
    mean, sd, suspect, undefined = _locate(target)
    missed = suspect.double().mul_(SUSPECT)
    if belief.rows is not None:
        missed[belief.rows] = belief.even.error[belief.rows].clamp_min_(SUSPECT)
    limits = limit * efforts.leniency(accuracy.relevance, count)
    fit = fit_even(target, mean, sd, size, limits.masked_fill_(missed > limits, 2.0), dtype)
    log_likelihood, error = fit.log_total, (fit.error + prediction.error).add_(missed)
    favoured = (accuracy.relevance.log() + log_likelihood).softmax(0).nan_to_num_(0.0) * accuracy.relevance.sum()
    relevance = torch.maximum(accuracy.relevance, favoured)
    leniency, after = efforts.leniency(relevance, count), Belief(_sketched(fit.curve, error))
    if len(index := where(relevance > 0 if forced else error > limit * leniency)):
        parts = belief.select(index), rows.select(index), relevance[index], leniency[index]
        found, effort = _graded(*parts, effort, tolerance, settings)
        after = after.with_graded(index, found.curve, -1.0 if forced else limit / 4, dtype)
        log_likelihood[index], error[index], missed[index] = found.log_total, found.error, 0.0
        size = found.curve.size
    pit = _pit(prediction.remainder or prediction.terms, rows, count) if accuracy.pit else None
    invalid, error = (prediction.invalid + undefined).clamp_max_(1), error.nan_to_num_(1.0).clamp_max_(1)
    return Outcome(after, effort, Increment(log_likelihood, error, missed, invalid, pit, None, size, size))


def _sketched(curve: Curve, error: Tensor) -> Curve:
    """With a Gaussian in the same frame wherever the fit has failed."""
    scores = knots.scores(curve.size, error.device)
    x = torch.where((curve.knots[-1] - curve.knots[0]).log().isfinite(), curve.knots, scores)
    return Curve(x, torch.where(error < FAILED, curve.values, (scores.square().min() - scores.square()) / 2), True)


def _pit(prediction: Terms | Remainder, rows: Rows, count: int) -> Tensor | None:
    if rows.datum.empty:
        return None
    x, weights = prediction.points(max(PIT_POINTS // count, 2))
    cdf = rows.cdf(x)
    return None if cdf is None else cdf.mul_(weights.nan_to_num_(0.0)[..., None]).sum(0)


def _advance(belief: Belief, rows: Rows, effort: Effort, accuracy: Accuracy, settings: Settings) -> Outcome:
    relevance, size, count = accuracy.relevance, effort.even_size(settings), len(rows.theta)
    mostly_graded = settings.basis == "lagrange" or (belief.rows is not None and 2 * len(belief.rows) > count)
    if mostly_graded or (step := mild.advance(belief.even, rows, size)) is None:
        return _guarded(belief, rows, effort, accuracy, count, settings)
    curve, log_likelihood, error = step.curve, step.log_likelihood, step.error.nan_to_num_(1.0).clamp_max_(1)
    if belief.rows is not None:
        error[belief.rows] = 1.0
    limit = efforts.rough(accuracy.tolerance)
    excess = (error / efforts.leniency(relevance, count)).max()
    load, excess, worst = torch.stack([relevance @ error.clamp_max(limit), excess, error.max()]).tolist()
    zero, pit = torch.zeros_like(error), _pit(step.terms, rows, count) if accuracy.pit else None
    found = Increment(log_likelihood, error, zero, zero, pit, None, len(step.terms.mass), size)
    if excess > limit:
        index = where(error > limit)
        wanted = accuracy._replace(relevance=relevance[index])
        redone, effort, part = _guarded(belief.select(index), rows.select(index), effort, wanted, count, settings)
        after = Belief(
            curve.updated(index, redone.even), None if redone.rows is None else index[redone.rows], redone.graded
        )
        merged = (
            None if old is None or new is None else old.index_copy(0, index, new)
            for old, new in zip(found[:5], part[:5], strict=True)
        )
        found = Increment._make((*merged, None, max(found.rank, part.rank), max(size, part.basis_size)))
    elif worst >= FAILED:  # in rows of no relevance
        after, found = Belief(_sketched(curve, error)), found._replace(log_likelihood=finite(log_likelihood))
    else:
        after = Belief(curve)
    return Outcome(after, effort.after_even(load, accuracy.tolerance), found)


def advance(belief: Belief, rows: Rows, effort: Effort, accuracy: Accuracy, settings: Settings) -> Outcome:
    outcome, datum = _advance(belief, rows, effort, accuracy, settings), rows.datum
    if datum.empty or not (datum.shared or datum.present is None):  # exactly zero, whatever the quadrature says
        value = outcome.increment.log_likelihood
        kept = value.isinf() if datum.empty or datum.present is None else value.isinf() | datum.present.any(1)
        value.masked_fill_(~kept, 0.0)
    return outcome
