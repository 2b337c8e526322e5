"""Moving, weighting and resampling the particles of each row."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.algebra import identity, total
from ..vector import Rows, normal
from .twist import Aim, Proposal


class Moved(NamedTuple):
    x: Tensor  # (n, K, m), in natural units
    log_weights: Tensor  # (n, K) in float64; NaN where the model gave no state or no density
    log_ratio: Tensor  # (n, K) their part that is the transition over the proposal


def advance(rows: Rows, before: Tensor, guide: Proposal | Aim | None, z: Tensor | None = None) -> Moved:
    """Draw x_t for each of the particles `before` (n, K, m), with a weight whose mean is p(y_t | x_{t-1}).

    The proposal is for the transition's noise, and the model computes the state from it. So the weight holds for
    coordinates without noise too, whatever the guide. `z` (n, K, at least q) replaces the random numbers.
    """
    shape, like, move = before.shape[:2], rows.model.like, rows.move(before)
    if guide is None:
        shocks, log_ratio = like.new_empty(shape.numel(), 0), like.new_zeros(shape, dtype=torch.float64)
    else:
        width = (guide.loading if isinstance(guide, Aim) else guide.spread).shape[2]
        calm = rows.unconstrained(move(like.new_zeros(shape.numel(), width)))
        z = normal(calm, shape[0], width, shape[1]) if z is None else z[..., :width].mT
        if isinstance(guide, Aim):
            units = identity(guide.loading).to(like.dtype)
            added = [(rows.unconstrained(move(unit.expand(shape.numel(), -1))) - calm).mT for unit in units]
            shocks, log_ratio = guide.draw(calm, z, torch.stack(added, 3).nan_to_num_(0.0, 0.0, 0.0))
        else:
            shocks, log_ratio = guide.draw(calm, z)
        shocks = shocks.mT.flatten(0, 1).to(like.dtype)
    x = move(shocks).view(*shape, -1)
    if rows.datum is not None and rows.datum.ended is not None:  # a series that is over keeps its last state
        x = before.where(rows.datum.ended[:, None, None], x)
    log_weights = log_ratio + rows.log_likelihood(x) + 0 * total(x)
    return Moved(x, rows.unless_ended(log_weights.masked_fill_(log_weights == math.inf, math.nan)), log_ratio)


def normalised(log_weights: Tensor) -> Tensor:
    """Weights that sum to one along the last axis; equal ones where all are zero."""
    return log_weights.softmax(-1).nan_to_num_(1 / log_weights.shape[-1])


def counted(log_weights: Tensor) -> Tensor:
    """Weights along the last axis for learning a guide, in which the largest quarter count equally.

    A guide that one lucky filter has taught would know only that filter's mode. Negligible weights are zero, since
    they may belong to states that are vast.
    """
    top = log_weights.topk(math.ceil(log_weights.shape[-1] / 4)).values
    weights = normalised(log_weights.minimum(top.where(top.isfinite(), math.inf).amin(-1, keepdim=True)))
    return weights.masked_fill_(weights < 1e-6, 0.0)


def variance(weights: Tensor) -> Tensor:
    """Of the log of the mean of independent weights, estimated from the `normalised` ones."""
    return (weights.square().sum(-1) - 1 / weights.shape[-1]).clamp_min(0)


def ancestors(weights: Tensor, count: int) -> Tensor:
    """(..., count) by systematic resampling along the last axis."""
    ends = weights.cumsum(-1).mul_(count).add_(torch.rand_like(weights[..., :1])).long().clamp_(0, count)[..., :-1]
    passed = ends.new_zeros(*weights.shape[:-1], count + 1).scatter_add_(-1, ends, ends.new_ones(()).expand_as(ends))
    return passed[..., :count].cumsum(-1)  # a search for each level takes four times as long


def pick(x: Tensor, index: Tensor) -> Tensor:
    """The particles `index` (n, J) of each row of `x` (n, K, m)."""
    starts = torch.arange(0, x.shape[0] * x.shape[1], x.shape[1], device=x.device)
    return x.flatten(0, 1).index_select(0, (index + starts[:, None]).flatten()).view(*index.shape, -1)
