"""Fitting a curve to a log-density: on even knots where that is accurate, and on graded ones where it is not."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from . import knots
from .curve import Curve

REFRAMINGS = 3  # Newton's method has converged by then, or the target is far from Gaussian
MISFRAMED = 0.7  # sds off centre, or thrice the log of the ratio of widths; a frame that is closer is not the fault
PASSES = 16  # each closes in about tenfold, so this spans the precision of float64
PROGRESS = 0.3  # a pass that leaves more of the error than this share is the last


class Target(Protocol):
    """An unnormalised log-density for each of n rows."""

    def __call__(self, x: Tensor, /) -> Tensor: ...

    def select(self, rows: Tensor) -> "Target": ...


class Fit(NamedTuple):
    curve: Curve
    log_total: Tensor  # (n,) the log of the target's integral
    error: Tensor  # (n,)

    @classmethod
    def at(cls, target: Callable[[Tensor], Tensor], x: Tensor, even: bool = False) -> "Fit":
        curve, shift = Curve.through(x, target(x), even)
        return cls(curve, shift + curve.log_total, torch.add(curve.error, shift, alpha=0).nan_to_num_(1.0))

    def updated(self, rows: Tensor, other: "Fit") -> "Fit":
        return Fit(
            self.curve.updated(rows, other.curve),
            self.log_total.index_copy(0, rows, other.log_total),
            self.error.index_copy(0, rows, other.error),
        )


def where(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def fit_even(target: Target, mean: Tensor, sd: Tensor, size: int, limits: Tensor, dtype: torch.dtype) -> Fit:
    """In the frames given. A row whose error passes its limit, and that lies badly in its frame, moves the frame."""
    fit = latest = Fit.at(target, knots.even(*knots.usable(mean, sd, dtype), size), True)
    rows = None
    for _ in range(REFRAMINGS):
        if not len(failed := where(latest.error > limits)):
            break
        found, spread = knots.frame(latest.curve.select(failed))
        moved = where(
            torch.maximum((found - mean[failed]).abs() / spread, 3 * (spread / sd[failed]).log().abs()) > MISFRAMED
        )
        if not len(moved):
            break
        failed, (mean, sd) = failed[moved], knots.usable(found[moved], spread[moved], dtype)
        rows, target, limits = failed if rows is None else rows[failed], target.select(failed), limits[failed]
        latest = Fit.at(target, knots.even(mean, sd, size), True)
        fit = fit.updated(rows, latest)
    return fit


def fit_graded(target: Target, scan: Curve, size: int, limits: Tensor, dtype: torch.dtype) -> Fit:
    """From the target on a `scan`. Each row moves its knots until its error is within its limit or stops falling.

    It gives up sooner if its density is so low that the passes left could not close in on a peak.
    """
    fit = latest = Fit.at(target, knots.graded(scan, size, dtype))
    rows, before = None, torch.full_like(limits, torch.inf)
    for left in range(PASSES, 0, -1):
        hopeful = (latest.error > limits) & (latest.error < PROGRESS * before)
        reachable = (latest.log_total > -(knots.ZOOM ** (2 * left + 2))) & limits.isfinite()
        if not len(going := where((hopeful | knots.unexplored(latest.curve)) & reachable)):
            break
        rows, target, limits = going if rows is None else rows[going], target.select(going), limits[going]
        before = latest.error[going]
        latest = Fit.at(target, knots.graded(latest.curve.select(going), size, dtype))
        fit = fit.updated(rows, latest)
    return fit
