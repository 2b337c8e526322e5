"""Time the library, and its peers in the same run. Prints a Markdown table of times and ratios.

    python scripts/benchmark.py --threads 1 2 --sv SV.csv --peer sv "python smc2.py SV.csv"

A peer is any command whose last line of output is JSON with `wall_seconds`; the transport peer has these under
`build` and `sample`. Series that are not given are simulated. Every timing has a process to itself.
"""

import argparse
import json
import math
import os
import resource
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchtt_ssm import SequentialLearner
from torchtt_ssm.data.reading import read_series
from torchtt_ssm.models import BUILT_IN
from torchtt_ssm.transport.fitting import assess, fit_train
from torchtt_ssm.transport.preconditioners import Linear
from torchtt_ssm.transport.squared import SquaredTrain
from torchtt_ssm.tt.bases import Lagrange
from torchtt_ssm.tt.domains import Bounded
from torchtt_ssm.tt.train import Train

SERIES = {
    "sv": ("sv", 1000, {"gamma": 0.6, "beta": 0.4}),
    "sp500": ("sv_returns", 1008, {"gamma": 0.97, "sigma": 0.3, "beta": 0.75}),
    "kalman": ("kalman", 50, {"a": 0.8, "d": 0.5}),
    "long": ("sv", 10_000, {"gamma": 0.6, "beta": 0.4}),
}
ROWS = (  # the work, our figure, the peer, and the peer's figure
    ("Learn sv, logging on", "sv.learn", "sv", ()),
    ("Learn sv, logging on", "sv.learn", "sv_particles", ()),
    ("2,000 paths of sv", "sv.smooth", "sv", ()),
    ("Learn sp500", "sp500.learn", "sp500", ()),
    ("Learn kalman", "kalman.learn", "kalman", ()),
    ("Build the 8-d Gaussian", "transport.build", "transport", ("build",)),
    ("10,000 samples from it", "transport.sample", "transport", ("sample",)),
    ("Learn sv, 10,000 steps", "long.learn", None, ()),
)
BASIS, RANK, DIM, POINTS = Lagrange(32, Bounded(-5.0, 5.0)), 20, 8, 10_000


