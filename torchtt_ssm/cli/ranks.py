"""Running one function in every process of a job."""

import multiprocessing
import os
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from typing import Any

import torch

from ..data.options import on_command_line
from ..learning.devices import Rank, choose_device, device_kind
from .console import say
from .failures import guarded

PATIENCE = timedelta(days=20)  # a rank that is done waits this long for the slowest
Work = Callable[[Rank], int]


def launch(work: Work, device: str, count: int) -> int:
    """Run `work` on `count` new processes, or on those that torchrun started. The status is this process's.

    The first call on a GPU takes memory there until the process ends. So each process tries only its own GPU, and the
    one that starts them tries none.
    """
    kind, external = device_kind(device), "TORCHELASTIC_RUN_ID" in os.environ
    if count < 1:
        raise ValueError(f"--devices must be at least 1, got {count}")
    if count == 1 and not external:
        return work(Rank(choose_device(device)))
    if ":" in device:
        raise ValueError("several processes take a GPU each, so --device must be cuda and not a numbered one")
    count = int(os.environ["LOCAL_WORLD_SIZE"]) if external else count
    if kind == "cuda" and count > torch.cuda.device_count():
        shortage = f"{count} processes need a GPU each, and there are {torch.cuda.device_count()}"
        if device != "auto":
            raise ValueError(f"{shortage}; use --device cpu")
        say(f"note: {shortage}, so they use the CPU")
        device = "cpu"
    # Lightning takes seconds to import, which a single process is spared.
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
    from lightning.fabric.strategies import DDPStrategy

    fabric = Fabric(
        accelerator="cpu",  # it only starts and joins the processes, which choose their devices themselves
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
        return fabric.launch(partial(_in_rank, work, device))
    except KeyboardInterrupt:
        started = set(multiprocessing.active_children()) - others
        for process in started if os.name == "posix" else ():  # Windows would kill them, and gives Ctrl-C to all anyway
            process.terminate()
        for process in started:
            process.join()  # each saves its run and ends
        raise


def _in_rank(work: Work, device: str, fabric: Any) -> int:
    def on_own_device() -> int:
        chosen = choose_device(device, number=fabric.local_rank)
        if chosen.type == "cuda":
            torch.cuda.set_device(chosen)
        with on_command_line():
            return work(Rank(chosen, fabric.global_rank, fabric.world_size))

    try:
        return guarded(on_own_device, last=True)
    finally:
        # Fabric leaves a gloo group open, and its threads abort the process if they outlive the interpreter.
        torch.distributed.destroy_process_group()
