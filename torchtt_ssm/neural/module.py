"""The LightningModule that trains a model's networks."""

import math
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import LightningModule

from ..inference.states.problem import InferenceError
from ..inference.verdict import ReliabilityWarning
from ..learning.devices import choose_dtype, gather
from ..models.base import StateSpaceModel
from ..models.calling.bound import model_context
from ..models.contract import ModelError, require_model
from ..numerics.points import seeded
from .acceleration import Acceleration, Stride
from .drawing import draw_batch, make_setup, training_settings
from .passes import Result
from .proposal import Memory
from .samples import Sample
from .tally import BOUND_VARIANCE, Tally
from .windows import Window, fingerprint

VERSION = 2  # of what this module adds to Lightning's checkpoint; the first states none
SCORE = "val/log_evidence"
PARTICLES = 64  # of a window at first; once they are twisted, more do little for a gradient
TERMS = 2048  # steps of paths in one update, unless one path of each window has more; fewer cost as much in calls
VALIDATION_VARIANCE = 0.005  # of a window's log evidence, which is then too low by a four-hundredth of a nat


def _windows(batch: Any) -> list[Window]:
    batch = batch if isinstance(batch, list | tuple) else [batch]
    if not all(isinstance(window, Window) for window in batch):
        raise TypeError(f"a batch must hold windows, as from DataLoader(windows(y)); got {type(batch[0]).__name__}")
    return list(batch)


