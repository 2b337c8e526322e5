import io
import json
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch.distributions import Uniform

from tests.learning.support import VERDICT_TAGS, Level, found, scalars, series
from torchtt_ssm import InferenceError, ModelError, ReliabilityWarning, SequentialLearner
from torchtt_ssm.learning.devices import choose_device

Y = series(8)


class Brittle(Level):
    def transition(self, x, p, step):
        if step.covariates[0] > 5:
            raise KeyError("no such regime")
        return super().transition(x, p, step)


class Confined(Level):
    def observation(self, x, p, step):
        return Uniform(-10 - p.noise, 10 + p.noise)


class Spy:
    def __init__(self):
        self.calls = []

    def on_step_end(self, learner, diagnostics):
        self.calls.append((learner.t, diagnostics.t))
        learner.log({"mine/double": torch.tensor(2.0 * diagnostics.t)})

    def on_fit_end(self, learner, posterior):
        self.calls.append(posterior)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target_es": 0.9}, "did you mean 'target_ess'"),
        ({"dtype": "float16"}, "float64 or float32"),
        ({"device": "mps"}, "needs float64"),
        ({"device": "cuda:99"}, "CUDA device"),
        ({"samples": None}, "whole number"),
        ({"sobol": "false"}, "True or False"),
        ({"budget": "2"}, "must be a number"),
        ({"resume": True}, "resume needs out"),
        ({"callbacks": [object()]}, "on_step_end"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SequentialLearner(Level(), **options)


def test_auto_never_picks_mps(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert choose_device("auto") == torch.device("cpu")


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, torchtt_ssm.cli; assert not {'torch', 'lightning', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_model_that_does_not_fit_the_data_leaves_no_folder(make, tmp_path):
    learner = make(out=tmp_path / "run")
    with pytest.raises(ModelError, match=r"shape \(N, 2\)"):
        learner.fit(np.zeros((3, 2)))
    assert not (tmp_path / "run").exists()
    assert learner.update(0.3).t == 1


def test_an_error_in_the_model_names_the_step_and_keeps_the_run(make, tmp_path):
    learner = make(Brittle(), out=tmp_path)
    with pytest.raises(InferenceError, match=r"step 3: KeyError in transition\(\) at test_learner.py:\d+") as caught:
        learner.fit(Y[:4], covariates=[0, 0, 9, 0])
    assert isinstance(caught.value.__cause__, KeyError)
    assert learner.t == make(Brittle(), out=tmp_path, resume=True).t == 2
    learner.update(Y[2], covariates=0)
    assert found(learner.posterior.history) == found(make(Brittle()).fit(Y[:3], covariates=[0, 0, 0]).history)


def test_an_impossible_observation_can_be_skipped(make):
    learner = make(Confined())
    learner.update(0.0)
    with pytest.raises(InferenceError, match="step 2"):
        learner.update(50.0)
    assert learner.update(np.nan).t == 2


def test_an_unreliable_result_is_a_warning(make):
    with pytest.warns(ReliabilityWarning, match="too few"):
        make(samples=10).fit(Y[:2])


def test_the_folder_and_tensorboard_hold_the_whole_run(make, tmp_path):
    spy, dates = Spy(), pd.date_range("2024-01-01", periods=len(Y), name="=day")
    posterior = make(out=tmp_path, callbacks=[spy], particles=50).fit(pd.Series(Y, dates, name="level"))
    steps = list(range(1, len(Y) + 1))
    assert spy.calls == [*zip(steps, steps, strict=True), posterior]

    table = pd.read_csv(tmp_path / "filtering.csv")
    assert list(table)[:7] == ["t", "log_evidence", "noise_mean", "noise_sd", "x1_mean", "x1_sd", "'=day"]
    assert list(table.t) == steps
    assert list(table.level_pit) == pytest.approx([step.pit[0] for step in posterior.history])
    np.testing.assert_allclose(table.log_score.cumsum(), table.log_evidence)

    summary, samples = json.loads((tmp_path / "summary.json").read_text()), dict(np.load(tmp_path / "samples.npz"))
    weights = np.exp(samples["log_weights"])
    assert samples["paths"].shape == (200, len(Y) + 1, 1)
    assert summary["log_evidence"] == pytest.approx(np.log(weights.mean()))
    assert summary["ess"] == pytest.approx(weights.mean() ** 2 / (weights**2).mean())
    assert summary["parameters"]["noise"]["mean"] == pytest.approx(np.average(samples["theta"][:, 0], weights=weights))
    assert summary["seconds"]["learn"] >= table.seconds.sum()
    assert summary["seconds"]["smooth"] == posterior.estimate.path_seconds

    logged = scalars(tmp_path)
    assert {"accuracy/particle_ess", "parameters/noise/sd", "work/replayed", "mine/double"} < set(logged)
    assert [logged.pop(tag)[-1][0] for tag in VERDICT_TAGS] == [len(Y)] * len(VERDICT_TAGS)
    assert all([step for step, _ in values] == steps for values in logged.values())
    assert [value for _, value in logged["evidence/log_evidence"]] == pytest.approx(list(table.log_evidence))
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for name in ("observations", "states", "parameters", "corner", "diagnostics"):
        (image,) = events.Images(f"plots/{name}")
        assert image.encoded_image_string == (tmp_path / "plots" / f"{name}.png").read_bytes()
    layout = Layout.FromString(events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0])
    assert layout.category[0].chart[0].title == "ESS of the posterior (1 is exact)"
    (named,), (verdict,) = events.Tensors("filter"), events.Tensors("verdict")
    assert named.tensor_proto.string_val[0].decode() == summary["filter"] == table["filter"][0]
    assert (verdict.step, verdict.tensor_proto.string_val[0][:8]) == (len(Y), b"reliable")
    assert [value for _, value in logged["accuracy/parameter_ess"]] == pytest.approx(list(table.parameter_ess))


def test_the_bar_shows_replays_and_refinement(make, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    with pytest.warns(ReliabilityWarning):
        posterior = make(progress=True, target_ess=0.999999, samples=10).fit(5 * Y)
    assert any(step.replayed for step in posterior.history)
    words = ("learning on", "8/8", "replay 0/", "refinement 0/8", "weighing paths", "refining, 1 of")
    assert all(word in sys.stderr.getvalue() for word in words)


def test_an_idle_stream_is_saved(make, tmp_path, monkeypatch):
    monkeypatch.setattr("torchtt_ssm.runs.recorder.SAVE_SECONDS", 0.05)
    learner, deadline = make(out=tmp_path), time.monotonic() + 60
    learner.update(0.3)
    while not (tmp_path / "checkpoint" / "head.pt").exists():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_the_run_is_saved_before_a_long_replay(make, tmp_path, monkeypatch):
    monkeypatch.setattr("torchtt_ssm.runs.recorder.SAVE_SECONDS", 1e4)
    monkeypatch.setattr("torchtt_ssm.learning.progress.LONG_REPLAY", 2)
    learner = make(out=tmp_path, target_ess=0.999999)
    assert any([learner.update(y).replayed for y in 5 * Y][1:])
    assert (tmp_path / "checkpoint" / "head.pt").exists()
