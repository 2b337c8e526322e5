"""What the machine, the caller's settings and other threads may do around a learner."""

import json
import subprocess
import sys
import threading
import warnings
from functools import partial
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from lightning.fabric.loggers import CSVLogger
from torch.overrides import TorchFunctionMode

from tests.learning.support import Level, found, series
from torchtt_ssm import fit_transport
from torchtt_ssm.learning import checks, devices
from torchtt_ssm.models import Kalman, StochasticVolatility
from torchtt_ssm.runs.config import read_config
from torchtt_ssm.transport.context import default_dtype
from torchtt_ssm.transport.points import Uniforms, seeded

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")]
Y = series(6)
PAPER = {"preconditioner": "linear", "rank": 4, "basis_size": 6}


@pytest.fixture
def counted_gpu(monkeypatch):
    """Torch counts a GPU, as it does behind a driver that is too old."""
    if torch.cuda.is_available():
        pytest.skip("this machine has a real one")
    for name, value in {"is_available": True, "device_count": 1, "current_device": 0}.items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)


@pytest.mark.usefixtures("counted_gpu")
def test_a_gpu_that_fails_is_passed_over_or_named(make, tmp_path):
    with pytest.warns(UserWarning, match="GPU does not work.*uses the CPU"):
        learner = make(device="auto", out=tmp_path)
    learner.fit(Y[:1])
    assert json.loads((tmp_path / "summary.json").read_text())["device"] == str(learner.device) == "cpu"
    with pytest.raises(ValueError, match=r"does not work.*use cpu"):
        make(device="cuda")


def test_a_resumed_run_stays_on_its_device(make, tmp_path, monkeypatch, request):
    make(device="cpu", out=tmp_path).fit(Y[:1])
    assert read_config(tmp_path / "config.yaml")["device"] == "cpu"
    request.getfixturevalue("counted_gpu")
    monkeypatch.setattr(devices, "_cuda_fault", lambda device: None)
    assert devices.choose_device("auto").type == "cuda"
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert make(device="auto", out=tmp_path, resume=True).device.type == "cpu"


def test_a_move_to_another_device_is_noted(make, tmp_path):
    first = make(device="cpu", out=tmp_path)
    first._options["device"] = "cuda"
    first.fit(Y[:1])
    with pytest.warns(UserWarning, match="moves from cuda to cpu"):
        assert make(device="cpu", out=tmp_path, resume=True).fit(Y[:2]).t == 2
    assert read_config(tmp_path / "config.yaml")["device"] == "cpu"


def test_sobol_points_do_not_depend_on_the_default_dtype(device):
    def points(dtype):
        with default_dtype(dtype), seeded(device, 0):
            return Uniforms(8, device, sobol=True).take(3)

    assert points(torch.float32).equal(points(torch.float64))


