"""Real processes: signals, a disk that takes no more, and several ranks."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.learning.support import CHILD_VARIABLES, assert_same_run

pytestmark = [pytest.mark.usefixtures("no_plots"), pytest.mark.skipif(os.name != "posix", reason="POSIX signals")]

# At step 37, in the middle of its computation, this model does to its process what the environment says.
MODEL = """
import atexit, contextlib, glob, os, resource, signal, time
from tests.learning.support import Level
from torchtt_ssm.runs import outputs, recorder

if "IN_CHILD" in os.environ:
    recorder.SAVE_SECONDS, outputs.write_plots = 0.02, lambda folder, posterior: {}
    signal.signal(signal.SIGINT, signal.default_int_handler)

    @atexit.register
    def refuse_live_gloo_threads():  # they would abort the process now and then; here they always fail it
        for name in glob.glob("/proc/self/task/*/comm"):
            with contextlib.suppress(OSError), open(name) as thread:
                if "gloo_runloop" in thread.read():
                    os._exit(70)

class Doomed(Level):
    def transition(self, x, p, step):
        if step.t == 37 and (fate := os.environ.pop("FATE", None)):
            while not os.path.exists("run/checkpoint/head.pt"):
                time.sleep(0.01)
            if fate == "full":
                resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
            elif fate == "SIGTERM":
                os.kill(os.getppid(), signal.SIGTERM)
                time.sleep(100)
            else:
                os.kill(os.getpid(), getattr(signal, fate))
        return super().transition(x, p, step)
"""
FIT = "fit --model doomed.py:Doomed"


@pytest.fixture
def spawn(cli, device):
    Path("doomed.py").write_text(MODEL)

    def spawn(line, launcher="", **variables):
        variables |= CHILD_VARIABLES | {"IN_CHILD": "1"}
        command = [sys.executable, *f"{launcher} -m torchtt_ssm {line}".split()]
        command += [] if "--device " in line else ["--device", device.type]
        return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=300)

    return spawn


@pytest.mark.parametrize(("fate", "status"), [("SIGINT", 130), ("SIGKILL", -9), ("full", 1), ("SIGTERM", 143)])
def test_a_broken_run_resumes_to_the_unbroken_result(cli, spawn, device, fate, status):
    if fate == "SIGTERM" and device.type != "cpu":
        pytest.skip("two ranks would need two GPUs")
    cli("simulate --model doomed.py:Doomed --steps 45 --out y.csv")
    ranks = "--devices 2" if fate == "SIGTERM" else ""  # the launcher gets it, and must pass it on
    broken = spawn(f"{FIT} --data y.csv --samples 200 --out run {ranks}", FATE=fate)
    assert broken.returncode == status, broken.stderr
    assert ranks or len(broken.stderr.splitlines()) == (status != -signal.SIGKILL)
    assert not Path("run/summary.json").exists()
    cli("fit --out run --resume")
    cli(f"{FIT} --data y.csv --samples 200 --out unbroken")
    assert_same_run(Path("run"), Path("unbroken"))


def test_two_ranks_share_the_series_and_survive_a_bad_one(cli, spawn):
    for seed, name in enumerate(["a/y.csv", "b/y.csv", "c.csv"]):
        cli(f"simulate --model doomed.py:Doomed --steps {4 + seed} --seed {seed} --out {name}")
    Path("=bad.csv").write_text("t,y\n1,0.5\n2,oops\n3,0.1\n")
    line = f"{FIT} --data =bad.csv a/y.csv b/y.csv c.csv --samples 200 --device cpu"
    shared, alone = spawn(f"{line} --out shared --devices 2"), cli(f"{line} --out alone", 1)
    assert shared.returncode == 1, shared.stderr
    assert alone.out.replace("alone", "shared") in shared.stdout
    assert Path("shared/runs.csv").read_text() == Path("alone/runs.csv").read_text()
    table = pd.read_csv("shared/runs.csv", index_col="series")
    assert list(table.index) == ["'=bad", "a-y.csv", "b-y.csv", "c"]
    assert list(table.error.notna()) == [True, False, False, False]
    for name in table.index[1:]:
        assert_same_run(Path("shared", name), Path("alone", name))
    assert "exists" in cli(f"{line} --out alone", 1).err
    assert "seed" in cli(f"{line.replace('=bad.csv', '')} --out alone --resume --seed 1", 1).err
    assert Path("shared/runs.csv").read_text() == Path("alone/runs.csv").read_text()


def test_two_ranks_under_torchrun_share_the_paths_of_one_series(cli, spawn):
    cli("simulate --model doomed.py:Doomed --steps 3 --out y.csv")
    line = f"{FIT} --data y.csv --samples 9000 --device cpu"
    torchrun = "-m torch.distributed.run --nproc-per-node 2 --local-addr 127.0.0.1"
    shared = spawn(f"{line} --out shared", f"{torchrun} --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0")
    assert shared.returncode == 0, shared.stderr
    assert shared.stdout.count("verdict") == 1
    cli(f"{line} --out alone")
    assert_same_run(Path("shared"), Path("alone"))
    assert json.loads(Path("shared/summary.json").read_text())["reliable"]
