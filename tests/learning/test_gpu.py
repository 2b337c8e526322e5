"""Choosing a GPU, leaving it, and what torch's kernels need there. Some of these tests need `--device cuda`."""

import io
import json
import pickle
import warnings
from multiprocessing.reduction import ForkingPickler
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

from tests.learning.support import Level, found, series
from torchtt_ssm import InferenceError, ModelError
from torchtt_ssm.cli import main, ranks
from torchtt_ssm.learning import devices, progress
from torchtt_ssm.models.devices import with_cpu_fallback
from torchtt_ssm.runs.config import read_config

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")]
Y = series(5)
HALF = torch.full((1, 1), 0.5, dtype=torch.float64)


class Global(Level):
    """From step `start` on, it reads a tensor that no run can move."""

    def __init__(self, start=1):
        super().__init__()
        self.start = start

    def transition(self, x, p, step):
        return Normal(x @ HALF if step.t >= self.start else 0.5 * x, 1.0)


class WithNumPy(Level):
    def transition(self, x, p, step):
        return Normal(torch.from_numpy(0.5 * x.numpy()), 1.0)


@pytest.fixture
def gpu(device):
    if device.type != "cuda":
        pytest.skip("it needs --device cuda")
    return device


@pytest.fixture
def counted_gpus(monkeypatch):
    """Torch counts two GPUs, as it does behind a driver that is too old."""
    for name, value in {"is_available": True, "device_count": 2, "current_device": 0}.items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)


@pytest.mark.usefixtures("counted_gpus")
def test_a_gpu_that_cannot_compile_a_kernel_is_passed_over_or_named(make, tmp_path, monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("\n#define POS_INFINITY\ntemplate <typename T>\nnvrtc: error: invalid value for -arch\n")

    with monkeypatch.context() as patch:
        patch.setattr(torch, "full", lambda *arguments, **options: HALF)  # built-in kernels work
        patch.setattr(torch.special, "ndtri", refuse)
        with pytest.warns(UserWarning, match=r"GPU does not work \(nvrtc: error: invalid value for -arch\).*the CPU"):
            learner = make(device="auto", out=tmp_path)
        with pytest.raises(ValueError, match=r"does not work \(nvrtc: [^\n]*use cpu"):
            make(device="cuda")
    learner.fit(Y[:1])
    assert json.loads((tmp_path / "summary.json").read_text())["device"] == str(learner.device) == "cpu"


def test_a_resumed_run_stays_on_its_device(make, tmp_path, monkeypatch, request):
    make(device="cpu", out=tmp_path).fit(Y[:1])
    assert read_config(tmp_path / "config.yaml")["device"] == "cpu"
    request.getfixturevalue("counted_gpus")
    monkeypatch.setattr(devices, "cuda_fault", lambda device: None)
    assert devices.choose_device("auto").type == "cuda"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert make(device="auto", out=tmp_path, resume=True).device.type == "cpu"


def test_a_move_to_another_device_is_noted(make, tmp_path):
    first = make(device="cpu", out=tmp_path)
    first._setup.options["device"] = "cuda"
    first.fit(Y[:1])
    with pytest.warns(UserWarning, match="moves from cuda to cpu"):
        assert make(device="cpu", out=tmp_path, resume=True).fit(Y[:2]).t == 2
    assert read_config(tmp_path / "config.yaml")["device"] == "cpu"


def test_only_a_gpu_that_nobody_asked_for_gets_the_hint():
    cases = ("cuda", True), ("cuda", False), ("cpu", True)
    assert ["faster on cpu" in progress.title(torch.device(name), auto) for name, auto in cases] == [True, False, False]


@pytest.mark.usefixtures("counted_gpus")
@pytest.mark.parametrize(("count", "expected"), [(2, ["cuda:1"]), (3, [])])
def test_each_rank_tries_its_own_gpu_alone_and_auto_takes_the_cpu_if_there_are_too_few(monkeypatch, count, expected):
    tried, taken, second = [], [], SimpleNamespace(local_rank=1, global_rank=1, world_size=count)
    monkeypatch.setattr(devices, "cuda_fault", lambda device: tried.append(str(device)))
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: taken.append(str(device)))
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: None)
    monkeypatch.setattr("lightning.fabric.Fabric", lambda **options: SimpleNamespace(launch=lambda run: run(second)))
    seen = []
    assert ranks.launch(lambda rank: seen.append(str(rank.device)) or 0, "auto", count) == 0
    assert tried == taken == expected and seen == (expected or ["cpu"])


