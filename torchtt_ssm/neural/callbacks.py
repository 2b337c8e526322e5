"""What Lightning's checkpoints and logs need from a module that takes many optimiser steps on each batch.

Lightning has no public way to do these things, so this file alone uses its private members.
"""

from types import SimpleNamespace
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

AUTOMATIC: Any = SimpleNamespace(automatic_optimization=True)  # all that a timed checkpoint reads of the module


class ManyUpdates(Callback):
    """Saves the checkpoints that `ModelCheckpoint` would miss, and puts all logs on the axis of `global_step`."""

    def __init__(self) -> None:
        self._began = 0  # the `global_step` before the batch

    @classmethod
    def attach(cls, trainer: Any) -> None:
        """It goes before the other callbacks. Batches are few and slow, so each one is logged."""
        if not any(isinstance(callback, cls) for callback in trainer.callbacks):
            trainer.callbacks.insert(0, cls())
        trainer.log_every_n_steps = min(trainer.log_every_n_steps, 1)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        # `self.log`, `LearningRateMonitor` and `DeviceStatsMonitor` write at this count, which is otherwise of batches.
        trainer.fit_loop.epoch_loop._batches_that_stepped = self._began = trainer.global_step

    on_train_epoch_start = on_validation_start = on_test_start = on_train_batch_start

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *batch: Any) -> None:
        """`every_n_train_steps` saves after each batch that reaches or passes a multiple of it."""
        for saver in trainer.checkpoint_callbacks:
            if not isinstance(saver, ModelCheckpoint):
                continue
            if not (every := saver._every_n_train_steps):
                # Under manual optimisation it would return before it looks at `train_time_interval`.
                ModelCheckpoint.on_train_batch_end(saver, trainer, AUTOMATIC, *batch)
            elif trainer.global_step // every > self._began // every:
                _save(saver, trainer)


def _save(saver: ModelCheckpoint, trainer: Trainer) -> None:
    """Now, or after the next validation if the monitored figure does not exist yet."""
    if saver._should_skip_saving_checkpoint(trainer):
        return
    figures = saver._monitor_candidates(trainer)
    if saver.monitor is None or saver.monitor in figures:
        saver._save_topk_checkpoint(trainer, figures)
        saver._save_last_checkpoint(trainer, figures)
    else:
        saver._defer_save_until_validation = True
