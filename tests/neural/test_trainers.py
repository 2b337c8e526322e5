"""The options and the callbacks of Lightning's `Trainer`: each works, or is refused with advice."""

import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningDataModule, callbacks
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data
from torch.optim import LBFGS, SGD, lr_scheduler
from torch.utils.data import DataLoader

from tests.neural.support import Linear, log_likelihoods, make_trainer, series
from torchtt_ssm.neural import HybridModule, windows


def two_batches():
    return DataLoader(windows(series(4), 2))


def with_optimizers(configure, **options):
    class Own(HybridModule):
        def configure_optimizers(self):
            return configure(list(self.parameters()))

    return Own(Linear(0.0), **options)


def flat(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach().cpu()


def test_the_gradient_is_clipped_and_its_norm_before_that_is_logged(device):
    moves = []
    for most in (None, 0.01):
        module = with_optimizers(lambda weights: SGD(weights, 1.0), gradient_clip_val=most, updates=1, accelerate=False)
        before, trainer = flat(module), make_trainer(device, max_steps=1)
        trainer.fit(module, two_batches())
        moves.append(flat(module) - before)
        assert trainer.callback_metrics["train/gradient_norm"].item() == pytest.approx(moves[0].norm().item(), rel=1e-4)
    torch.testing.assert_close(moves[1], 0.01 * moves[0] / moves[0].norm(), atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="gradient_clip_val must not be"):
        HybridModule(Linear(), gradient_clip_val=-1.0)


@pytest.mark.filterwarnings("error:Using ModelCheckpoint")
@pytest.mark.parametrize(
    ("when", "steps"),
    [
        ({"train_time_interval": timedelta(0)}, [2, 4, 6, 8]),
        ({"train_time_interval": timedelta(days=1)}, []),
        ({"every_n_train_steps": 3}, [4, 6]),
        ({"every_n_train_steps": 4}, [4, 8]),
        ({"every_n_train_steps": 3, "monitor": "val/log_evidence", "save_on_train_epoch_end": False}, [4, 6]),
    ],
)
def test_checkpoints_are_saved_by_time_and_by_steps(device, when, steps):
    saver = callbacks.ModelCheckpoint("saved", "{step}", save_top_k=-1, **when)
    trainer = make_trainer(device, max_epochs=2, enable_checkpointing=True, callbacks=[saver])
    trainer.fit(HybridModule(Linear(), updates=2), two_batches(), DataLoader(windows(series(2))))
    saved = {path.stem: torch.load(path, weights_only=True)["global_step"] for path in Path().glob("saved/*")}
    assert saved == {f"step={step}": step for step in steps}


def test_a_timed_checkpoint_resumes_to_the_same_weights(device):
    saver = callbacks.ModelCheckpoint("saved", "{step}", save_top_k=-1, train_time_interval=timedelta(0))
    whole, resumed = (HybridModule(Linear(), updates=2) for _ in range(2))
    make_trainer(device, max_epochs=2, enable_checkpointing=True, callbacks=[saver]).fit(whole, two_batches())
    make_trainer(device, max_epochs=2).fit(resumed, two_batches(), ckpt_path="saved/step=4.ckpt")
    torch.testing.assert_close(flat(resumed), flat(whole))


def test_tensorboard_gets_the_hyperparameters_the_posterior_and_the_learning_rate_on_one_axis(device, tmp_path):
    class Data(LightningDataModule):
        def __init__(self, seed):
            super().__init__()
            self.save_hyperparameters()

        def train_dataloader(self):
            return DataLoader(y, len(y))

    y, logger = torch.stack([series(8, seed) for seed in range(6)]), TensorBoardLogger(tmp_path)
    weights = sum(log_likelihoods(Linear(0.9, uncertain=True), one) for one in y).softmax(0).detach()
    q = 0.4 + 0.6 * (torch.arange(200).double() + 0.5) / 200
    monitor = callbacks.LearningRateMonitor("step")
    trainer = make_trainer(device, max_epochs=2, logger=logger, callbacks=[monitor], log_every_n_steps=50)
    trainer.fit(HybridModule(Linear(0.9, uncertain=True), pooled=True, updates=4, target_ess=0.99), Data(seed=7))

    events = EventAccumulator(logger.log_dir).Reload()
    for tag in ("lr-Adam", "train/log_evidence", "train/gradient_norm", "parameters/q/mean", "parameters/q/sd"):
        assert [event.step for event in events.Scalars(tag)] == [0, 4]
    mean, sd = (weights @ q).item(), (weights @ (q - weights @ q) ** 2).sqrt().item()
    assert events.Scalars("parameters/q/mean")[0].value == pytest.approx(mean, abs=0.4 * sd)
    assert events.Scalars("parameters/q/sd")[0].value == pytest.approx(sd, rel=0.3)
    stored = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]).hparams
    assert (stored["updates"].number_value, stored["target_ess"].number_value) == (4, 0.99)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"gradient_clip_val": 0.5}, r"HybridModule\(model, gradient_clip_val=0.5\)"),
        ({"gradient_clip_algorithm": "value"}, "limits the norm"),
        ({"accumulate_grad_batches": 2}, "batch_size"),
        ({"precision": "bf16-true"}, 'dtype="float32"'),
        ({"precision": "16-true"}, 'dtype="float32"'),
        ({"callbacks": [callbacks.GradientAccumulationScheduler({0: 2})]}, "batch_size"),
        ({"callbacks": [callbacks.LearningRateFinder()]}, "values of learning_rate"),
        ({"callbacks": [callbacks.SpikeDetection()]}, "gradient_norm"),
        ({"callbacks": [callbacks.ModelPruning("l1_unstructured")]}, "after training"),
    ],
)
def test_an_option_that_cannot_work_is_refused_before_the_model_changes(device, options, advice):
    module = HybridModule(Linear(0.123))
    with pytest.raises(ValueError, match=advice):
        make_trainer(device, max_epochs=1, **options).fit(module, two_batches())
    assert flat(module).equal(flat(Linear(0.123)))