@pytest.mark.parametrize("model", [Global(), WithNumPy()])
def test_auto_moves_a_model_that_needs_the_cpu(make, model, device, tmp_path, monkeypatch):
    """Without a GPU, `meta` stands for a device on which the model fails."""
    start = device if device.type == "cuda" else torch.device("meta")
    with monkeypatch.context() as patch:
        patch.setattr("torchtt_ssm.learning.learner.choose_device", lambda *arguments: start)
        learner, refused = make(model, device="auto", out=tmp_path), make(model, device="cuda")
    with pytest.warns(UserWarning, match="the CPU takes over"):
        posterior = learner.fit(Y)
    assert found(posterior.history) == found(make(model, device="cpu").fit(Y).history)
    assert read_config(tmp_path / "config.yaml")["device"] == str(learner.device) == "cpu"
    with pytest.raises(ModelError, match=r"works on the CPU but not on .*buffer"):
        refused.fit(Y)
    assert (refused.t, refused.device) == (0, start)


def test_a_fault_that_is_not_the_devices_is_raised_as_it_is():
    tried = []

    def work(device, error):
        tried.append(device.type)
        raise error

    for error in (KeyError("on both"), InferenceError("the library's own finding"), OSError("a full disk")):
        with pytest.raises(type(error)):
            with_cpu_fallback(lambda device, error=error: work(device, error), torch.device("cuda"))
    assert tried == ["cuda", "cpu", "cuda", "cuda"]


@pytest.mark.parametrize("pooled", [False, True])
def test_a_run_moves_at_the_step_that_needs_the_cpu(make, gpu, tmp_path, pooled):
    frame = pd.DataFrame({"id": ["a"] * 3 + ["b"] * 2, "y": Y})
    data = {"data": frame, "by": "id"} if pooled else {"data": Y}
    learner = make(Global(3), device="auto", out=tmp_path)
    assert learner.device == gpu
    with pytest.warns(UserWarning, match=r"step 3: .*transition\(\).*the CPU takes over"):
        posterior = learner.fit(**data)
    assert posterior.log_evidence == pytest.approx(make(Global(3), device="cpu").fit(**data).log_evidence, abs=0.02)
    resumed = make(Global(3), device="auto", out=tmp_path, resume=True)
    assert (resumed.t, resumed.device.type) == (posterior.t, "cpu")


def test_a_forecast_that_needs_the_cpu_is_drawn_there(make, gpu):
    posterior = make(Global(7)).fit(Y)
    with pytest.warns(UserWarning, match="the CPU takes over"):
        states = posterior.forecast(2).states
    assert states.values.device == gpu
    assert float(states.mean[1]) == pytest.approx(posterior.history[-1].state_mean[0] / 4, abs=0.25)


@pytest.mark.usefixtures("gpu")
def test_a_stored_run_that_names_no_device_opens_on_the_cpu_if_it_must(make, tmp_path, capfd):
    make(WithNumPy(), device="cpu", out=tmp_path).fit(Y)
    (tmp_path / "config.yaml").write_text(f"model: {__file__}:WithNumPy\nmemory_mb: 1024\n")
    assert main(["forecast", str(tmp_path), "--horizon", "1"]) == 0
    assert "the CPU takes over" in capfd.readouterr().err
    with pytest.warns(UserWarning, match="the CPU takes over"):
        assert make(WithNumPy(), device="auto", out=tmp_path, resume=True).t == len(Y)


class FromWorkstation(pickle.Pickler):
    """Names a GPU wherever a pickle names its device, and fails on any tensor that is not on the CPU."""

    def reducer_override(self, value):
        assert not isinstance(value, torch.Tensor) or value.is_cpu
        return (torch.device, ("cuda", 0)) if isinstance(value, torch.device) else NotImplemented


def test_pickles_from_a_gpu_cross_processes_and_open_without_one(make, device, monkeypatch):
    model = Level()
    model.register_buffer("unused", torch.ones(2))
    learner = make(model.to(device))
    posterior = learner.fit(Y[:4])
    assert b"rebuild_cuda_tensor" not in bytes(ForkingPickler.dumps([posterior, learner]))
    FromWorkstation(file := io.BytesIO()).dump([posterior, learner])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.warns(UserWarning, match="pickled on cuda:0.*opens on the CPU"):
        opened, twin = pickle.loads(file.getvalue())
    assert opened.verdict == posterior.verdict and opened.paths.theta.equal(posterior.paths.theta.cpu())
    assert opened.forecast(1, 10).states.values.is_cpu and twin.device.type == "cpu"
    np.testing.assert_allclose(twin.update(Y[4]).log_evidence, learner.update(Y[4]).log_evidence, atol=0.02)
