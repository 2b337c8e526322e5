"""One step of the filter at every node, at whatever resolution its measured error calls for."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....settings import Settings
from . import fitting
from .fitting import Errors, Fit
from .frames import Frames, locate, nudge
from .modes import OtherMode, other_mode
from .target import Prediction, Target

SMOOTH_SIZES = {1: (6, 8, 10, 12, 14, 17, 20), 2: (3, 4, 5, 6, 8, 10, 13)}
WIDE_SIZES = (2, 3, 4, 5, 6, 8)
FLAT_SIZES = (16, 24, 32, 48)  # for a basis whose weight is not Gaussian
PIECEWISE_SIZES = (32, 48, 64, 96, 128, 192, 256, 384, 512)
LEAST_PIECEWISE = 24  # with fewer functions, the two tail elements leave too few for the box
RANKS = (6, 10, 16, 24, 36)
SCALAR_RANKS = (12, 20, 32, 64)
COSTLY_SIZE, COSTLY_SHARE = 256, 0.02  # larger grids are only for an error above this share of the allowance
ATTEMPTS = 10
RETURN_INTERVAL = 16
PIECEWISE_EASE = 8.0


@dataclass(frozen=True)
class Resolution:
    """Positions on the ladders above, carried from step to step."""

    smooth: int = 1
    piecewise: int = 2
    rank: int = 0
    boxed: bool = False  # whether the piecewise basis is in use
    streak: int = 0  # for how many steps it has been
    floor: float = 0.0  # a squared error that the top of the ladders recently failed to beat


class Outcome(NamedTuple):
    fit: Fit
    errors: Errors
    error: float
    resolution: Resolution


class _Search:
    """The attempts at one step. The frames and the box are found once, when first needed."""

    def __init__(self, target: Target, prediction: Prediction, relevance: Tensor, settings: Settings, tolerance: float):
        self.target, self.prediction, self.relevance = target, prediction, relevance
        self.settings, self.tolerance = settings, tolerance * max(target.model.state_dim / 2, 1)
        self.scalar = target.model.state_dim == 1
        self.may_box = (
            self.scalar
            and settings.preconditioner == "auto"
            and settings.basis in (None, "lagrange")
            and not settings.domain
            and (settings.basis_size or LEAST_PIECEWISE) >= LEAST_PIECEWISE
        )
        self.must_box = self.may_box and settings.basis == "lagrange"
        sizes = (
            SMOOTH_SIZES.get(target.model.state_dim, WIDE_SIZES) if settings.basis in (None, "hermite") else FLAT_SIZES
        )
        self.sizes = sizes[:1] if settings.basis_size else sizes
        largest = max(math.sqrt(settings.memory_mb * 2**20 / (16 * len(relevance))), PIECEWISE_SIZES[0])
        fitting_sizes = tuple(size for size in PIECEWISE_SIZES if size <= largest)
        self.box_sizes = (settings.basis_size,) if settings.basis_size else fitting_sizes
        self.ranks = (settings.rank,) if settings.rank else SCALAR_RANKS if self.scalar else RANKS
        self.start = None if target.previous is None else target.previous.source
        self.mild = False  # whether the frames come from `nudge`
        self._frames: Frames | None = None
        self._box: Tensor | None = None
        self._other: OtherMode | None = None

    def clamp(self, level: Resolution) -> Resolution:
        smooth, piecewise = min(level.smooth, len(self.sizes) - 1), min(level.piecewise, len(self.box_sizes) - 1)
        return replace(level, smooth=smooth, piecewise=piecewise, boxed=level.boxed or self.must_box)

    def goal(self, level: Resolution) -> float:
        if level.boxed and self.box_sizes[level.piecewise] >= COSTLY_SIZE:
            return max(self.tolerance * PIECEWISE_EASE, COSTLY_SHARE * self.settings.allowance, level.floor)
        return max(self.tolerance * (PIECEWISE_EASE if level.boxed else 1), level.floor)

    def frames(self) -> Frames:
        prediction = self.prediction
        if self._frames is None and self.scalar and not (prediction.noisy or self.mild or self.target.tilted):
            self._frames = nudge(self.target.log_likelihood, prediction.frames, self.relevance)
            self.mild = self._frames is not None
        if self._frames is None:
            self._frames, self.mild = locate(self.target, prediction.frames, self.relevance, prediction.noisy), False
            self._other = other_mode(self.target, self._frames, prediction.frames, self.relevance)
        return self._frames

    def attempt(self, level: Resolution) -> tuple[Outcome, float]:
        """The outcome, and the part of its error that is due to the rank."""
        target, relevance, rank, root = (
            self.target,
            self.relevance,
            self.ranks[-1 if level.boxed else level.rank],
            math.sqrt(self.tolerance),
        )
        if level.boxed:
            if self._box is None:
                self._box = fitting.find_box(target, self.prediction, relevance, self._other and self._other.extent)
            fit = fitting.fit_in_box(target, self._box, self.box_sizes[level.piecewise], rank, root, relevance)
        else:
            basis, sweeps = self.settings.make_basis(self.sizes[level.smooth]), self.settings.sweeps or 2
            fit = fitting.fit_in_frames(target, self.frames(), basis, rank, sweeps, root, relevance, self.start)
            self.start = fit.slice
        errors = fitting.measure(target, fit, self.prediction, self.mild and not level.boxed)
        if self._other is not None and not level.boxed:
            share = self._other.share  # a finer basis cannot mend it, but the piecewise one can
            errors = errors._replace(
                squared=errors.squared + share * self.may_box, missed=errors.missed.clamp_min(share)
            )
        # A node that this observation all but rules out need not be accurate.
        after = (relevance.log() + fit.increments).softmax(0).to(relevance.dtype)
        weights = torch.minimum(relevance, 20 * after)
        error, rank_error = torch.stack(
            [(weights @ errors.squared / weights.sum()).nan_to_num(1.0), fit.rank_error]
        ).tolist()
        return Outcome(fit, errors, error, level), rank_error

    def raise_level(self, outcome: Outcome, rank_error: float) -> Resolution | None:
        level = outcome.resolution
        if level.boxed:
            return replace(level, piecewise=level.piecewise + 1) if level.piecewise + 1 < len(self.box_sizes) else None
        hopeless = level.smooth >= 3 and outcome.error > max(0.01, self.goal(level))
        if self.may_box and self._other is not None and self._other.share > self.goal(level):
            return replace(level, boxed=True)
        if self.mild and outcome.error > 100 * self.goal(level):
            self._frames = None
        more_rank = replace(level, rank=level.rank + 1) if level.rank + 1 < len(self.ranks) else None
        more_size = replace(level, smooth=level.smooth + 1) if level.smooth + 1 < len(self.sizes) else None
        if rank_error > outcome.error / 4 and (more_rank or not self.may_box):
            return more_rank
        if self.may_box and (hopeless or (more_size is None and outcome.error > PIECEWISE_EASE * self.tolerance)):
            return replace(level, boxed=True)
        return more_size


def filter_nodes(
    target: Target, prediction: Prediction, relevance: Tensor, level: Resolution, settings: Settings, tolerance: float
) -> Outcome:
    """Fit a slice with a squared error of at most `tolerance`, averaged over the nodes by `relevance` (n,).

    The outcome's resolution is the one that the next step should try first.
    """
    search = _Search(target, prediction, relevance, settings, tolerance)
    streak = level.streak
    retry = streak in (1, 3, 7) or streak % RETURN_INTERVAL == 0  # the cheaper basis may do again
    trial: Resolution | None = search.clamp(replace(level, boxed=level.boxed and not retry))
    outcomes: list[Outcome] = []
    while trial is not None and len(outcomes) < ATTEMPTS:
        outcome, rank_error = search.attempt(trial)
        outcomes.append(outcome)
        if outcome.error <= search.goal(trial):
            break
        trial = search.raise_level(outcome, rank_error)
    best = min(outcomes, key=lambda outcome: outcome.error)
    level = replace(best.resolution, streak=streak + 1 if best.resolution.boxed else 0)
    if best.error > search.goal(level):
        return best._replace(resolution=replace(level, floor=min(2 * best.error, 0.01)))
    level = replace(level, floor=0.8 * level.floor if level.floor > tolerance else 0.0)
    costly = level.boxed and search.box_sizes[level.piecewise] > COSTLY_SIZE
    if costly or (len(outcomes) == 1 and best.error < search.goal(level) / 100):
        name = "piecewise" if level.boxed else "smooth"
        level = replace(level, **{name: max(getattr(level, name) - 1, 0)})  # type: ignore[arg-type]
    return best._replace(resolution=level)
