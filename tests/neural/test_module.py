import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import Normal
from torch.utils.data import DataLoader

from tests.learning.support import CHILD_VARIABLES
from tests.neural.ranks import validation
from tests.neural.support import Linear, exact_log_evidence, make_trainer, series
from torchtt_ssm import InferenceError, ModelError, ReliabilityWarning
from torchtt_ssm.models import Kalman
from torchtt_ssm.neural import HybridModule, windows

SCORE = "val/log_evidence"


def test_training_on_unequal_series_with_checkpoints_and_logs(device, tmp_path):
    model, held_out = Linear(0.0, uncertain=True), series(10, seed=3)
    held_out[4] = math.nan
    train = DataLoader(windows(series(24), 12) + windows(series(7, seed=1)), batch_size=2, shuffle=True)
    val, best = DataLoader(windows(held_out)), ModelCheckpoint(monitor=SCORE, mode="max")
    logger = TensorBoardLogger(tmp_path)
    trainer = make_trainer(device, max_epochs=2, logger=logger, enable_checkpointing=True, callbacks=[best])
    trainer.fit(HybridModule(model, learning_rate=0.05, updates=10, seed=4, samples=400), train, val)
    assert trainer.global_step == 2 * 2 * 10
    assert model.slope.item() == pytest.approx(0.85, abs=0.2)

    loaded = HybridModule.load_from_checkpoint(best.best_model_path, model=Linear(uncertain=True), weights_only=True)
    score = make_trainer(device).validate(loaded, val, verbose=False)[0][SCORE]
    assert score == pytest.approx(best.best_model_score.item(), abs=1e-6)
    assert score == pytest.approx(exact_log_evidence(loaded.model, held_out).item() / 9, abs=0.01)

    events = EventAccumulator(logger.log_dir).Reload()
    for name in ("log_evidence", "ess", "hellinger"):
        assert [event.step for event in events.Scalars(f"train/{name}")] == [0, 10, 20, 30]
        assert [event.step for event in events.Scalars(f"val/{name}")] == [20, 40]
    assert max(event.value for event in events.Scalars(SCORE)) == pytest.approx(score, abs=1e-6)


def test_a_checkpoint_of_a_later_version_is_refused():
    with pytest.raises(ValueError, match="upgrade"):
        HybridModule(Linear()).on_load_checkpoint({"hybrid_version": 99})


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_of_each_version_loads_and_trains_on(device, version):
    path = Path(__file__).parents[1] / "fixtures" / f"hybrid{version}" / "linear.ckpt"
    stored = torch.load(path, weights_only=True)
    loaded = HybridModule.load_from_checkpoint(path, model=Linear(uncertain=True), weights_only=True)
    assert all(loaded.state_dict()[name].cpu().equal(weight) for name, weight in stored["state_dict"].items())
    assert all(loaded.hparams[name] == value for name, value in stored["hyper_parameters"].items())
    trainer = make_trainer(device, max_epochs=2 * min(version, 2))
    trainer.fit(loaded, DataLoader(windows(series(10))), ckpt_path=path)
    assert trainer.global_step == 2 * stored["global_step"]
    assert loaded.model.slope.item() > stored["state_dict"]["model.slope"].item()


def test_early_stopping_ends_a_run_that_gets_worse(device):
    train, val = DataLoader(windows(series(10))), DataLoader(windows(Linear(-0.9).simulate(10).observations))
    model = Linear(-0.5)
    model.gains.requires_grad_(False)
    trainer = make_trainer(device, max_epochs=20, callbacks=[EarlyStopping(SCORE, mode="max", patience=1)])
    trainer.fit(HybridModule(model, learning_rate=0.05, updates=5), train, val)
    assert trainer.current_epoch == 2


class Wavy(Linear):
    def transition(self, x, p, step):
        return Normal(self.slope * x + 2 * (2 * x).sin(), 0.5)


def test_poor_windows_are_refined_or_skipped_and_counted(device):
    y = Wavy().simulate(12).observations
    module = HybridModule(Wavy(), updates=1, min_ess=0.9, target_ess=0.3, basis_size=3, budget=0)
    trainer = make_trainer(device, max_epochs=1)
    with pytest.raises(InferenceError, match="every window"):
        trainer.fit(module, DataLoader(windows(y)))
    assert (module.refined, module.skipped, trainer.global_step) == (0, 1, 0)

    # A window that no particle explains is given more of them before it is skipped.
    module = HybridModule(Wavy(), updates=1, target_ess=0.01, samples=40)
    trainer, broken = make_trainer(device, max_epochs=1), torch.full((2, 2), 1e200, dtype=torch.float64)
    with pytest.warns(ReliabilityWarning, match="a window failed"):
        trainer.fit(module, DataLoader(windows(y) + windows(broken), batch_size=None))
    trainer.save_checkpoint("last.ckpt")
    loaded = HybridModule.load_from_checkpoint("last.ckpt", model=Wavy())
    assert (loaded.refined, loaded.skipped, trainer.global_step) == (1, 1, 1)


def test_a_gradient_that_is_not_finite_leaves_the_weights_alone(device):
    class Kinked(Linear):
        def transition(self, x, p, step):
            return Normal(self.slope.abs().sqrt() * x, 0.7)

    model = Kinked(0.0)
    with pytest.warns(ReliabilityWarning, match="not finite"):
        make_trainer(device, max_epochs=1).fit(HybridModule(model, updates=1), DataLoader(windows(series(3))))
    assert model.slope == 0


