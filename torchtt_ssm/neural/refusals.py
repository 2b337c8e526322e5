"""What a `Trainer` cannot do for `HybridModule`. Each refusal says what to do instead.

The module takes many optimiser steps on each batch, which Lightning calls manual optimisation, and it has no loss.
"""

import inspect
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler, LearningRateFinder, ModelPruning, SpikeDetection
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from torch.optim import Optimizer

PRECISIONS = ("32-true", "64-true", "bf16-mixed")  # the last has no effect, since the model is called without autocast
LARGER_BATCHES = "Raise the DataLoader's batch_size instead"
CALLBACKS = {
    GradientAccumulationScheduler: LARGER_BATCHES,
    LearningRateFinder: 'It needs a loss for each step. Compare "val/log_evidence" for a few values of learning_rate',
    SpikeDetection: 'It needs a loss for each step. Watch "train/gradient_norm", and set gradient_clip_val',
    ModelPruning: "The inference cannot copy a pruned layer. Prune after training, and call torch's prune.remove",
}


def check_machine(trainer: Trainer) -> None:
    """The device, the precision and the strategy, before they change the model."""
    if (device := trainer.strategy.root_device.type) not in ("cpu", "cuda"):
        raise ValueError(f'the inference needs float64, which {device} lacks; pass accelerator="cpu" to the Trainer')
    if trainer.precision not in PRECISIONS:
        raise ValueError(
            f"precision={trainer.precision!r} is too coarse for the inference. Leave it out of the Trainer, and pass "
            'dtype="float32" to HybridModule to save time and memory'
        )
    if not isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy):
        raise ValueError(
            f"the inference needs the whole model on each device, which {type(trainer.strategy).__name__} does not "
            'give it; pass strategy="ddp" to the Trainer'
        )


def check_training(trainer: Any) -> None:
    """The options and callbacks that belong to automatic optimisation."""
    if trainer.gradient_clip_val or trainer.gradient_clip_algorithm == "value":
        raise ValueError(
            "the Trainer cannot clip these gradients. Leave gradient_clip_val and gradient_clip_algorithm out of it, "
            f"and use HybridModule(model, gradient_clip_val={trainer.gradient_clip_val or 1.0}), which limits the norm"
        )
    if trainer.accumulate_grad_batches != 1:
        raise ValueError(
            "HybridModule takes all its updates on one batch before the next, so leave accumulate_grad_batches out of "
            f"the Trainer. {LARGER_BATCHES}"
        )
    for kind, advice in CALLBACKS.items():
        if any(isinstance(callback, kind) for callback in trainer.callbacks):
            raise ValueError(f"HybridModule cannot be trained with {kind.__name__}. {advice}")


def check_optimizers(optimizers: Sequence[Optimizer]) -> None:
    """There must be one, and it must step on a gradient that it is given."""
    count = sum(bool(optimizer.param_groups) for optimizer in optimizers)  # Lightning puts an empty one for none
    if count != 1:
        raise ValueError(
            f"configure_optimizers must return one optimiser, and gave {count}. For several learning rates, give one "
            "optimiser several groups of parameters"
        )
    closure = inspect.signature(type(optimizers[0]).step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise ValueError(
            f"{type(optimizers[0]).__name__} needs the same loss at each call, but each update of HybridModule draws "
            "other paths. Use an optimiser such as Adam, or minimise -Evidence(model, data).estimate() in your own loop"
        )
