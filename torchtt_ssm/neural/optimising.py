"""The weight decay of the default optimiser, and the steps of schedulers, which Lightning leaves to the module."""

from typing import Any

from lightning.pytorch import Trainer
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

SCORE = "val/log_evidence"


def decay(model: nn.Module, pull: float) -> None:
    """Move the trained matrices of linear layers towards zero by `pull` times each entry, which counts as 1 at most."""
    for layer in model.modules():
        if isinstance(layer, nn.Linear):
            for matrix in layer.parameters(recurse=False):
                if matrix.dim() == 2 and matrix.grad is not None:
                    matrix.detach().sub_(matrix.detach().clamp(-1, 1), alpha=pull)


def step_schedulers(trainer: Trainer, interval: str, done: int) -> None:
    """Step those that are due after `done` epochs or batches, for the `interval` "epoch" or "step"."""
    for config in trainer.lr_scheduler_configs:
        scheduler: Any = config.scheduler
        if config.interval != interval or done % config.frequency:
            continue
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()
        elif (score := trainer.callback_metrics.get(SCORE)) is not None:
            scheduler.step(score if scheduler.mode == "max" else -score)
