"""Running one function in every process of a job."""

import multiprocessing
import os
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any

import torch

from ..learning.devices import Rank, choose_device
from .failures import guarded

PATIENCE = timedelta(days=20)  # a rank that is done waits this long for the slowest
Work = Callable[[Rank], int]


def launch(work: Work, device: str, count: int) -> int:
    """Run `work` on `count` new processes, or on those that torchrun started. The status is this process's."""
    chosen, external = choose_device(device), "TORCHELASTIC_RUN_ID" in os.environ
    if count < 1:
        raise ValueError(f"--devices must be at least 1, got {count}")
    if count == 1 and not external:
        return work(Rank(chosen))
    if ":" in device:
        raise ValueError("several processes take a GPU each, so --device must be cuda and not a numbered one")
    count = int(os.environ["LOCAL_WORLD_SIZE"]) if external else count
    if chosen.type == "cuda" and count > torch.cuda.device_count():
        raise ValueError(
            f"{count} processes need a GPU each, and there are {torch.cuda.device_count()}; use --device cpu"
        )
    # Lightning takes seconds to import, which a single process is spared.
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
    from lightning.fabric.strategies import DDPStrategy

    fabric = Fabric(
        accelerator=chosen.type,
        devices=count,
        num_nodes=int(os.environ["WORLD_SIZE"]) // count if external else 1,
        plugins=TorchElasticEnvironment() if external else LightningEnvironment(),
        # Ranks exchange only packed objects, which live on the CPU.
        strategy=DDPStrategy(
            process_group_backend="gloo", timeout=PATIENCE, start_method="popen" if external else "spawn"
        ),
    )
    others = set(multiprocessing.active_children())
    try:
        return fabric.launch(partial(_in_rank, work))
    except KeyboardInterrupt:
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()  # each saves its run and ends
        raise


def _in_rank(work: Work, fabric: Any) -> int:
    try:
        return guarded(partial(work, Rank(fabric.device, fabric.global_rank, fabric.world_size)))
    finally:
        # Fabric leaves a gloo group open, and its threads abort the process if they outlive the interpreter.
        torch.distributed.destroy_process_group()
