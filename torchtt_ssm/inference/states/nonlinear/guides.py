"""What the frame knows of the observations still to come, as a proposal for each step's noise (twisting)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.datum import Datum
from .algebra import identity, lower_inverse, root_or
from .rows import Rows
from .step import FrameStep, frame_step, noise_width

MOST_DEFENCE = 0.5  # so a useless guide costs at most half of the particles, and so does distrust of a good one


class Guide(NamedTuple):
    """For one step, in float64. d is an unconstrained state less `centre`.

    The noise is proposed from N(offset + gain d, (sharpness sharpness')^-1), at the state that no noise would give.
    The later observations' log-likelihood is about d . pull - d' precision d / 2, at the state that is reached.
    """

    centre: Tensor  # (n, m, 1)
    offset: Tensor  # (n, q, 1)
    gain: Tensor  # (n, q, m)
    sharpness: Tensor  # (n, q, q), lower triangular
    spread: Tensor  # its inverse
    pull: Tensor  # (n, m, 1)
    precision: Tensor  # (n, m, m)
    defence: Tensor  # (n, 1) the share of the noise that is drawn as the model says: the step's measured error

    def foresight(self, x: Tensor) -> Tensor:
        """(n, P), at unconstrained states (n, m, P), which it overwrites."""
        gap = x.sub_(self.centre)
        return torch.baddbmm(self.pull, self.precision, gap, alpha=-0.5).mul_(gap).sum(1).nan_to_num_(0.0, 0.0, 0.0)


def guides(steps: list[FrameStep]) -> list[Guide]:
    """A backward information filter through consecutive steps. It empties the list as it goes, to save memory.

    It works on u, the state whitened by its prediction, in which the likelihood of this and all later observations is
    exp(u . pull - u' precision u / 2).
    """
    found: list[Guide] = []
    unit, last = identity(steps[-1].filtered.root), steps[-1].filtered
    precision, pull = torch.zeros_like(last.root), torch.zeros_like(last.mean[..., None])  # in the filtered law's units
    while steps:
        prediction, update, _, increment = steps.pop()
        whiten, undo = lower_inverse(prediction.law.root), torch.linalg.inv_ex(update.root)[0]
        later, site, mean = undo.mT @ precision @ undo, undo.mT @ undo, update.mean[..., None]
        later_pull = undo.mT @ pull + later @ mean
        precision, pull = later + site - unit, later_pull + site @ mean
        loading, slope = whiten @ prediction.loading, whiten @ prediction.slope
        weighed, small = precision @ loading, identity(loading)
        sharpness = root_or(small + loading.mT @ weighed, small)
        spread = lower_inverse(sharpness)
        covariance = spread.mT @ spread
        parts = (
            prediction.law.mean[..., None],
            covariance @ (loading.mT @ pull),
            -covariance @ weighed.mT @ whiten,
            sharpness,
            spread,
            whiten.mT @ later_pull,
            whiten.mT @ later @ whiten,
            increment.error.clamp_max(MOST_DEFENCE)[:, None],
        )
        found.append(Guide(*(part.nan_to_num(0.0, 0.0, 0.0) for part in parts)))
        if steps:
            blurred = torch.linalg.solve_ex(unit + (unit - slope @ slope.mT) @ precision, slope)[0].mT
            precision, pull = blurred @ precision @ slope, blurred @ pull
            precision, pull = ((precision + precision.mT) / 2).nan_to_num(0.0, 0.0, 0.0), pull.nan_to_num(0.0, 0.0, 0.0)
    return found[::-1]


def frame_pass(rows: Rows, data: Sequence[Datum]) -> list[FrameStep]:
    """The frame's steps from 0 to the last of `data`."""
    relevance = rows.theta.new_full((len(rows.theta),), 1 / len(rows.theta), dtype=torch.float64)
    steps, width = [frame_step(rows, None, 0, relevance)], noise_width(rows.model)
    for datum in data:
        steps.append(frame_step(rows.at(datum), steps[-1].filtered, width, relevance))
        width = steps[-1].prediction.loading.shape[2]
    return steps
