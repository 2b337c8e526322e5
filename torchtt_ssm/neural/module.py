"""The LightningModule that trains a model's networks."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from statistics import fmean
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.utilities import CombinedLoader

from ..inference.states.problem import InferenceError
from ..inference.verdict import ReliabilityWarning
from ..learning.devices import choose_dtype, gather
from ..learning.setup import Setup
from ..models.base import StateSpaceModel
from ..models.calling.bound import checked_values, model_context
from ..models.contract import ModelError, require_model
from ..numerics.points import seeded
from ..results.inferred import Inferred
from ..results.posterior import Posterior
from . import predicting, refusals
from .acceleration import Acceleration, Stride
from .callbacks import ManyUpdates
from .drawing import draw_batch, make_setup, training_settings
from .optimising import SCORE, decay, step_schedulers
from .passes import Result
from .proposal import Memory
from .samples import Sample
from .tally import BOUND_VARIANCE, Moments, Tally, parameter_figures, parameter_moments
from .windows import Window, batch_windows, fingerprint

VERSION = 3  # of what this module adds to Lightning's checkpoint; the first states none
PARTICLES = 64  # of a window at first; once they are twisted, more do little for a gradient
TERMS = 2048  # steps of paths in one update, unless one path of each window has more; fewer cost as much in calls
VALIDATION_VARIANCE = 0.005  # of a window's log evidence, which is then too low by a four-hundredth of a nat


class HybridModule(LightningModule):
    """Maximises the log evidence of windows over the `nn.Parameter`s of `model`, with its prior integrated out.

    Give it a `DataLoader` of `windows`, of a tensor (B, T, n), or of a `TensorDataset` of that and the covariates. The
    score to monitor is "val/log_evidence", with mode "max". `Trainer.predict` returns what `infer` finds for each
    batch, and `Trainer.test` logs the log evidence that it finds.

    Override `configure_optimizers` for another optimiser than Adam. A scheduler that it returns steps once an epoch,
    or once a batch if its interval is "step".

    Args:
        model: It is trained in place. Give it again to `load_from_checkpoint`.
        parameters: Values for some or all of the names in `prior()`, which are then not integrated out. With None, a
            module takes those of a checkpoint that it loads.
        learning_rate: For Adam.
        weight_decay: Each step of that optimiser pulls the matrices of linear layers towards zero, by this times the
            learning rate times the entry. An entry counts as 1 at most, so data can hold a large one.
        gradient_clip_val: The largest norm of an update's gradient, which is that of the log evidence for each
            observed row. None or 0 sets no limit.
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
        posterior: Set it to a `Posterior` of the model, and `test` and `predict` average each series over that. With
            None they use `parameters`, and the prior of the other names. It is not saved in checkpoints.
        refined: How many training windows have been refined, on all ranks together.
        skipped: How many have been skipped.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        parameters: Mapping[str, Any] | None = None,
        learning_rate: float = 0.01,
        weight_decay: float = 0.1,
        gradient_clip_val: float | None = None,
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
        if gradient_clip_val is not None and not gradient_clip_val >= 0:
            raise ValueError(f"gradient_clip_val must not be negative, got {gradient_clip_val}")
        self._settings, self._particles = training_settings(settings), settings.get("samples", PARTICLES)
        self.save_hyperparameters(ignore="model", logger=False)  # Lightning would refuse a DataModule's own `seed`
        # Only plain values can be logged, and loaded with `weights_only=True`.
        self.hparams.update({key: value.item() for key, value in self.hparams.items() if isinstance(value, np.generic)})
        self.hparams["dtype"] = str(choose_dtype(dtype)).removeprefix("torch.")
        self.hparams["parameters"] = None if parameters is None else checked_values(model, parameters) or {}
        self.automatic_optimization = False
        self.model, self.refined, self.skipped = model, 0, 0
        self.posterior: Posterior | None = None
        self._acceleration = Acceleration()
        self._proposals: Memory = {}  # where each window last had its parameters
        self._used: list[float] = []  # how many windows each batch of this epoch was trained on
        self._validated: dict[tuple[int, int, bytes], Tally] = {}
        self._tested: dict[int, list[predicting.Score]] = {}  # for each DataLoader

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.model.parameters(), self.hparams["learning_rate"])
        optimizer.register_step_post_hook(self._decay)  # a second group of weights would not fit stored checkpoints
        return optimizer

    def _decay(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        decay(self.model, self.hparams["weight_decay"] * optimizer.param_groups[0]["lr"])

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def configure_callbacks(self) -> list[Callback]:
        """The only hook that runs before Lightning's own checks, whose advice cannot be followed here."""
        if self.trainer.state.fn == "fit":
            refusals.check_training(self.trainer)
        return []

    def setup(self, stage: str) -> None:
        refusals.check_machine(self.trainer)
        ManyUpdates.attach(self.trainer)

    def on_fit_start(self) -> None:
        refusals.check_optimizers(self.trainer.optimizers)
        for logger in self.loggers if self.trainer.enable_autolog_hparams else ():
            logger.log_hyperparams(dict(self.hparams))

    def _inference(self, seed: int) -> Setup:
        return make_setup(self.model, self._settings, seed, self.hparams["dtype"], self.hparams["parameters"])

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
        setup = self._inference(seed)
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
                    kept, total, moments = self._paths(batch_windows(batch))
                    if total.skipped < total.windows or not self._acceleration.lead:
                        return self._train(kept, total, moments, stride)
                # The momentum may have carried a weight out of its range, so the batch is tried at the mean.
                self._acceleration = Acceleration(self._acceleration.batches)

    def _paths(self, batch: list[Window]) -> tuple[list[Sample], Tally, list[Moments]]:
        """Those of this rank's windows that are fit to train on, and the figures of all ranks."""
        least, seed = self.hparams["min_ess"], int(torch.randint(2**62, (), device="cpu"))

        def usable(result: Result) -> bool:
            # A pool's weights are those of its parameters, and say little of any one window's paths.
            return result.sharers > 1 or not result.is_below(least)

        worst = -math.log(least) if least else math.inf
        results, samples = self._draw(batch, self._settings.allowance, worst, seed, self._proposals, usable)
        kept = {k for sample in samples for k in sample.members}
        tallies = [Tally.of(window, results[k], k not in kept) for k, window in enumerate(batch)]
        moments = [window for sample in samples for window in parameter_moments(sample)]
        parts = gather((tallies, moments), self.trainer.world_size)
        total = Tally.sum(tally for own, _ in parts for tally in own)
        return samples, total, [window for _, own in parts for window in own]

    def _train(self, kept: list[Sample], total: Tally, moments: list[Moments], stride: Stride) -> None:
        self.refined += total.refined
        self.skipped += total.skipped
        self._used.append(total.windows - total.skipped)
        updates, began, norms = self.hparams["updates"] if self._used[-1] else 0, self.global_step, []
        if self.trainer.max_steps > 0:
            updates = min(updates, self.trainer.max_steps - began)
        for done in range(updates):
            norms.append(self._update(kept, self.trainer.world_size / max(total.rows, 1)))
            if done >= updates // 2:  # the earlier ones are still on their way
                stride.note()
        figures = total.figures("train") | {"train/refined": float(self.refined), "train/skipped": float(self.skipped)}
        details = parameter_figures(moments) | ({"train/gradient_norm": fmean(norms)} if norms else {})
        self.log_dict(figures, prog_bar=True, logger=False, batch_size=1)
        self.log_dict(details, logger=False, batch_size=1)
        for logger in self.loggers:
            logger.log_metrics(figures | details, began)
        step_schedulers(self.trainer, "step", self.trainer.fit_loop.epoch_loop.total_batch_idx + 1)

    def _update(self, kept: list[Sample], scale: float) -> float:
        """One optimiser step. It returns the norm of the gradient before that was clipped."""
        optimizer: Any = self.optimizers()
        count = max(TERMS // max(sum(len(sample.scorer) for sample in kept), 1), 1)
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        # Every weight joins the graph on every rank, so DDP's reductions match whatever was skipped or unused.
        anchor = torch.stack([weight.flatten()[:0].sum().double() for weight in weights]).sum()
        optimizer.zero_grad()
        loss = anchor - scale * sum(sample.expected(self.model, count) for sample in kept)
        # The model's context keeps TF32 out.
        with (
            model_context(choose_dtype(self.hparams["dtype"]), self.device),
            torch.autocast(self.device.type, enabled=False),
        ):
            self.manual_backward(loss)
        norm = torch.nn.utils.get_total_norm([weight.grad for weight in weights if weight.grad is not None])
        if math.isfinite(size := float(norm)):
            if most := self.hparams["gradient_clip_val"]:
                torch.nn.utils.clip_grads_with_norm_(weights, most, norm)
            optimizer.step()
        else:
            warnings.warn("an update was left out, as its gradient was not finite", ReliabilityWarning, stacklevel=2)
        return size

    def on_train_epoch_end(self) -> None:
        used, self._used = self._used, []
        if used and not any(used):
            raise InferenceError(
                "every window of this epoch was skipped; see the warnings, use shorter windows, raise target_ess or "
                "budget, or lower min_ess"
            )
        step_schedulers(self.trainer, "epoch", self.current_epoch + 1)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        # A distributed sampler repeats windows to fill the last batch, and each must count once.
        batch = list({fingerprint(window): window for window in batch_windows(batch)}.values())
        results, _ = self._draw(batch, VALIDATION_VARIANCE, BOUND_VARIANCE, self.hparams["seed"], None, lambda _: False)
        for window, result in zip(batch, results, strict=True):
            self._validated[fingerprint(window)] = Tally.of(window, result, skipped=False)

    def on_validation_epoch_end(self) -> None:
        parts = gather(self._validated, self.trainer.world_size)
        tallies = {key: tally for part in parts for key, tally in part.items()}
        self._validated = {}
        if tallies and not self.trainer.sanity_checking:
            total = Tally.sum(tallies.values())
            self.log_dict(total.figures("val"), sync_dist=True)
            if total.bounds:
                found = f"{SCORE} is only a lower bound on {total.bounds} of {total.windows} windows"
                warnings.warn(f"{found}; raise budget, or use shorter windows", ReliabilityWarning, stacklevel=2)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Inferred:
        return self._infer(batch_windows(batch), batch_idx)

    def _infer(self, batch: list[Window], batch_idx: int) -> Inferred:
        """Each batch of each rank has other random numbers, so that their errors are independent."""
        setup = self._inference(self.hparams["seed"] + batch_idx * self.trainer.world_size + self.global_rank)
        found = predicting.infer_windows(setup, batch, self.posterior)
        if self.hparams["pooled"] and self.posterior is None and not batch_idx:
            predicting.warn_of_prior(setup, batch[0])
        return found

    def on_test_epoch_start(self) -> None:
        self._tested = {}

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = batch_windows(batch)
        self._tested.setdefault(dataloader_idx, []).extend(predicting.scores(batch, self._infer(batch, batch_idx)))

    def on_test_epoch_end(self) -> None:
        loaders = CombinedLoader(self.trainer.test_dataloaders).flattened
        for k, loader in enumerate(loaders):
            parts = gather(predicting.without_padding(self._tested.get(k, []), loader), self.trainer.world_size)
            if scored := [score for part in parts for score in part]:
                suffix = f"/dataloader_idx_{k}" if len(loaders) > 1 else ""
                figures = {name + suffix: value for name, value in predicting.summary(scored).items()}
                self.log_dict(figures, sync_dist=True, add_dataloader_idx=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hybrid_version"] = VERSION
        checkpoint["window_counts"] = [self.refined, self.skipped]
        checkpoint["acceleration"] = asdict(self._acceleration)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (version := checkpoint.get("hybrid_version", 1)) > VERSION:
            raise ValueError(f"the checkpoint has version {version}, newer than {VERSION}; upgrade torchtt_ssm")
        if self.hparams["parameters"] is None:
            self.hparams["parameters"] = checkpoint.get("hyper_parameters", {}).get("parameters")
        self.refined, self.skipped = checkpoint["window_counts"]
        self._acceleration = Acceleration(**checkpoint.get("acceleration", {}))
