"""Fixed parameters and trained weights."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

from tests.learning.panels import panel
from tests.learning.support import Level, assert_same_run
from torchtt_ssm import SequentialLearner

pytestmark = pytest.mark.usefixtures("no_plots")
MODEL = f"--model {__name__}:Shifted"
FIT = f"fit {MODEL} --samples 200"
FIX = "--fix noise=0.7 --fix line=0.5,-0.25"


class Shifted(Level):
    """Its weight is random until one is loaded."""

    stop_at = None

    def __init__(self):
        super().__init__()
        self.shift = torch.nn.Parameter(torch.randn(1))

    def prior(self):
        return super().prior() | {"line": Normal(torch.zeros(2), 1.0), "gain": Uniform(0.5, 1.5)}

    def observation(self, x, p, step):
        if step.t == self.stop_at:
            raise KeyboardInterrupt
        return Normal(p.gain * x + self.shift + p.line.sum(-1, keepdim=True), p.noise)


def train(shift, path="best.ckpt"):
    torch.save({"state_dict": {"model.shift": torch.tensor([shift], dtype=torch.float64)}, "epoch": 3}, path)


def summary(run):
    return json.loads(Path(run, "summary.json").read_text())


@pytest.fixture(autouse=True)
def files(cli):
    train(0.3)
    Path("y.csv").write_text("t,y\n1,0.5\n2,0.1\n3,0.9\n")
    panel([3, 4]).to_csv("long.csv", index=False)


def test_a_run_keeps_its_values_and_weights_whatever_becomes_of_the_file(cli, device):
    cli(f"{FIT} --data y.csv {FIX} --weights best.ckpt --out whole")
    model = Shifted().double()
    model.shift.data.fill_(0.3)
    learner = SequentialLearner(model, parameters={"noise": 0.7, "line": [0.5, -0.25]}, samples=200, device=device)
    assert summary("whole")["log_evidence"] == learner.fit([0.5, 0.1, 0.9]).paths.log_evidence
    assert list(summary("whole")["parameters"]) == ["gain"]

    line = f"{FIT} --data y.csv --fix noise=0.7 line[0]=0.5 line[1]=-0.25 --weights best.ckpt"
    cli(f"{line} --out first --end 1")
    assert "own copy" not in cli(f"{line} --out first --resume").err
    train(5.0)
    assert "own copy" in cli(f"{line} --out first --resume --end 2").err
    Path("best.ckpt").unlink()
    shutil.move("first", "moved")
    assert "fixed parameters" in cli("fit --out moved --resume --fix noise=0.8", 1).err
    cli("fit --out moved --resume --end null")
    cli("fit --config moved/config.yaml --out again")
    cli("fit --config again/config.yaml --out again --overwrite")
    for run in ("moved", "again"):
        assert_same_run(Path(run), Path("whole"))
        assert cli(f"forecast {run}").out == cli("forecast whole").out
    drawn = cli("simulate --config moved/config.yaml --steps 2 --parameters.noise 0.4").err
    assert "noise = 0.4" in drawn and "line = [0.5, -0.25]" in drawn


def test_a_stopped_batch_ends_with_the_weights_that_it_began_with(cli, monkeypatch):
    line = f"{FIT} --data long.csv --by unit {FIX} --weights best.ckpt"
    cli(f"{line} --out whole")
    with monkeypatch.context() as patch:
        patch.setattr(Shifted, "stop_at", 3)
        cli(f"{line} --out run", 130)
    assert not Path("run/b").exists()
    train(5.0)
    cli(f"{line} --out run --resume")
    assert Path("run/runs.csv").read_text() == Path("whole/runs.csv").read_text()
    cli(f"{line} --out run --overwrite")
    assert summary("run/b")["log_evidence"] < summary("whole/b")["log_evidence"] - 3
    Path("best.ckpt").unlink()
    cli("forecast run/b")


def test_a_pooled_run_takes_both_from_a_configuration(cli):
    Path("plan").mkdir()
    train(0.3, "plan/own.ckpt")
    Path("plan/fit.yaml").write_text("weights: own.ckpt\nfix: {noise: 0.7, line: [0.5, -0.25], gain: 1}")
    cli(f"{FIT} --config plan/fit.yaml --data long.csv --by unit --pooled --out run")
    cli(f"{FIT} {FIX} gain=1 --weights best.ckpt --data long.csv --by unit --out apart")
    shutil.rmtree("plan")
    cli("fit --out run --resume")
    assert summary("run")["log_evidence"] == pytest.approx(pd.read_csv("apart/runs.csv").log_evidence.sum())
    cli("forecast run --series b")


def test_simulate_takes_weights(cli):
    train(100.0)
    cli(f"simulate {MODEL} --weights best.ckpt --steps 5 --out drawn.csv")
    assert pd.read_csv("drawn.csv").y1.between(90, 110).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--fix nois=1", "did you mean 'noise'"),
        ("--fix noise=9", "'noise' = 9.0 lies outside"),
        ("--fix line=1", "'line'"),
        ("--fix noise=big", "'noise' must be a number"),
        ("--fix noise", "NAME=VALUE"),
        ("--weights absent.ckpt", "absent.ckpt"),
        ("--weights y.csv", "y.csv is damaged"),
        ("--weights best.ckpt --model sv", "the model has no shift"),
    ],
)
def test_what_does_not_fit_is_named_once_for_all_series(cli, flags, message):
    (error,) = cli(f"{FIT} --data long.csv --by unit --out run {flags}", 1).err.splitlines()
    assert message in error and not Path("run").exists()
