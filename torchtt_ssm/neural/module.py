"""The LightningModule that trains a model's networks."""

import warnings
from typing import Any

import torch
from lightning.pytorch import LightningModule

from ..inference.states.problem import InferenceError
from ..inference.verdict import ReliabilityWarning
from ..learning.devices import choose_dtype, gather
from ..models.base import StateSpaceModel
from ..models.contract import ModelError, require_model
from ..transport.points import seeded
from .evidence import Evidence, training_settings
from .tally import Tally
from .windows import Window, fingerprint

SCORE = "val/log_evidence"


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
        updates: The optimiser steps on each batch's paths, which are reweighted as the weights move.
        min_ess: A window whose path ESS is below this, even after refinement, is skipped.
        seed: It fixes the paths. Validation draws the same random numbers every time.
        dtype: Of the inference, float64 or float32. The weights keep their own.
        settings: As for `Evidence`.

    Attributes:
        refined: How many training windows have been refined, on all ranks together.
        skipped: How many have been skipped.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        learning_rate: float = 0.01,
        updates: int = 20,
        min_ess: float = 0.1,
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
        training_settings(settings)
        self.save_hyperparameters(ignore="model", logger=False)
        self.automatic_optimization = False
        self.model, self.refined, self.skipped = model, 0, 0
        self._options = {"dtype": choose_dtype(dtype), **settings}
        self._used: list[float] = []  # how many windows each batch of this epoch was trained on
        self._validated: dict[tuple[int, int, bytes], Tally] = {}

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.model.parameters(), self.hparams["learning_rate"])

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def _draw(self, window: Window, *key: int | str) -> Evidence | None:
        """None if the inference fails. Raising on one rank would leave the others waiting."""
        try:
            with warnings.catch_warnings(), seeded(self.device, self.hparams["seed"], *key):
                warnings.simplefilter("ignore", ReliabilityWarning)
                return Evidence(self.model, window, **self._options)
        except InferenceError as error:
            where = f"counting from row {window.start - window.burn_in + 1} of its series"
            warnings.warn(f"a window failed; {where}, {error}", ReliabilityWarning, stacklevel=2)
            return None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        kept, tallies = [], []
        for k, window in enumerate(_windows(batch)):
            evidence = self._draw(window, "train", self.current_epoch, batch_idx, self.global_rank, k)
            good = evidence is not None and evidence.paths.ess >= self.hparams["min_ess"]
            tallies.append(Tally.of(window, evidence, skipped=not good))
            if evidence is not None and good:
                kept.append(evidence)
        total = Tally.sum(tally for part in gather(tallies, self.trainer.world_size) for tally in part)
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
        for _ in range(updates):
            self._update(kept, self.trainer.world_size / max(total.rows, 1))

    def _update(self, kept: list[Evidence], scale: float) -> None:
        optimizer: Any = self.optimizers()
        weights = [weight for weight in self.parameters() if weight.requires_grad]
        # Every weight joins the graph on every rank, so DDP's reductions match whatever was skipped or unused.
        anchor = torch.stack([weight.flatten()[:0].sum().double() for weight in weights]).sum()
        optimizer.zero_grad()
        self.manual_backward(anchor - scale * sum(evidence.estimate() for evidence in kept))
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
        for window in _windows(batch):
            self._validated[fingerprint(window)] = Tally.of(window, self._draw(window, "validate"), skipped=False)

    def on_validation_epoch_end(self) -> None:
        parts = gather(self._validated, self.trainer.world_size)
        tallies = {key: tally for part in parts for key, tally in part.items()}
        self._validated = {}
        if tallies and not self.trainer.sanity_checking:
            # Lightning takes "step" as the position in the logs, which would otherwise count batches.
            self.log_dict(
                Tally.sum(tallies.values()).figures("val") | {"step": float(self.global_step)}, sync_dist=True
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["window_counts"] = [self.refined, self.skipped]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.refined, self.skipped = checkpoint["window_counts"]
