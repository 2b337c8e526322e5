"""Sharing work among the ranks of a process group: many series, or the draws of one posterior's paths."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist

from ..inference.estimate import Block, Estimate, Sampler
from ..inference.parcel import Parcel
from ..inference.paths import Paths
from ..inference.states.problem import InferenceError
from ..models.devices import CPU
from .devices import Rank, gather
from .setup import Setup, blaming


def claim(rank: Rank, count: int) -> Iterator[int]:
    """This rank's share of `range(count)`. Each number goes to the rank that asks first. Use it once in a job."""
    if rank.world_size == 1:
        yield from range(count)
        return
    assert dist.group.WORLD is not None
    store = dist.group.WORLD.get_group_store()
    while (number := store.add("torchtt_ssm/claimed", 1) - 1) < count:
        yield number


def _draw_share(rank: Rank, estimate: Estimate, blocks: list[Block]) -> list[Any]:
    """Every rank's packed blocks. A failure travels as its message, so that no rank is left waiting."""
    share: Any
    try:
        with blaming(estimate.t):
            drawn = estimate.draw(blocks[rank.global_rank :: rank.world_size])
        share = Parcel.of(drawn)
    except (InferenceError, ValueError) as error:
        share = str(error)
    return gather(share, rank.world_size)


@contextmanager
def leading(rank: Rank) -> Iterator[Sampler]:
    """For rank 0: a sampler that the other ranks help with, by `follow`, until the context ends."""

    def sampler(estimate: Estimate, blocks: list[Block]) -> list[Paths]:
        if len(blocks) == 1 or rank.world_size == 1:
            return estimate.draw(blocks)
        tracks = estimate.problem.pool and estimate.problem.pool.tracks
        parcel = Parcel.of([list(estimate.problem.data), tracks, estimate.recursion])
        gather((parcel, blocks, estimate.problem.model.device.type), rank.world_size)
        shares = []
        for share in _draw_share(rank, estimate, blocks):
            if isinstance(share, str):
                raise InferenceError(share)
            shares.append(share.open(estimate.problem.model.device))
        return [shares[k % len(shares)][k // len(shares)] for k in range(len(blocks))]

    try:
        yield sampler
    finally:
        gather(None, rank.world_size)


def follow(rank: Rank, setup: Setup) -> None:
    """For the other ranks: draw a share of whatever rank 0 asks for, until it is done."""
    while (request := gather(None, rank.world_size)[0]) is not None:
        parcel, blocks, kind = request
        own = setup.to(CPU) if kind == "cpu" else setup  # the model may be one that only a CPU can run
        data, tracks, recursion = parcel.open(own.device)
        _draw_share(rank, Estimate(own.bind(data, data[0].step, tracks), recursion, ()), blocks)