class NoMedianAlongAnAxis(TorchFunctionMode):
    """CUDA has no deterministic form of it."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") in ("median", "nanmedian") and (len(args) > 1 or kwargs):
            pytest.fail(f"{func.__name__} along an axis")
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("options", [{}, PAPER, {"basis": "hermite", "basis_size": 6}])
def test_learning_works_in_deterministic_mode(make, options):
    with NoMedianAlongAnAxis():
        assert make(StochasticVolatility(), budget=1, **options).fit(Y[:2]).verdict.ess > 0


@pytest.mark.parametrize("model", [StochasticVolatility(), Kalman()])
def test_autocast_changes_neither_steps_nor_queries(make, model, device):
    def results():
        posterior = make(model, dtype="float32", budget=1).fit(model.simulate(2).observations)
        draws = (
            posterior.paths.log_weights,
            posterior.forecast(2).states.mean,
            posterior.log_prob(posterior.paths.theta),
        )
        return found(posterior.history), [part.tolist() for part in draws]

    with torch.autocast(device.type):
        inside = results()
    assert inside == results()


def test_no_kernel_runs_in_tf32_in_a_step_or_a_transport(make, device, request):
    seen, backends = set(), torch.backends
    switches = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn

    def look():
        with backends.cudnn.flags(enabled=False, allow_tf32=backends.cudnn.allow_tf32):
            seen.update(switch.fp32_precision for switch in switches)

    class Watchful(Level):
        def observation(self, x, p, step):
            look()
            return super().observation(x, p, step)

    request.addfinalizer(partial(setattr, switches[0], "fp32_precision", switches[0].fp32_precision))
    switches[0].fp32_precision = "tf32"
    make(Watchful(), dtype="float32").update(0.1)
    fit_transport(lambda x: look() or -x.square().sum(1), torch.zeros(1, device=device))
    assert seen and "tf32" not in seen
    assert [switch.fp32_precision for switch in switches] == ["tf32"] * 3
    assert backends.cudnn.allow_tf32


def test_learners_in_threads_take_turns(make):
    def learn(key, dtype):
        results[key] = found(make(dtype=dtype).fit(Y).history)

    results = {}
    threads = [threading.Thread(target=learn, args=(dtype, dtype)) for dtype in ("float32", "float64")]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert torch.get_default_dtype() == torch.float32
    for dtype in ("float32", "float64"):
        learn("alone", dtype)
        assert results[dtype] == results["alone"]


def test_every_logger_gets_each_step_without_a_folder(make, tmp_path):
    loggers = [CSVLogger(tmp_path, name) for name in "ab"]
    learner = make(loggers=loggers)
    steps = [learner.update(y) for y in Y[:2]]
    learner.log({"mine": 7})
    posterior = learner.fit()
    for logger in loggers:
        table = pd.read_csv(f"{logger.log_dir}/metrics.csv").groupby("step").first()
        assert list(table["evidence/log_score"]) == pytest.approx([step.log_score for step in steps])
        assert (table["mine"][2], table["accuracy/path_ess"][2]) == pytest.approx((7, posterior.paths.ess))
    with pytest.raises(TypeError, match="CSVLogger"):
        make(loggers=["wandb"])


def test_a_plain_fit_does_not_load_lightning():
    code = "import sys, torchtt_ssm.cli.fitting, torchtt_ssm as t; t.SequentialLearner(t.models.Kalman()); "
    subprocess.run([sys.executable, "-c", code + "assert 'lightning' not in sys.modules"], check=True)


def test_checks_of_the_paths_reach_the_loggers_and_change_nothing(make, tmp_path, monkeypatch):
    plain = make().fit(Y)
    monkeypatch.setattr(checks, "LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checks, "TIME_SHARE", 1e9)
    logger = CSVLogger(tmp_path)
    checked = make(loggers=logger).fit(Y)
    table = pd.read_csv(f"{logger.log_dir}/metrics.csv").dropna(subset="accuracy/path_ess")
    assert list(table.step) == [1, 2, 4, 6]
    assert (table["accuracy/path_ess"] > 0.5).all() and (table["accuracy/path_hellinger"] < 0.3).all()
    assert found(checked.history) == found(plain.history)
    assert checked.paths.log_weights.equal(plain.paths.log_weights)


@pytest.mark.parametrize("passes", [0.2, 1.0, 3.0])
@pytest.mark.parametrize("streamed", [False, True])
def test_checks_take_under_a_tenth_of_a_run(make, monkeypatch, passes, streamed):
    """On a clock that says a step takes 10 ms, a replay comes at each doubling, and a check takes `passes`."""
    clock, history, schedule, total, count = SimpleNamespace(now=0.0), [], checks.PathChecks(), 5_000, 0
    problem = make().fit(Y[:1])._problem

    class Costly(SimpleNamespace):
        def __init__(self, problem, recursion, history):
            self.verdict, self.path_seconds = True, passes * 0.01 * len(history)
            clock.now += 0.3 + self.path_seconds

    monkeypatch.setattr(checks, "Estimate", Costly)
    monkeypatch.setattr(checks, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    for t in range(1, total + 1):
        replayed = 8 * t * (t & (t - 1) == 0)
        history.append(SimpleNamespace(seconds=0.01 * (1 + replayed), replayed=replayed))
        if schedule.due(history, 0 if streamed else total - t):
            count += bool(schedule.check(SimpleNamespace(problem=problem, recursion=None, history=history, t=t)))
    assert count >= 1 or streamed  # a stream may end at any step, so it must have earned a check
    assert clock.now < 0.1 * (sum(row.seconds for row in history) + passes * 0.01 * total)
