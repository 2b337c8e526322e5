import pytest
from torch.distributions import Normal

from torchtt_ssm import SequentialLearner
from torchtt_ssm.cli import checkups
from torchtt_ssm.inference.states.ladder import RUNGS


class Miscomputed(checkups.Level):
    """As on a device that computes something else than it was asked."""

    def observation(self, x, p, step):
        return Normal(x, 1.5 * p.noise)


class Broken(checkups.Level):
    def transition(self, x, p, step):
        if len(x) > 100:
            raise RuntimeError("out of memory")
        return super().transition(x, p, step)


def test_a_sound_device_passes(cli, monkeypatch, device):
    monkeypatch.setattr("torchtt_ssm.cli.commands.doctor.CHECKUPS", [checkups.Level, checkups.Regimes])
    report = cli(f"doctor --device {device}").out
    assert "All checks passed" in report and "torch 2." in report and "FAILED" not in report


def test_wrong_answers_and_errors_are_reported_and_fail_the_command(cli, monkeypatch):
    monkeypatch.setattr("torchtt_ssm.cli.commands.doctor.CHECKUPS", [Broken, Miscomputed])
    report = cli("doctor --device cpu", 1).out
    assert "out of memory" in report and "the mean is off" in report


def test_between_them_the_models_use_each_filter_and_have_its_evidence():
    used = set()
    for model in (kind() for kind in checkups.CHECKUPS if kind is not checkups.Magnitudes):
        y, learner = model.data()[:4], SequentialLearner(model)
        last = [learner.update(row) for row in y][-1]
        assert last.log_evidence == pytest.approx(model.exact(y).log_evidence, abs=0.1)
        used.add(last.filter)
    assert used == {rung.name for rung in RUNGS}
