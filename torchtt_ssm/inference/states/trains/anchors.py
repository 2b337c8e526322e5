"""A few earlier marginals, and how far later data have moved each of their states.

A marginal is accurate within the reach of its nodes. Later observations can pull the state beyond that, at once or by
many small steps. The filter then takes the steps again from a marginal that is still in place, behind a Gaussian
approximation that knows all of them. It keeps about two marginals for each power of four of their age.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..gaussian.chain import Chain
from .marginal import Marginal

BASE, PANEL_BASE = 4, 16  # the filters of a panel are most of its memory
PULLED = 0.55  # of a basis' reach: when a state's mean has moved so far, its law begins to leave the nodes


class Anchor(NamedTuple):
    """A marginal. Given its whitened state u, that of the anchor before it has the mean `offset` + `gain` u."""

    marginal: Marginal
    offset: Tensor  # (n,)
    gain: Tensor  # (n,)


def is_kept(step: int, t: int, shared: bool) -> bool:
    """Whether the marginal of `step`, from one on, is an anchor at step `t`. A panel's data are not `shared`."""
    spacing, base = 1, BASE if shared else PANEL_BASE
    while step % (base * spacing) == 0:
        spacing *= base
    return t - step < 2 * spacing


def extended(
    anchors: Sequence[Anchor], chain: Chain, marginals: Sequence[Marginal], shared: bool
) -> tuple[Anchor, ...]:
    """With the `marginals` of some of the steps of a `chain` that starts at the last anchor, its last step included."""
    found, first = list(anchors), anchors[-1].marginal.t if anchors else 0
    for marginal in marginals:
        if not found:
            found.append(Anchor(marginal, *(torch.zeros_like(marginal.mean),) * 2))
            continue
        before = found[-1].marginal
        low, high = before.t - first, marginal.t - first
        gain = chain.slope[low] if high == low + 1 else chain.slope[low:high].prod(0)
        found.append(Anchor(marginal, (chain.mean[low] - before.mean) / before.sd, gain * chain.sd[low] / before.sd))
    kept: list[Anchor] = []
    dropped = None
    for anchor in found:
        if dropped is not None:
            offset = torch.addcmul(dropped.offset, dropped.gain, anchor.offset)
            anchor = Anchor(anchor.marginal, offset, dropped.gain * anchor.gain)
        dropped = None if is_kept(anchor.marginal.t, found[-1].marginal.t, shared) else anchor
        kept += [anchor] * (dropped is None)
    return tuple(kept)


def pulls(anchors: Sequence[Anchor]) -> Tensor:
    """(A, n): how far each anchor's state lies from its nodes' centre given all the data, as a share of the limit."""
    means = [torch.zeros_like(anchors[-1].offset)]
    for anchor in anchors[:0:-1]:
        means.append(torch.addcmul(anchor.offset, anchor.gain, means[-1]))
    reach = min(anchor.marginal.basis.reach for anchor in anchors)
    return torch.stack(means[::-1]).abs_().div_(PULLED * reach)
