"""Time the kernels: a transport's build and draws, and how much of a step is arithmetic. Prints JSON.

python scripts/benchmark_kernels.py [--device cuda] [--threads 2] [--compile]
"""

import argparse
import json
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchtt_ssm import SequentialLearner
from torchtt_ssm.inference.parameters.estimates import estimate
from torchtt_ssm.models import BUILT_IN
from torchtt_ssm.results.posterior import estimate_of
from torchtt_ssm.transport.fitting import assess, fit_train
from torchtt_ssm.transport.preconditioners import Linear
from torchtt_ssm.transport.squared import SquaredTrain
from torchtt_ssm.tt.bases import Lagrange
from torchtt_ssm.tt.domains import Bounded
from torchtt_ssm.tt.train import Train

NODES = (1024, 16_384)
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
    return found


def step(name: str, count: int, like: Tensor) -> dict[str, float]:
    """One step of both layers at `count` nodes. The share of its time inside torch's operators is the profiler's."""
    learner = SequentialLearner(BUILT_IN[name](), device=like.device, dtype=like.dtype)
    for row in BUILT_IN[name]().simulate(20).observations:
        learner.update(row)
    found = estimate_of(learner.posterior)
    problem, sampler = found.problem, found.recursion.sampler  # type: ignore[attr-defined]
    with found.query("benchmark"), problem.model.quietly():
        sampler = sampler.replay(problem, [sampler.prior], count)
        problem.data.append(problem.data[-1])  # type: ignore[attr-defined]

        def work() -> None:
            estimate(problem, sampler.advance(problem)[0].nodes)

        seconds = timed(work, like, 20)
        with Counter() as counter:
            work()
        with torch.profiler.profile() as profiler:
            profiled = timed(work, like, 9)
    inside = sum(event.self_cpu_time_total for event in profiler.key_averages()) / 1e6 / 10
    return {"ms": 1e3 * seconds, "calls": counter.calls, "kernel_share": inside / profiled}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--compile", action="store_true", help="also try torch.compile on the evaluation kernel")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.manual_seed(0)
    like = torch.empty(0, dtype=getattr(torch, args.dtype), device=args.device)
    print(json.dumps({"transport": transport(like)}), json.dumps({"kernels": kernels(like, args)}), sep="\n")
    for name in ("kalman", "sv"):
        for count in NODES:
            print(json.dumps({f"{name} at {count} nodes": step(name, count, like)}))


if __name__ == "__main__":
    main()