class HybridModule(LightningModule):
    """Maximises the log evidence of windows over the `nn.Parameter`s of `model`, with its prior integrated out.

    Train and validate it on a `DataLoader` of `windows`. The score to monitor is "val/log_evidence", with mode "max".
    Override `configure_optimizers` for another optimiser than Adam; a scheduler that it returns steps once an epoch.

    Args:
        model: It is trained in place. Give it again to `load_from_checkpoint`.
        learning_rate: For Adam.
        weight_decay: Each step of that optimiser pulls the matrices of linear layers towards zero, by this times the
            learning rate times the entry. An entry counts as 1 at most, so data can hold a large one.
        updates: The optimiser steps on each batch's paths. Each draws some of them by weight.
        accelerate: Whether to carry momentum from batch to batch, and to leave a running mean of the weights in the
            model. Otherwise only the optimiser moves them.
        min_ess: A window is skipped if, even after refinement, its log evidence has a variance above -log(min_ess).
            One that the learner has taken is skipped if its path ESS is below this.
        pooled: Whether the windows of a batch share the parameters of the prior. Otherwise each has its own.
        seed: It fixes the paths. Validation draws the same random numbers every time.
        dtype: Of the inference, float64 or float32. The weights keep their own.
        settings: As for `Evidence`, but a batch starts with 64 `samples` for each window.

    Attributes:
        refined: How many training windows have been refined, on all ranks together.
        skipped: How many have been skipped.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        learning_rate: float = 0.01,
        weight_decay: float = 0.1,
        updates: int = 20,
        accelerate: bool = True,
        min_ess: float = 0.1,
        pooled: bool = False,
        seed: int = 0,
        dtype: str = "float64",
        **settings: Any,
    ) -> None:
        super().__init__()
        require_model(model)
        if not any(weight.requires_grad for weight in model.parameters()):
            raise ModelError("the model has no nn.Parameter to train; SequentialLearner is all that it needs")
        if updates < 1 or not 0 <= min_ess <= 1:
            raise ValueError(f"updates must be at least 1 and min_ess from 0 to 1, got {updates} and {min_ess}")
        if not 0 <= weight_decay < 1:
            raise ValueError(f"weight_decay must be at least 0 and below 1, got {weight_decay}")
        choose_dtype(dtype)
        self._settings, self._particles = training_settings(settings), settings.get("samples", PARTICLES)
        self.save_hyperparameters(ignore="model", logger=False)
        self.automatic_optimization = False
        self.model, self.refined, self.skipped = model, 0, 0
        self._acceleration = Acceleration()
        self._proposals: Memory = {}  # where each window last had its parameters
        self._used: list[float] = []  # how many windows each batch of this epoch was trained on
        self._validated: dict[tuple[int, int, bytes], Tally] = {}

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.model.parameters(), self.hparams["learning_rate"])
        optimizer.register_step_post_hook(self._decay)  # a second group of weights would not fit stored checkpoints
        return optimizer

    def _decay(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        pull = self.hparams["weight_decay"] * optimizer.param_groups[0]["lr"]
        for layer in self.model.modules():
            if isinstance(layer, torch.nn.Linear):
                for matrix in layer.parameters(recurse=False):
                    if matrix.dim() == 2 and matrix.grad is not None:
                        matrix.detach().sub_(matrix.detach().clamp(-1, 1), alpha=pull)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type not in ("cpu", "cuda"):
            device = self.trainer.strategy.root_device.type
            raise ValueError(
                f'the inference needs float64, which {device} lacks; pass accelerator="cpu" to the Trainer'
            )

    def _draw(
        self,
        batch: list[Window],
        allowed: float,
        worst: float,
        seed: int,
        memory: Memory | None,
        usable: Callable[[Result], bool],
    ) -> tuple[list[Result], list[Sample]]:
        """A window on which the inference fails has no paths. Raising on one rank would leave the others waiting."""
        setup = make_setup(self.model, self._settings, seed, self.hparams["dtype"])
        with setup.drawing():
            found = draw_batch(setup, batch, allowed, worst, self.hparams["pooled"], self._particles, memory, usable)
        for window, result in zip(batch, found[0], strict=True):
            if result.failure is not None:
                where = f"counting from row {window.start - window.burn_in + 1} of its series"
                warnings.warn(f"a window failed; {where}, {result.failure}", ReliabilityWarning, stacklevel=2)
        return found

    def on_train_start(self) -> None:
        if not self.global_step:  # a run that is resumed keeps its momentum
            self._acceleration = Acceleration()

    def training_step(self, batch: Any, batch_idx: int) -> None:
        with seeded(self.device, self.hparams["seed"], "train", self.current_epoch, batch_idx, self.global_rank):
            weights = {name: weight for name, weight in self.model.named_parameters() if weight.requires_grad}
            for _ in range(2):
                with self._acceleration.ahead(weights if self.hparams["accelerate"] else {}) as stride:
                    kept, total = self._paths(_windows(batch))
                    if total.skipped < total.windows or not self._acceleration.lead:
                        return self._train(kept, total, stride)
                # The momentum may have carried a weight out of its range, so the batch is tried at the mean.
                self._acceleration = Acceleration(self._acceleration.batches)

    def _paths(self, batch: list[Window]) -> tuple[list[Sample], Tally]:
        """Those of this rank's windows that are fit to train on, and the figures of all ranks."""
        least, seed = self.hparams["min_ess"], int(torch.randint(2**62, (), device="cpu"))

        def usable(result: Result) -> bool:
            # A pool's weights are those of its parameters, and say little of any one window's paths.
            return result.sharers > 1 or not result.is_below(least)

        worst = -math.log(least) if least else math.inf
        results, samples = self._draw(batch, self._settings.allowance, worst, seed, self._proposals, usable)
        kept = {k for sample in samples for k in sample.members}
        tallies = [Tally.of(window, results[k], k not in kept) for k, window in enumerate(batch)]
        total = Tally.sum(tally for part in gather(tallies, self.trainer.world_size) for tally in part)
        return samples, total

    def _train(self, kept: list[Sample], total: Tally, stride: Stride) -> None:
        self.refined += total.refined
        self.skipped += total.skipped
        self._used.append(total.windows - total.skipped)
        figures = total.figures("train") | {"train/refined": float(self.refined), "train/skipped": float(self.skipped)}
        self.log_dict(figures, prog_bar=True, logger=False, batch_size=1)
        for logger in self.loggers:  # batches are few and slow, so each is logged, whatever `log_every_n_steps` is
            logger.log_metrics(figures, self.global_step)
        updates = self.hparams["updates"] if self._used[-1] else 0
        if self.trainer.max_steps > 0:
            updates = min(updates, self.trainer.max_steps - self.global_step)
        for done in range(updates):
            self._update(kept, self.trainer.world_size / max(total.rows, 1))
            if done >= updates // 2:  # the earlier ones are still on their way
                stride.note()

    def _update(self, kept: list[Sample], scale: float) -> None:
        optimizer: Any = self.optimizers()
        count = max(TERMS // max(sum(len(sample.scorer) for sample in kept), 1), 1)
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        # Every weight joins the graph on every rank, so DDP's reductions match whatever was skipped or unused.
        anchor = torch.stack([weight.flatten()[:0].sum().double() for weight in weights]).sum()
        optimizer.zero_grad()
        loss = anchor - scale * sum(sample.expected(self.model, count) for sample in kept)
        with model_context(choose_dtype(self.hparams["dtype"]), self.device):  # which keeps TF32 out
            self.manual_backward(loss)
        if torch.nn.utils.get_total_norm([weight.grad for weight in weights if weight.grad is not None]).isfinite():
            optimizer.step()
        else:
            warnings.warn("an update was left out, as its gradient was not finite", ReliabilityWarning, stacklevel=2)

    def on_train_epoch_end(self) -> None:
        used, self._used = self._used, []
        if used and not any(used):
            raise InferenceError(
                "every window of this epoch was skipped; see the warnings, use shorter windows, raise target_ess or "
                "budget, or lower min_ess"
            )
        for config in self.trainer.lr_scheduler_configs:
            scheduler: Any = config.scheduler
            if not isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
                scheduler.step()
            elif SCORE in self.trainer.callback_metrics:
                scheduler.step(self.trainer.callback_metrics[SCORE])

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        # A distributed sampler repeats windows to fill the last batch, and each must count once.
        batch = list({fingerprint(window): window for window in _windows(batch)}.values())
        results, _ = self._draw(batch, VALIDATION_VARIANCE, BOUND_VARIANCE, self.hparams["seed"], None, lambda _: False)
        for window, result in zip(batch, results, strict=True):
            self._validated[fingerprint(window)] = Tally.of(window, result, skipped=False)

    def on_validation_epoch_end(self) -> None:
        parts = gather(self._validated, self.trainer.world_size)
        tallies = {key: tally for part in parts for key, tally in part.items()}
        self._validated = {}
        if tallies and not self.trainer.sanity_checking:
            total = Tally.sum(tallies.values())
            # Lightning takes "step" as the position in the logs, which would otherwise count batches.
            self.log_dict(total.figures("val") | {"step": float(self.global_step)}, sync_dist=True)
            if total.bounds:
                found = f"{SCORE} is only a lower bound on {total.bounds} of {total.windows} windows"
                warnings.warn(f"{found}; raise budget, or use shorter windows", ReliabilityWarning, stacklevel=2)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hybrid_version"] = VERSION
        checkpoint["window_counts"] = [self.refined, self.skipped]
        checkpoint["acceleration"] = asdict(self._acceleration)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("hybrid_version", 1)) > VERSION:
            raise ValueError(f"the checkpoint has version {version}, newer than {VERSION}; upgrade torchtt_ssm")
        self.refined, self.skipped = checkpoint["window_counts"]
        self._acceleration = Acceleration(**checkpoint.get("acceleration", {}))