def timed(work: Callable[[], Any], like: Tensor, repeats: int = 5) -> float:
    """The median wall time, after one call to warm up."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        if like.is_cuda:
            torch.cuda.synchronize(like.device)
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds[1:])


def series(name: str, args: argparse.Namespace) -> np.ndarray:
    model, steps, parameters = SERIES[name]
    if path := getattr(args, name, None):
        return read_series(path).values
    return BUILT_IN[model]().simulate(steps, parameters=parameters).observations.numpy()


def learn(name: str, args: argparse.Namespace) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        model = BUILT_IN[SERIES[name][0]]()
        SequentialLearner(model, out=out, device=args.device, dtype=args.dtype, progress=False).fit(series(name, args))
        summary = json.loads((Path(out) / "summary.json").read_text())
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return summary["seconds"] | {"ess": summary["ess"], "gigabytes": gigabytes}


def gaussian(x: Tensor) -> Tensor:
    return -0.5 * (x[:, 0].square() + (x[:, 1:] - 0.5 * x[:, :-1]).square().sum(1) / 0.75)


def transport(like: Tensor) -> dict[str, float]:
    """The cross is allowed the rank, and drops what lies below rounding error. Sampling is timed at the full rank."""
    identity = Linear.diagonal(like.new_zeros(DIM), like.new_ones(DIM))

    def build() -> Any:
        return fit_train(gaussian, identity, [BASIS] * DIM, like, rank=RANK, tolerance=0.0, sweeps=2)

    density, full = build(), SquaredTrain.normalize(random_train(like))
    uniform = torch.rand(POINTS, DIM, dtype=torch.float64, device=like.device)
    times = {"build": timed(build, like), "sample": timed(lambda: full.inverse(uniform), like)}
    return times | {"ess": assess(gaussian, density).ess, "rank": max(density.squared.train.ranks)}


def random_train(like: Tensor) -> Train:
    ranks = [1, *[RANK] * (DIM - 1), 1]
    shapes = [(ranks[k], BASIS.size, ranks[k + 1]) for k in range(DIM)]
    return Train((BASIS,) * DIM, tuple(like.new_empty(shape).normal_() for shape in shapes))


class Counter(TorchDispatchMode):
    """Counts torch calls, and the operations in their matrix products."""

    calls = flops = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.calls += 1
        if func.overloadpacket.__name__ in ("mm", "bmm"):
            self.flops += 2 * result.numel() * args[0].shape[-1]
        return result


def kernels(like: Tensor, args: argparse.Namespace) -> dict[str, float]:
    square, density = like.new_empty(1024, 1024).normal_(), SquaredTrain.normalize(random_train(like))
    rate = 2 * 1024**3 / timed(lambda: square @ square, like)
    x, uniform = like.new_empty(POINTS, DIM).uniform_(-5, 5), like.new_empty(POINTS, DIM).uniform_()
    found = {"matmul_gflops": rate / 1e9}
    for name, work in {"evaluation": lambda: density.train(x), "sampling": lambda: density.inverse(uniform)}.items():
        with Counter() as counter:
            work()
        found[f"{name}_share"] = counter.flops / timed(work, like) / rate
    if args.compile:
        compiled = torch.compile(density.train.__call__)
        found["compile_seconds"] = -time.perf_counter()
        compiled(x)
        found["compile_seconds"] += time.perf_counter()
        found["compiled_speedup"] = timed(lambda: density.train(x), like) / timed(lambda: compiled(x), like)
    for name in ("sv", "kalman"):
        learner, calls = SequentialLearner(BUILT_IN[name](), device=args.device, dtype=args.dtype), []
        for row in series(name, args)[:30]:
            with Counter() as counter:
                learner.update(row)
            calls.append(counter.calls)
        found[f"{name}_calls_per_step"] = statistics.median(calls)
    return found


def processes(args: argparse.Namespace) -> dict[str, float]:
    """Eight series by one single-threaded process and by two, from launch to exit."""
    with tempfile.TemporaryDirectory() as folder:
        files, seconds = [f"{folder}/series{k}.npy" for k in range(8)], {}
        for k, file in enumerate(files):
            np.save(file, BUILT_IN["sv"]().simulate(1000, parameters=SERIES["sv"][2], seed=k).observations.numpy())
        for count in (1, 2):
            flags = [
                "--out",
                f"{folder}/{count}",
                "--devices",
                str(count),
                "--device",
                args.device,
                "--dtype",
                args.dtype,
            ]
            began = time.perf_counter()
            output([sys.executable, "-m", "torchtt_ssm", "fit", "--model", "sv", "--data", *files, *flags], 1)
            seconds[f"seconds_{count}"] = time.perf_counter() - began
    return seconds | {"throughput_gain": seconds["seconds_1"] / seconds["seconds_2"]}


def output(command: list[str], threads: int) -> str:
    limits = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | limits)
    if done.returncode:
        sys.exit(f"{shlex.join(command)} failed:\n{done.stderr[-2000:]}")
    return done.stdout.splitlines()[-1]


def report(ours: dict[int, dict[str, float]], peers: dict[str, Any]) -> None:
    print("\n| Work | Peer | Its seconds | " + " | ".join(f"Seconds, {n} thread(s) | Ratio" for n in ours) + " |")
    print("|---" * (3 + 2 * len(ours)) + "|")
    for label, key, peer, path in ROWS:
        if all(key in figures for figures in ours.values()) and (peer in peers or peer != "sv_particles"):
            theirs = peers.get(peer or "", {})
            seconds = (theirs.get(path[0], {}) if path else theirs).get("wall_seconds", math.nan)
            cells = " | ".join(f"{figures[key]:.3g} | {seconds / figures[key]:.1f}" for figures in ours.values())
            print(f"| {label} | {peer or ''} | {seconds:.3g} | {cells} |".replace("nan", ""))


def main() -> None:
    works = [*SERIES, "transport", "kernels", "processes"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2], help="ours; peers always get one")
    parser.add_argument("--only", nargs="+", default=works, choices=works)
    parser.add_argument("--compile", action="store_true", help="also try torch.compile on the evaluation kernel")
    names = sorted({peer for _, _, peer, _ in ROWS if peer})
    parser.add_argument("--peer", nargs=2, action="append", default=[], metavar=("NAME", "COMMAND"), help=str(names))
    parser.add_argument("--worker", choices=works, help=argparse.SUPPRESS)
    for name in ("sv", "sp500", "kalman"):
        parser.add_argument(f"--{name}", metavar="FILE")
    args = parser.parse_args()
    if unknown := {name for name, _ in args.peer} - set(names):
        parser.error(f"unknown peer {unknown.pop()}; choose from {names}")
    if args.worker:
        like = torch.empty(0, dtype=getattr(torch, args.dtype), device=args.device)
        torch.manual_seed(0)
        others = {
            "transport": lambda: transport(like),
            "kernels": lambda: kernels(like, args),
            "processes": lambda: processes(args),
        }
        print(json.dumps(learn(args.worker, args) if args.worker in SERIES else others[args.worker]()))
        return
    ours: dict[int, dict[str, float]] = {threads: {} for threads in args.threads}
    for threads, figures in ours.items():
        for work in args.only:
            if work != "processes" or threads == args.threads[0]:
                found = json.loads(output([sys.executable, *sys.argv, "--worker", work], threads))
                figures |= {f"{work}.{key}": value for key, value in found.items()}
                print(f"{work}, {threads} thread(s):", ", ".join(f"{k} {v:.4g}" for k, v in found.items()), flush=True)
    report(ours, {name: json.loads(output(shlex.split(command), 1)) for name, command in args.peer})


if __name__ == "__main__":
    main()
