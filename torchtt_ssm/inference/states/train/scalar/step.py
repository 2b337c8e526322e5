"""One step of the scalar filter. Each rung takes the rows for which the one before was not accurate."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .....models.bound import finite
from .....settings import Settings
from ...protocol import Accuracy, Increment
from . import effort as efforts
from . import framed, knots, mild, targets
from .belief import Belief
from .curve import Curve
from .effort import Effort
from .fitting import fit_even, fit_graded, where
from .kernels import Remainder
from .prediction import Terms, predict
from .rows import Rows

PIT_POINTS = 64  # for each term of the prediction, over all rows


class Task(NamedTuple):
    """A step of some of the `total` rows, whose relevance is still their share of the whole."""

    belief: Belief
    rows: Rows
    effort: Effort
    accuracy: Accuracy
    settings: Settings
    total: int

    def select(self, index: Tensor) -> "Task":
        accuracy = self.accuracy._replace(relevance=self.accuracy.relevance[index])
        return self._replace(belief=self.belief.select(index), rows=self.rows.select(index), accuracy=accuracy)

    def pit(self, prediction: Terms | Remainder | mild.Predicted) -> Tensor | None:
        if not self.accuracy.pit or self.rows.datum.empty:
            return None
        x, weights = prediction.points(max(PIT_POINTS // self.total, 2))
        cdf = self.rows.cdf(x)
        return None if cdf is None else cdf.mul_(weights.nan_to_num_(0.0)[..., None]).sum(0)


class Outcome(NamedTuple):
    belief: Belief
    effort: Effort
    increment: Increment
    sound: bool = False  # whether it is known that no row's fit has failed
    framed: bool = False  # whether some rows took the frame alone

    def updated(self, index: Tensor, other: "Outcome") -> "Outcome":
        """With the rows `index` of this outcome, which has no graded ones, done again as `other`."""
        old, new = self.increment, other.increment
        merged = (
            None if mine is None or theirs is None else mine.index_copy(0, index, theirs)
            for mine, theirs in zip(old[:5], new[:5], strict=True)
        )
        increment = Increment._make((*merged, None, max(old.rank, new.rank), max(old.basis_size, new.basis_size), None))
        return Outcome(self.belief.updated(index, other.belief), other.effort, increment)


def _sketched(curve: Curve, error: Tensor) -> Curve:
    """With a Gaussian in the same frame wherever the fit has failed."""
    scores = knots.scores(curve.size, error.device)
    x = torch.where((curve.knots[-1] - curve.knots[0]).log().isfinite(), curve.knots, scores)
    gaussian = (scores.square().min() - scores.square()) / 2
    return Curve(x, torch.where(error < efforts.FAILED, curve.values, gaussian), True)


def _unguarded(task: Task, step: mild.Step, rank: int, harder: Callable[[Task], Outcome]) -> tuple[Outcome, float]:
    """A step on even knots, and its mean error where it holds. The rest go to a `harder` rung, if that is worth it."""
    tolerance, relevance, _ = task.accuracy
    curve, log_likelihood, error = step.curve, step.log_likelihood, step.error.nan_to_num_(1.0).clamp_max_(1)
    if task.belief.rows is not None:
        error[task.belief.rows] = 1.0
    limit, zero = efforts.rough(tolerance), torch.zeros_like(error)
    load, total, worst = torch.stack([relevance @ error.clamp_max(limit), relevance @ error, error.max()]).tolist()
    again = total - load > efforts.overlooked(tolerance)
    if worst >= efforts.FAILED and not again:
        curve, log_likelihood = _sketched(curve, error), finite(log_likelihood)
    found = Increment(log_likelihood, error, zero, zero, task.pit(step.predicted), None, rank, curve.size)
    outcome = Outcome(Belief(curve), task.effort, found, worst < efforts.VOID)
    if again:
        index = where(error > limit)
        known = task.belief.rows is not None and len(task.belief.rows) > efforts.MOSTLY * len(index)
        outcome = outcome.updated(index, (_graded if known else harder)(task.select(index)))
    return outcome, load


def _framed(task: Task) -> Outcome:
    """By the frame alone, if its error is small at most rows; else it rests for some steps."""
    (tolerance, relevance, _), effort = task.accuracy, task.effort
    if effort.rest or (step := framed.advance(task.belief.even, task.rows, effort.even_size(task.settings))) is None:
        return _mild(task._replace(effort=effort.rested()))
    limit, goal = efforts.rough(tolerance), efforts.FRAME_SHARE * tolerance
    held = step.error.nan_to_num_(1.0) <= limit
    load, beyond = torch.stack([relevance @ (step.error * held), relevance @ step.error.clamp_max(1)]).tolist()
    if load > goal or (beyond > 2 * goal and not efforts.worth_splitting(held)):
        return _mild(task._replace(effort=effort.refused()))
    outcome = _unguarded(task, step, 1, _mild)[0]
    effort = replace(outcome.effort, even=effort.even, pause=0).after_even(load, tolerance)
    return outcome._replace(effort=effort, framed=True)


def _mild(task: Task) -> Outcome:
    if (step := mild.advance(task.belief.even, task.rows, task.effort.even_size(task.settings))) is None:
        return _guarded(task)
    outcome, load = _unguarded(task, step, len(step.predicted.standard.mass), _guarded)
    return outcome._replace(effort=outcome.effort.after_even(load, task.accuracy.tolerance))


def _guarded(task: Task) -> Outcome:
    """On even knots, for any law and wherever the observation lies."""
    belief, rows, effort, (tolerance, relevance, _), settings, count = task
    prediction, limit, size = predict(belief.even, rows), efforts.rough(tolerance), effort.even_size(settings)
    target = targets.Filtering(prediction, rows)
    mean, sd, suspect, undefined = targets.locate(target)
    missed = suspect.double().mul_(efforts.SUSPECT)
    if belief.rows is not None:
        missed[belief.rows] = belief.even.error[belief.rows].clamp_min_(efforts.SUSPECT)
    limits = limit * efforts.leniency(relevance, count)
    fit = fit_even(target, mean, sd, size, limits.masked_fill_(missed > limits, 2.0), rows.model.dtype)
    error = (fit.error + prediction.error).add_(missed).nan_to_num_(1.0).clamp_max_(1)
    invalid, pit = (prediction.invalid + undefined).clamp_max_(1), task.pit(prediction.remainder or prediction.terms)
    reported = prediction.extrapolation(fit.curve).add_(error).clamp_max_(1)  # which no finer knots would mend
    found = Increment(fit.log_total, reported, missed, invalid, pit, None, len(prediction.heights), size)
    outcome = Outcome(Belief(_sketched(fit.curve, error)), effort, found)

    # The observation may favour rows that had little weight.
    favoured = (relevance.log() + fit.log_total).softmax(0).nan_to_num_(0.0).mul_(relevance.sum())
    relevance = torch.maximum(relevance, favoured)
    if float(relevance @ (error - limit).clamp_min_(0)) <= efforts.overlooked(tolerance):
        return outcome
    index = where(error > limit * efforts.leniency(relevance, count))
    task = task._replace(accuracy=task.accuracy._replace(relevance=relevance))
    if len(index) > efforts.MOSTLY * count:
        task = task._replace(effort=replace(effort, direct=efforts.DIRECT))
    return outcome.updated(index, _graded(task.select(index))) if len(index) else outcome


def _graded(task: Task, stay: bool = False) -> Outcome:
    """On graded knots. Unless they `stay`, the rows that even knots would hold go back to these."""
    belief, rows, effort, (tolerance, relevance, _), settings, count = task
    effort, dtype, weights = effort.within(count), rows.model.dtype, relevance / relevance.sum()
    goal = efforts.overlooked(tolerance) / efforts.TAIL_CARE
    prediction = targets.refined(belief.merged(effort.graded_size(settings)), rows, weights, goal)
    target = targets.Filtering(prediction, rows)
    limits = efforts.graded_limits(tolerance, prediction.lasting) * efforts.leniency(relevance, count)
    curve, undefined = targets.survey(target)
    while True:
        fit = fit_graded(target, curve, effort.graded_size(settings), limits, dtype)
        load = efforts.graded_load(fit.error.masked_fill(fit.log_total.isinf(), 0.0), limits, weights)
        if (harder := effort.retry(load, count, settings)) is None:
            break
        effort, curve = harder, fit.curve
    if (size := efforts.diffuse_size(fit.curve, prediction.lasting, weights, rows.datum.step.t, settings)) is not None:
        fit = fit_graded(target, fit.curve, size, limits, dtype)
    easy = None if stay else efforts.release_limits(tolerance, relevance)
    found = Increment(
        fit.log_total,
        (fit.error + prediction.error + prediction.extrapolation(fit.curve)).nan_to_num_(1.0).clamp_max_(1),
        torch.zeros_like(undefined),
        (prediction.invalid + undefined).clamp_max_(1),
        task.pit(prediction.remainder or prediction.terms),
        rank=len(prediction.heights),
        basis_size=fit.curve.size,
    )
    after = Belief.of_graded(fit.curve, effort.even_size(settings), easy, dtype, prediction.lasting)
    return Outcome(after, effort.after_graded(load), found)


def _restrained(found: Increment, relevance: Tensor) -> Increment:
    """A row whose fit has failed may have any integral. It gains no more than the sound rows, if these are most."""
    failed = found.error >= efforts.VOID
    sound = relevance.masked_fill(failed, 0.0)
    usual = (sound.log() + found.log_likelihood).logsumexp(0) - sound.sum().log()
    capped = failed & (sound.sum() > relevance.sum() / 2)
    return found._replace(log_likelihood=torch.where(capped, found.log_likelihood.minimum(usual), found.log_likelihood))


def advance(
    belief: Belief, rows: Rows, effort: Effort, accuracy: Accuracy, settings: Settings, frame: bool = False
) -> Outcome:
    """The `frame` alone is poor in its far tails, so only a caller that watches for a pull into them may allow it."""
    task, datum = Task(belief, rows, effort, accuracy, settings, len(rows.theta)), rows.datum
    if effort.direct or settings.basis == "lagrange":
        outcome = _graded(task, stay=effort.direct != 1 or settings.basis == "lagrange")
        held = 0 if outcome.belief.rows is None else len(outcome.belief.rows)
        direct = effort.direct - 1 if effort.direct > 1 else efforts.DIRECT * (held > efforts.MOSTLY * task.total)
        outcome = outcome._replace(effort=replace(outcome.effort, direct=direct))
    else:
        outcome = _framed(task) if frame else _mild(task)
    if not outcome.sound:
        outcome = outcome._replace(increment=_restrained(outcome.increment, accuracy.relevance))
    if datum.empty or not (datum.shared or datum.present is None):  # exactly zero, whatever the quadrature says
        value = outcome.increment.log_likelihood
        kept = value.isinf() if datum.empty or datum.present is None else value.isinf() | datum.present.any(1)
        value.masked_fill_(~kept, 0.0)
    return outcome
