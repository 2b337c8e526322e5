"""When the scalar filter works harder."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .....settings import Settings
from .curve import Curve

EVEN_SIZES = (16, 20, 26, 34)  # the squared error falls as the eighth power of the spacing: about sixfold a rung
GRADED_SIZES = (40, 52, 68, 88, 116, 152, 200, 256)
MOST_TERMS = 2**19  # rows times knots squared; beyond it two rungs are left, and the error says what they miss
LEAST_GRADED = 24  # fewer knots cannot span two modes or a heavy tail
ROUGH = 1e-4  # a row's error on even knots from which graded ones pay: it is 2% in the density
GRADED_GOAL = 1e-5  # graded knots cost ten times as much, so they are not held to less than this
LASTING = 30.0  # steps for which the error in a minor mode may last, and add up
SUSPECT = 0.02  # the error of a row that may have a pole or another mode, and was not searched for it
FAILED = 0.1  # the error from which even knots hold no more than a Gaussian's worth
DIFFUSE_STEPS, DIFFUSE_SIZE = 24, 116  # a start is forgotten by then; these many knots cost eight times the fewest
DIFFUSE_RANGE = 500.0  # the knots' extent over their least spacing
VOID = 0.9  # the error from which a row's likelihood means nothing
TAIL_CARE = 100.0  # the prediction's error is measured in its bulk, but an observation may pick its tail
MOSTLY = 0.6  # the share of graded rows from which trying even knots first costs more than it saves
DIRECT = 7  # steps for which that is then taken to hold
GRADED_SHARE = 0.3  # of all rows and steps, from which the graded ones are most of the cost of a pass
WATCHED_STEPS = 48  # over which a pull on the state is followed, and the frame alone is shunned on each side of one
PULLED = 1e-3  # the mass beyond earlier knots at a pull of 2.5 sds; a lasting one costs the frame alone 0.1 nats
SLACK = 12.0  # an error so far below its goal would meet it a rung lower
HOPELESS = 20.0  # times its limit; a larger error counts as no more
RETRY = 5.0  # so far above its goal, a graded fit is done again at once
FRAME_SHARE = 0.25  # of the tolerance, for the frame alone, whose errors point the same way from step to step
LONGEST_REST = 15  # steps; a try of the frame alone that fails costs half a step
SPLIT_ROWS = 400  # that the frame alone must hold, to save what the calls for the other rows cost
MEMORY = 0.8  # of the running error, so that one hard observation does not move the rung
NEGLIGIBLE = 0.1  # of an even share of the relevance: below it, a row's limit grows in proportion


@dataclass(frozen=True)
class Effort:
    """Rungs of the ladders above, and the running errors at them as shares of their goals."""

    even: int = 0
    graded: int = 0
    even_load: float = 0.5
    graded_load: float = 0.5
    direct: int = 0  # steps for which all rows go straight to graded knots
    rest: int = 0  # steps for which the frame alone is not tried
    pause: int = 0  # the last such rest

    def refused(self) -> "Effort":
        pause = min(2 * self.pause + 1, LONGEST_REST)
        return replace(self, rest=pause, pause=pause)

    def rested(self) -> "Effort":
        return replace(self, rest=self.rest - 1) if self.rest else self.refused()

    def anew(self) -> "Effort":
        """For another pass over the series."""
        return replace(self, rest=0, pause=0)

    def even_size(self, settings: Settings) -> int:
        return settings.basis_size or EVEN_SIZES[self.even]

    def graded_size(self, settings: Settings) -> int:
        return settings.basis_size or GRADED_SIZES[self.graded]

    def after_even(self, error: float, tolerance: float) -> "Effort":
        even, load = _move(self.even, len(EVEN_SIZES), self.even_load, error / tolerance)
        return replace(self, even=even, even_load=load)

    def after_graded(self, load: float) -> "Effort":
        graded, load = _move(self.graded, len(GRADED_SIZES), self.graded_load, load)
        return replace(self, graded=graded, graded_load=load)

    def within(self, rows: int) -> "Effort":
        return replace(self, graded=min(self.graded, _top(rows)))

    def retry(self, load: float, rows: int, settings: Settings) -> "Effort | None":
        """The effort with which to do a graded fit again at once, if it is that far off."""
        if settings.basis_size or load < RETRY or self.graded >= _top(rows):
            return None
        return replace(self, graded=min(self.graded + 2, _top(rows)))


def _top(rows: int) -> int:
    return max(sum(rows * size**2 <= MOST_TERMS for size in GRADED_SIZES) - 1, 1)


def _move(rung: int, rungs: int, load: float, latest: float) -> tuple[int, float]:
    load = MEMORY * load + (1 - MEMORY) * min(latest, RETRY)
    step = (load > 1 and rung + 1 < rungs) - (load < 1 / SLACK and rung > 0)
    return rung + step, 0.4 if step else load


def suits(settings: Settings) -> bool:
    """Whether the settings leave the basis to the knots. A rank or another basis asks for the general train."""
    free = settings.basis in (None, "lagrange") and not (settings.domain or settings.rank)
    return free and (settings.basis_size or LEAST_GRADED) >= LEAST_GRADED


def diffuse_size(curve: Curve, lasting: Tensor, weights: Tensor, t: int, settings: Settings) -> int | None:
    """More knots while a diffuse start leaves detail that has next to no mass, yet decides what later data do."""
    if settings.basis_size or t > DIFFUSE_STEPS or curve.size >= DIFFUSE_SIZE:
        return None
    wide = (curve.knots[-1] - curve.knots[0]) > DIFFUSE_RANGE * curve.widths.amin(0)
    return DIFFUSE_SIZE if float(weights @ (wide & lasting).double()) > 0.25 else None


def graded_limits(tolerance: float, lasting: Tensor) -> Tensor:
    """For each row, by whether its errors last."""
    return lasting.double().mul_(1 / LASTING - 1).add_(1).mul_(tolerance / 2).clamp_min_(GRADED_GOAL)


def graded_load(errors: Tensor, limits: Tensor, weights: Tensor) -> float:
    """The mean error as a share of the limits. A few rows that no knots would mend do not set the cost of all."""
    return float(weights @ (errors / limits).clamp_max_(HOPELESS))


def overlooked(tolerance: float) -> float:
    """The mean error above `rough` that is not worth the calls of another rung."""
    return max(tolerance, GRADED_GOAL)


def rough(tolerance: float) -> float:
    return max(tolerance / 4, ROUGH)


def worth_splitting(held: Tensor) -> bool:
    return len(held) > SPLIT_ROWS and int(held.sum()) > max(SPLIT_ROWS, MOSTLY * len(held))


def release_limits(tolerance: float, relevance: Tensor) -> Tensor:
    """The error on even knots at which each graded row goes back to them. Together these are not worth a rung."""
    return (overlooked(tolerance) / (2 * len(relevance)) / relevance).clamp(rough(tolerance) / 4, FAILED / 4)


def leniency(relevance: Tensor, count: int) -> Tensor:
    """By how much each of `count` rows may pass a limit on the error; infinite for a row of no relevance."""
    return torch.clamp_min((NEGLIGIBLE / count) / relevance, 1.0)