@pytest.mark.parametrize(
    ("configure", "advice"),
    [
        (LBFGS, "LBFGS needs the same loss"),
        (lambda weights: [SGD(weights[:1]), SGD(weights[1:])], "gave 2.*groups of parameters"),
        (lambda weights: None, "gave 0"),
    ],
)
def test_optimisers_that_cannot_serve_are_refused(device, configure, advice):
    with pytest.raises(ValueError, match=advice):
        make_trainer(device, max_epochs=1).fit(with_optimizers(configure), two_batches())


def test_mixed_precision_changes_nothing():
    class Layered(Linear):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.net = torch.nn.Linear(1, 1)

        def transition(self, x, p, step):
            return super().transition(self.net(x), p, step)

    modules = {precision: HybridModule(Layered(), updates=2, dtype="float32") for precision in ("32", "bf16-mixed")}
    for precision, module in modules.items():
        make_trainer(torch.device("cpu"), max_epochs=1, precision=precision).fit(module, two_batches())
    assert flat(modules["32"]).equal(flat(modules["bf16-mixed"]))


@pytest.mark.parametrize(("config", "halvings"), [({"interval": "step"}, 4), ({"frequency": 2}, 1)])
def test_a_scheduler_keeps_its_interval(device, config, halvings):
    def configure(weights):
        optimizer = SGD(weights, 0.08)
        return [optimizer], [{"scheduler": lr_scheduler.ExponentialLR(optimizer, 0.5), **config}]

    trainer = make_trainer(device, max_epochs=2)
    trainer.fit(with_optimizers(configure, updates=2), two_batches())
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.08 / 2**halvings


@pytest.mark.parametrize("mode", ["min", "max"])
def test_a_rising_score_is_no_plateau(device, mode):
    def configure(weights):
        optimizer = SGD(weights, 0.01)
        return [optimizer], [lr_scheduler.ReduceLROnPlateau(optimizer, mode, patience=0, threshold=0)]

    trainer, loader = make_trainer(device, max_epochs=2), DataLoader(windows(series(4)))
    trainer.fit(with_optimizers(configure, updates=2), loader, loader)
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.01


def test_weights_are_read_without_lightning():
    code = "import sys, torchtt_ssm.neural.weights; sys.exit('lightning' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=600, cwd=Path(__file__).parents[2])
