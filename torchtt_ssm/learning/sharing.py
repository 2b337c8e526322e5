"""Sharing work among the ranks of a process group: many series, or the draws of one posterior's paths."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import torch.distributed as dist
from lightning.fabric import Fabric

from ..inference.paths import Paths
from ..inference.states.problem import InferenceError
from ..results.posterior import Block, Posterior, Sampler
from ..runs.saved import CODEC
from .devices import gather
from .run import Setup, blaming


def claim(fabric: Fabric, count: int) -> Iterator[int]:
    """This rank's share of `range(count)`. Each number goes to the rank that asks first. Use it once in a job."""
    if fabric.world_size == 1:
        yield from range(count)
        return
    assert dist.group.WORLD is not None
    store = dist.group.WORLD.get_group_store()
    while (number := store.add("torchtt_ssm/claimed", 1) - 1) < count:
        yield number


def _draw_share(fabric: Fabric, posterior: Posterior, blocks: list[Block]) -> list[Any]:
    """Every rank's packed blocks. A failure travels as its message, so that no rank is left waiting."""
    share: Any
    try:
        with blaming(posterior.t):
            drawn = posterior._draw(blocks[fabric.global_rank :: fabric.world_size])
        share = CODEC.pack([[getattr(paths, field.name) for field in fields(Paths)] for paths in drawn])
    except (InferenceError, ValueError) as error:
        share = str(error)
    return gather(share, fabric.world_size)


@contextmanager
def leading(fabric: Fabric) -> Iterator[Sampler]:
    """For rank 0: a sampler that the other ranks help with, by `follow`, until the context ends."""

    def sampler(posterior: Posterior, blocks: list[Block]) -> list[Paths]:
        if len(blocks) == 1 or fabric.world_size == 1:
            return posterior._draw(blocks)
        gather((CODEC.pack([list(posterior._problem.data), posterior._recursion]), blocks), fabric.world_size)
        shares = []
        for share in _draw_share(fabric, posterior, blocks):
            if isinstance(share, str):
                raise InferenceError(share)
            shares.append(CODEC.unpack(share, posterior._problem.model.device))
        return [Paths(*shares[k % len(shares)][k // len(shares)]) for k in range(len(blocks))]

    try:
        yield sampler
    finally:
        gather(None, fabric.world_size)


def follow(fabric: Fabric, setup: Setup) -> None:
    """For the other ranks: draw a share of whatever rank 0 asks for, until it is done."""
    while (request := gather(None, fabric.world_size)[0]) is not None:
        data, recursion = CODEC.unpack(request[0], setup.like.device)
        _draw_share(fabric, Posterior(setup.bind(data, data[0].step), recursion, ()), request[1])
