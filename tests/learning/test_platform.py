"""What the machine, the caller's settings and other threads may do around a learner."""

import subprocess
import sys
import threading
from functools import partial

import pandas as pd
import pytest
import torch
from lightning.fabric.loggers import CSVLogger
from torch.overrides import TorchFunctionMode

from tests.learning.support import Level, found, series
from torchtt_ssm import fit_transport
from torchtt_ssm.inference.estimate import Estimate
from torchtt_ssm.learning import checks
from torchtt_ssm.models import Kalman, StochasticVolatility
from torchtt_ssm.numerics.context import default_dtype
from torchtt_ssm.numerics.points import Uniforms, seeded

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.filterwarnings("ignore::torchtt_ssm.ReliabilityWarning")]
Y = series(6)
PAPER = {"preconditioner": "linear", "rank": 4, "basis_size": 6}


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
def test_deterministic_mode_changes_no_result(make, options, request):
    """That mode also fills new tensors with NaN, so a result that read one before it was written would differ."""

    def results():
        posterior = make(StochasticVolatility(), budget=1, **options).fit(Y[:2])
        return [*(step.log_evidence for step in posterior.history), *posterior.paths.log_weights.tolist()]

    usual = results()
    request.addfinalizer(partial(torch.use_deterministic_algorithms, False))
    torch.use_deterministic_algorithms(True)
    with NoMedianAlongAnAxis():
        assert results() == pytest.approx(usual, abs=1e-6)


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


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("switch", ["old", "new"])
def test_no_kernel_runs_in_tf32_in_a_step_or_a_transport(make, device, request, dtype, switch):
    seen, backends = set(), torch.backends
    switches = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn

    def look():
        assert not backends.cuda.matmul.allow_tf32  # which raises if the old and the new switch disagree
        with backends.cudnn.flags(enabled=False, allow_tf32=backends.cudnn.allow_tf32):
            seen.update(switch.fp32_precision for switch in switches)

    class Watchful(Level):
        def observation(self, x, p, step):
            look()
            return super().observation(x, p, step)

    for matmul in (backends.cuda.matmul, backends.mkldnn.matmul):
        request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    request.addfinalizer(partial(torch.set_float32_matmul_precision, "highest"))
    if switch == "old":
        torch.set_float32_matmul_precision("high")
    else:
        backends.cuda.matmul.fp32_precision = "tf32"
    make(Watchful(), dtype=dtype).update(0.1)
    fit_transport(lambda x: look() or -x.square().sum(1), torch.zeros(1, dtype=getattr(torch, dtype), device=device))
    assert seen and "tf32" not in seen
    assert [switch.fp32_precision for switch in switches] == ["tf32"] * 3
    assert backends.cudnn.allow_tf32
    assert switch == "new" or torch.get_float32_matmul_precision() == "high"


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
    code = "import sys, torchtt_ssm.cli.commands.fit, torchtt_ssm as t; t.SequentialLearner(t.models.Kalman()); "
    subprocess.run([sys.executable, "-c", code + "assert 'lightning' not in sys.modules"], check=True)


def path_checks(logger):
    table = pd.read_csv(f"{logger.log_dir}/metrics.csv").dropna(subset="accuracy/path_ess")
    return table.set_index("step")[["accuracy/path_ess", "accuracy/path_hellinger"]]


def test_a_fit_and_a_stream_log_the_same_checks_of_the_paths_and_these_change_nothing(make, tmp_path):
    y, loggers = series(32), [CSVLogger(tmp_path, name) for name in ("whole", "stream")]
    plain, whole, stream = make().fit(y), make(loggers=loggers[0]).fit(y), make(loggers=loggers[1])
    for value in y:
        stream.update(value)
    stream.close()
    logged, streamed = map(path_checks, loggers)
    assert list(logged.index) == [16, 32]
    pd.testing.assert_frame_equal(streamed, logged[:1])
    assert (logged["accuracy/path_ess"] > 0.9).all() and (logged["accuracy/path_hellinger"] < 0.1).all()
    for checked in (whole, stream.fit()):
        assert found(checked.history) == found(plain.history)
        assert checked.paths.log_weights.equal(plain.paths.log_weights)


def test_checks_pass_over_a_bounded_share_of_any_series_and_keep_coming():
    passed = last = 0
    for t in range(1, 40_000):
        if checks.is_due(t):
            passed, last = passed + t, t
        assert passed <= 4 / 3 * t and t < max(4 * last, 16)
    for end in (16, 31, 32, 127, 128, 512, 1000):
        assert sum(t for t in range(1, end + 1) if checks.is_due(t, end)) <= 2 / 3 * end


@pytest.mark.parametrize("watched", [False, True])
def test_a_stream_draws_paths_only_for_a_listener_and_then_few(make, tmp_path, monkeypatch, watched):
    drawn, sample = [], Estimate.sample_paths
    monkeypatch.setattr(Estimate, "sample_paths", lambda self, count: sample(self, drawn.append(count) or count))
    learner = make(out=tmp_path if watched else None, samples=2000)
    for value in series(16):
        learner.update(value)
    learner.close()
    assert drawn == [checks.PATHS] * watched
