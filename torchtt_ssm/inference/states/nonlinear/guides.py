"""What the frame knows of the observations still to come, as a proposal for each step's noise (twisting)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ....models.datum import Datum
from .algebra import identity, lower_inverse, root_or, total
from .prediction import Form
from .rows import Rows
from .step import FrameStep, frame_step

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
        """(n, P), at unconstrained states (n, m, P)."""
        gap = x.mT - self.centre.mT
        return total(torch.baddbmm(self.pull.mT, gap, self.precision.mT, alpha=-0.5).mul_(gap)).nan_to_num_(
            0.0, 0.0, 0.0
        )


def guides(steps: list[FrameStep]) -> list[Guide]:
    """A backward information filter through consecutive steps. It empties the list as it goes, to save memory.

    The likelihood of a step's observation and of all later ones is exp(d . pull - d' precision d / 2).
    """
    found: list[Guide] = []
    later, later_pull = torch.zeros_like(steps[-1].filtered.root), torch.zeros_like(steps[-1].filtered.mean[..., None])
    while steps:
        prediction, update, _, increment = steps.pop()
        site, site_pull = update.site(prediction.law)
        precision, pull, loading = later + site, later_pull + site_pull, prediction.loading
        weighed, unit = loading.mT @ precision, identity(loading)
        sharpness = root_or(unit + weighed @ loading, unit)
        spread = lower_inverse(sharpness)
        covariance = spread.mT @ spread
        offset, gain = covariance @ (loading.mT @ pull), -covariance @ weighed
        centre, defence = prediction.law.mean[..., None], increment.error.clamp_max(MOST_DEFENCE)[:, None]
        offset, gain = offset.nan_to_num_(0.0, 0.0, 0.0), gain.nan_to_num_(0.0, 0.0, 0.0)
        found.append(Guide(centre, offset, gain, sharpness, spread, later_pull, later, defence))
        if steps:
            precision, pull = precision.baddbmm_(weighed.mT, gain), pull - weighed.mT @ offset  # over the noise
            if prediction.residual is not None:
                blur = identity(precision) + precision @ prediction.residual
                both = torch.linalg.solve_ex(blur, torch.cat([precision, pull], 2))[0]
                precision, pull = both[..., :-1], both[..., -1:]
            before = steps[-1]
            slope = before.update.unwhitened(prediction.slope, before.prediction.law)
            later = slope.mT @ precision @ slope
            later = (later + later.mT).div_(2).nan_to_num_(0.0, 0.0, 0.0)
            shift = (before.filtered.mean - before.prediction.law.mean)[..., None]
            later_pull = (slope.mT @ pull + later @ shift).nan_to_num_(0.0, 0.0, 0.0)
    return found[::-1]


def frame_pass(rows: Rows, data: Sequence[Datum]) -> list[FrameStep]:
    """The frame's steps from 0 to the last of `data`."""
    relevance = rows.theta.new_full((len(rows.theta),), 1 / len(rows.theta), dtype=torch.float64)
    steps, form = [frame_step(rows, None, Form(0), relevance)], Form.of(rows.model)
    for datum in data:
        steps.append(frame_step(rows.at(datum), steps[-1].filtered, form, relevance))
        form = steps[-1].prediction.form
    return steps
