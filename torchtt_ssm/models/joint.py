"""The joint density of whole paths and the data, by the model's own methods."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .bound import BoundModel
from .contract import Model, ModelError
from .datum import Datum
from .noise import complete


def log_joint(
    model: BoundModel,
    data: Sequence[Datum],
    theta: Tensor,
    states: Tensor,
    *,
    follow: bool = False,
    padding: bool = True,
    module: Model | None = None,
) -> Tensor:
    """log p(x_0..x_T, y_1..y_T | theta), (N,) in float64, over the coordinates that have noise or are discrete.

    It is -inf where a coordinate without noise, or an exact observation, is not what the model computes.

    Args:
        model: The call must be inside its context.
        data: The steps 1..T. A `Datum` may hold a row for each path.
        theta: (N, D) in natural units.
        states: (N, T + 1, m) in natural units.
        follow: Compute the coordinates without noise afresh, and do not check them. A gradient in the module's
            weights needs that, as they move with the weights.
        padding: Whether the steps after the end of a row's series count.
        module: Stands in for the model's own copy.
    """
    flat = model.flat if module is None else replace(model.flat, module=module)
    p, x = model.parameters.view(theta), states[:, 0].contiguous()
    slack = torch.finfo(x.dtype).eps ** 0.25  # far above any filter's rounding, even from a diffuse start
    excess, size = torch.zeros_like(x[:, 0]), states.detach().abs().amax((1, 2)) if not follow else None

    def checked(computed: Tensor, given: Tensor) -> Tensor:
        nonlocal excess
        if size is not None:
            gap = (computed.detach() - given).abs_().sub_(given.abs(), alpha=slack)
            excess = torch.fmax(excess, gap.nan_to_num_(0.0).amax(1))
        return computed if follow else given

    computed, terms = complete(flat.initial(p), x)
    x, total = checked(computed, x), terms.double()
    for datum, given in zip(data, states.unbind(1)[1:], strict=False):
        given = given.contiguous()
        computed, terms = complete(flat.transition(x, p, datum.step), given)
        if not padding and datum.ended is not None:
            computed, terms = torch.where(datum.ended[:, None], given, computed), terms.masked_fill(datum.ended, 0.0)
        x, total = checked(computed, given), total + terms
        if not datum.empty:
            y = datum.y.expand(len(x), -1)
            computed, terms = complete(flat.observation(x, p, datum.step), y, datum.present)
            if model.exact and follow and computed.requires_grad:
                raise ModelError(
                    "observation() is exact and depends on the weights, so paths give no gradient; add noise"
                )
            checked(computed, y)
            total = total + terms
    return total if size is None else total.masked_fill(excess > slack * size, -math.inf)