def test_a_scheduler_steps_once_an_epoch(device):
    class Halving(HybridModule):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD(self.parameters(), 0.08)
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]

    trainer = make_trainer(device, max_epochs=2)
    trainer.fit(Halving(Linear(), updates=2), DataLoader(windows(series(4), 2)))
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.02


def test_two_ranks_end_with_the_same_weights_although_one_skips(tmp_path):
    script = Path(__file__).with_name("ranks.py")
    subprocess.run([sys.executable, script], env=os.environ | CHILD_VARIABLES, check=True, timeout=600)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["skipped"] == 2 and first["weights"]["slope"] > 0.3
    model = Linear()
    model.load_state_dict(first["weights"])
    alone = make_trainer(torch.device("cpu")).validate(HybridModule(model), validation(), verbose=False)
    assert first["score"] == pytest.approx(alone[0][SCORE], abs=1e-6)
    alone = make_trainer(torch.device("cpu")).test(HybridModule(model), validation(), verbose=False)
    assert first["tested"]["test/log_evidence"] == pytest.approx(alone[0]["test/log_evidence"], abs=1e-6)


def test_bad_arguments_are_named(device):
    with pytest.raises(ModelError, match=r"no nn\.Parameter"):
        HybridModule(Kalman())
    with pytest.raises(ValueError, match="updates must be"):
        HybridModule(Linear(), updates=0)
    with pytest.raises(ValueError, match="unknown setting 'lr'"):
        HybridModule(Linear(), lr=0.1)
    with pytest.raises(TypeError, match="must hold windows"):
        make_trainer(device, max_epochs=1).fit(HybridModule(Linear()), DataLoader(series(3)))


def test_a_trainer_in_double_precision_stops_at_max_steps(device):
    trainer = make_trainer(device, max_steps=3, precision="64-true")
    trainer.fit(HybridModule(Linear()), DataLoader(windows(series(4), 2)))
    assert trainer.global_step == 3


class Faint(Linear):
    """The data say far less of the noise than the paths do, so EM creeps."""

    def __init__(self):
        super().__init__(0.9)
        self.requires_grad_(False)
        self.log_noise = torch.nn.Parameter(torch.tensor(-0.7))

    def transition(self, x, p, step):
        return Normal(self.slope * x, self.log_noise.exp())


def test_momentum_nears_the_maximum_of_the_evidence_sooner_and_resumes(device, tmp_path):
    truth = Faint()
    truth.log_noise.data.fill_(-2.0)
    many = {seed: truth.simulate(12, seed=seed).observations for seed in range(24)}
    loader, steps = DataLoader(windows(many), 24), torch.arange(13, dtype=torch.float64)
    carried = (0.9 ** (steps[1:, None] - steps)).tril(1)

    def exact(log_noise):
        root = torch.kron(
            carried * torch.where(steps > 0, math.exp(log_noise), 1.0), torch.tensor([[1.0], [0.5]]).double()
        )
        law = torch.distributions.MultivariateNormal(root[:, 0], root @ root.T + 0.25 * torch.eye(24))
        return law.log_prob(torch.stack(list(many.values())).flatten(1)).sum().item()

    def trained(epochs, path=None, **options):
        module, trainer = (
            HybridModule(Faint(), learning_rate=0.05, updates=8, **options),
            make_trainer(device, max_epochs=epochs),
        )
        trainer.fit(module, loader, ckpt_path=path)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module.model.log_noise.item()

    best, fast = max(map(exact, torch.linspace(-3, -1, 41).tolist())), trained(13)
    assert best - exact(fast) < (best - exact(trained(13, accelerate=False))) / 3
    trained(6)
    assert trained(13, tmp_path / "6.ckpt") == pytest.approx(fast, abs=1e-6)


def test_momentum_that_leaves_a_weight_s_range_is_dropped(device):
    class Raw(Faint):
        def transition(self, x, p, step):
            return Normal(self.slope * x, -self.log_noise)

    trainer, loader = make_trainer(device, max_epochs=1), DataLoader(windows(series(6)))
    trainer.fit(HybridModule(Raw(), updates=2), loader)
    trainer.save_checkpoint("last.ckpt")
    stored = torch.load("last.ckpt", weights_only=True)
    stored["acceleration"]["lead"]["log_noise"] += 5.0
    torch.save(stored, "last.ckpt")
    module = HybridModule(Raw(), updates=2)
    with pytest.warns(ReliabilityWarning, match="a window failed"):
        make_trainer(device, max_epochs=2).fit(module, loader, ckpt_path="last.ckpt")
    assert module.skipped == 0 and module.model.log_noise.item() == pytest.approx(-0.7, abs=0.05)


def test_only_the_matrices_of_linear_layers_decay(device):
    class Idle(Linear):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(2, 1)
            self.layer.load_state_dict({"weight": torch.tensor([[0.5, -40.0]]), "bias": torch.ones(1)})

    model = Idle()
    module = HybridModule(model, learning_rate=0.1, weight_decay=0.2, updates=3, accelerate=False)
    make_trainer(device, max_epochs=1).fit(module, DataLoader(windows(series(3))))
    assert model.layer.weight[0].tolist() == pytest.approx([0.5 * 0.98**3, -39.94]) and model.layer.bias == 1
